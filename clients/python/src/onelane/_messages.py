"""Methods about messages and jobs."""

from collections.abc import AsyncGenerator, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, TypedDict

from . import _waiting
from ._calls import (
    Call,
    SessionRef,
    get,
    job_path,
    message_path,
    require_message,
    session_path,
    write,
)
from ._flavours import AsyncListing, Methods, listing, operation, streaming
from ._link import log
from ._retries import Deadline
from ._sources import Held
from ._values import Body, Duration, encode_body, span
from .errors import (
    InvalidArgumentError,
    JobLostError,
    MessageFailedError,
    NotFoundError,
    ProblemError,
)
from .models import Event, Message, OnBusy, Piece, Status

if TYPE_CHECKING:
    from typing_extensions import Unpack

MAX_SUBMISSIONS = 6


class Options(TypedDict, total=False):
    """What a message or a job may have besides its body."""

    content_type: str | None
    attributes: Mapping[str, str] | None
    handler: str | None
    """That of a job, or of a session that this message creates."""
    callback: str | None
    traceparent: str | None
    key: str | None
    """An idempotency key, which makes repeats harmless beyond one call."""


def submission(path: str, body: Body, on_busy: OnBusy | None, options: Options) -> Call:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    data, content_type = encode_body(body)
    attributes = options.get("attributes") or {}
    if len({name.lower() for name in attributes} - {""}) < len(attributes):
        raise InvalidArgumentError("each attribute needs a name, which case alone cannot set apart")
    headers = {
        "content-type": options.get("content_type") or content_type,
        "traceparent": options.get("traceparent"),
        **{f"onelane-attr-{name}": value for name, value in attributes.items()},
    }
    query = {name: options.get(name) for name in ("handler", "callback")} | {"on_busy": on_busy}
    return write("POST", path, options.get("key"), query=query, headers=headers, body=Held(data))


class Messages(Methods):
    @operation
    async def send(
        self,
        session: SessionRef,
        body: Body,
        *,
        on_busy: OnBusy | None = None,
        **options: "Unpack[Options]",
    ) -> Message:
        """Adds a message to a session, once however often the request is repeated.

        It returns when the message is stored. A free name gets a new session. `body` is text,
        bytes, or else sent as JSON. The options are `content_type`, `attributes`, `handler`,
        `callback`, `traceparent` and `key`.
        """
        call = submission(session_path(session, "messages"), body, on_busy, options)
        return await self._link.json(Message, call)

    @operation
    async def message(self, session: SessionRef, seq: int) -> Message:
        """A message as it stands."""
        return await self._link.json(Message, get(session_path(session, "messages", seq)))

    @listing
    def messages(
        self, session: SessionRef, *, status: Status | None = None, page_size: int | None = None
    ) -> AsyncListing[Message]:
        """A session's messages, in order."""
        call = get(session_path(session, "messages"), status=status, limit=page_size)
        return AsyncListing(self._link, Message, call)

    @operation
    async def wait(self, message: Message, *, timeout: float | None = None) -> Message:
        """Waits for the outcome of a message or a job, through any outage. It may be a failure."""
        return await _waiting.outcome(self._link, message_path(message), Deadline(timeout))

    @streaming
    def stream(
        self, message: Message, *, timeout: float | None = None
    ) -> AsyncGenerator[Piece, None]:
        """The text of the reply to a message or a job as it comes, through any outage.

        A piece that is `restarted` says that a new attempt has begun. It raises
        `MessageFailedError` at the end unless the message has completed.
        """
        return _waiting.pieces(self._link, message, Deadline(timeout))

    @streaming
    def follow(
        self, message: Message, *, after: int | None = None, timeout: float | None = None
    ) -> AsyncGenerator[Event, None]:
        """The events of a message or a job, once and in order, up to its outcome.

        Each attempt begins with a `started`. `after` is the id of an event that you have seen.
        """
        return _waiting.follow(self._link, message, after, Deadline(timeout))

    @operation
    async def body(self, message: Message) -> bytes:
        """The body of a message or a job, of any size and type."""
        return (await self._link.fetch(get(message_path(message, "body")))).content

    @operation
    async def result(self, message: Message, *, timeout: float | None = None) -> bytes:
        """Waits for the result of a message or a job, or raises `MessageFailedError`."""
        require_message(message)
        if not message.finished:
            message = await _waiting.outcome(self._link, message_path(message), Deadline(timeout))
        if message.status != "completed":
            raise MessageFailedError(message)
        return (await self._link.fetch(get(message_path(message, "result")))).content

    @operation
    async def cancel(self, message: Message) -> Message:
        """Cancels a message or a job. It is `cancelled` once its work has stopped."""
        return await self._link.json(Message, write("POST", message_path(message, "cancel")))

    @operation
    async def retry(self, message: Message, *, key: str | None = None) -> Message:
        """Queues a failed or cancelled message again, under a new `seq`."""
        require_message(message)
        path = session_path(message.session, "messages", message.seq, "retry")
        return await self._link.json(Message, write("POST", path, key))

    async def _submit_job(self, body: Body, options: Options) -> Message:
        call = submission("/jobs", body, None, options)
        return await self._link.create(Message, call, has_own_key=options.get("key") is not None)

    @operation
    async def submit_job(self, body: Body, **options: "Unpack[Options]") -> Message:
        """Submits a job, with the options of `send`, and returns when it is stored."""
        return await self._submit_job(body, options)

    @operation
    async def run_job(
        self, body: Body, *, timeout: float | None = None, **options: "Unpack[Options]"
    ) -> Message:
        """Submits a job and waits for its outcome.

        A job that the cluster turns out not to have is submitted again, up to five times.
        """
        deadline = Deadline(timeout)
        for _ in range(MAX_SUBMISSIONS):
            try:
                id = (await self._submit_job(body, options)).session
            except ProblemError as error:
                # Its owner will tell whether it has arrived.
                if error.id is None:
                    raise
                id = error.id
            try:
                return await _waiting.outcome(self._link, job_path(id), deadline)
            except NotFoundError:
                log.warning("the cluster does not have the job %s", id)
        raise JobLostError(f"the cluster lost the job each of {MAX_SUBMISSIONS} times")

    @operation
    async def job(self, job: str | Message) -> Message:
        """A job as it stands."""
        return await self._link.json(Message, get(job_path(job)))

    @listing
    def jobs(
        self,
        *,
        status: Status | None = None,
        handler: str | None = None,
        since: datetime | Duration | None = None,
        local: bool = False,
        page_size: int | None = None,
    ) -> AsyncListing[Message]:
        """The cluster's jobs, newest first; or, if `local`, those of the node that answers.

        `since` is a time or an age.
        """
        start = since.astimezone().isoformat() if isinstance(since, datetime) else span(since)
        path = "/admin/jobs" if local else "/cluster/jobs"
        call = get(path, status=status, handler=handler, since=start, limit=page_size)
        return AsyncListing(self._link, Message, call)

    @operation
    async def delete_job(self, job: str | Message) -> None:
        """Stops a job, and deletes it."""
        await self._link.delete(write("DELETE", job_path(job)))
