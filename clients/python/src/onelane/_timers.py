"""Methods about timers, sends and callbacks."""

from collections.abc import Mapping
from datetime import datetime

from ._calls import SessionRef, get, job_path, message_path, session_path, write
from ._flavours import Methods, operation
from ._values import Body, Duration, letter, schedule
from .models import Deliveries, Message, Timer


class Timers(Methods):
    @operation
    async def set_timer(
        self,
        session: SessionRef,
        name: str,
        body: Body = "",
        *,
        after: Duration | None = None,
        at: datetime | str | None = None,
        every: Duration | None = None,
        cron: str | None = None,
        timezone: str | None = None,
        content_type: str | None = None,
        attributes: Mapping[str, str] | None = None,
        handler: str | None = None,
        key: str | None = None,
    ) -> Timer:
        """Sets a timer or replaces it, with exactly one of `after`, `at`, `every` and `cron`."""
        timer = schedule(after, at, every, cron, timezone) | letter(body, content_type, attributes)
        call = write("PUT", session_path(session, "timers", name), key, query={"handler": handler})
        return await self._link.json(Timer, call.with_json(timer))

    @operation
    async def timer(self, session: SessionRef, name: str) -> Timer:
        """One timer, with its body."""
        return await self._link.json(Timer, get(session_path(session, "timers", name)))

    @operation
    async def timers(self, session: SessionRef) -> list[Timer]:
        """A session's timers by name, without bodies over 4 KiB."""
        return await self._link.json(list[Timer], get(session_path(session, "timers")), "items")

    @operation
    async def delete_timer(self, session: SessionRef, name: str, *, key: str | None = None) -> None:
        """Deletes a timer. Once this has returned, it does not fire."""
        await self._link.delete(write("DELETE", session_path(session, "timers", name), key))

    @operation
    async def deliveries(self, session: SessionRef) -> Deliveries:
        """A session's pending and dead sends and callbacks."""
        return await self._link.json(Deliveries, get(session_path(session, "deliveries")))

    @operation
    async def job_deliveries(self, job: str | Message) -> Deliveries:
        """A job's pending and dead sends and callbacks."""
        return await self._link.json(Deliveries, get(job_path(job, "deliveries")))

    @operation
    async def resend_callback(self, message: Message, *, key: str | None = None) -> Message:
        """Has the callback of a finished message or job sent again."""
        return await self._link.json(Message, write("POST", message_path(message, "callback"), key))
