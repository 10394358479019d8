"""Methods about sessions, their checkpoints and their questions."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

import httpx

from . import _waiting
from ._calls import SessionRef, get, session_path, write
from ._decode import document_of, read
from ._flavours import AsyncListing, Methods, listing, operation, streaming
from ._retries import Backoff, Deadline
from ._values import given
from .errors import MovingError, UnansweredError
from .models import Event, Metadata, Question, Session


def metadata_of(answer: httpx.Response) -> Metadata:
    return Metadata(document_of(answer), answer.headers.get("etag", ""))


class Sessions(Methods):
    @operation
    async def create_session(
        self,
        name: str | None = None,
        *,
        title: str | None = None,
        handler: str | None = None,
        metadata: Any = None,
        placement: str | None = None,
        key: str | None = None,
    ) -> Session:
        """Creates a session, or gives the one that has this name, unchanged.

        `placement` is `local`, `spread` or a node's name.
        """
        new = given(name=name, title=title, handler=handler, metadata=metadata, placement=placement)
        call = write("POST", "/sessions", key).with_json(new)
        return await self._link.create(Session, call, has_own_key=key is not None)

    @operation
    async def session(self, session: SessionRef) -> Session:
        """A session as it stands."""
        return await self._link.json(Session, get(session_path(session)))

    @listing
    def sessions(
        self,
        *,
        search: str | None = None,
        handler: str | None = None,
        owner: str | None = None,
        busy: bool | None = None,
        page_size: int | None = None,
    ) -> AsyncListing[Session]:
        """The cluster's sessions, newest first. `search` looks in the id, name and title."""
        filters = given(search=search, handler=handler, owner=owner, busy=busy)
        return AsyncListing(self._link, Session, get("/sessions", **filters, limit=page_size))

    @operation
    async def rename_session(self, session: SessionRef, title: str | None) -> Session:
        """Changes a session's title. Its name never changes."""
        call = write("PUT", session_path(session)).with_json({"title": title})
        return await self._link.json(Session, call)

    @operation
    async def move_session(self, session: SessionRef, to: str) -> Session:
        """Moves a session to another node. That waits for its running attempt, however long."""
        call = write("POST", session_path(session, "move"), repeatable=False).with_json({"to": to})
        has_begun, backoff = False, Backoff()
        while True:
            try:
                return await self._link.json(Session, call)
            except UnansweredError as error:
                # The move goes on without its request, which may time out any number of times.
                if has_begun and not isinstance(error.__cause__, httpx.ReadTimeout):
                    raise
                has_begun = True
            except MovingError:
                if not has_begun:
                    raise
            await self._link.io.sleep(backoff.pause())

    @operation
    async def delete_session(self, session: SessionRef) -> None:
        """Deletes a session, with its history and its workspace."""
        await self._link.delete(write("DELETE", session_path(session)))

    @operation
    async def metadata(self, session: SessionRef) -> Metadata:
        """Your own document of a session."""
        return metadata_of(await self._link.fetch(get(session_path(session, "metadata"))))

    @operation
    async def set_metadata(
        self,
        session: SessionRef,
        value: Any,
        *,
        if_match: str | None = None,
        key: str | None = None,
    ) -> Metadata:
        """Replaces that document; with `if_match`, only if it still has that `etag`."""
        call = write("PUT", session_path(session, "metadata"), key, headers={"if-match": if_match})
        return metadata_of(await self._link.fetch(call.with_json(value)))

    @operation
    async def state(self, session: SessionRef, *, at: int | None = None) -> bytes:
        """The handler's state, now or as it was when message `at` got its outcome."""
        return (await self._link.fetch(get(session_path(session, "state"), at=at))).content

    @streaming
    async def events(
        self, session: SessionRef, *, after: int | None = None, timeout: float | None = None
    ) -> AsyncGenerator[Event, None]:
        """A session's stored events, or those after the id `after`, and then each new one.

        It raises `NotFoundError` once the session is deleted.
        """
        link, deadline = self._link, Deadline(timeout)
        # A name may go to another session, whose events have the same ids.
        found = read(Session, await link.fetch(get(session_path(session)), deadline))
        call = get(session_path(found, "events"))
        events = _waiting.events(link, call, after, deadline, of_one_message=False)
        async with aclosing(events):
            async for event in events:
                yield event

    @operation
    async def fork(
        self,
        session: SessionRef,
        *,
        at: int | None = None,
        name: str | None = None,
        title: str | None = None,
        placement: str | None = None,
        key: str | None = None,
    ) -> Session:
        """Creates a session from the checkpoint of message `at`, or else from the latest."""
        new = given(at=at, name=name, title=title, placement=placement)
        call = write("POST", session_path(session, "fork"), key).with_json(new)
        return await self._link.create(Session, call, has_own_key=key is not None)

    @operation
    async def rewind(self, session: SessionRef, to: int, *, key: str | None = None) -> Session:
        """Gives a session the files and the state that it had after message `to`."""
        call = write("POST", session_path(session, "rewind"), key).with_json({"to": to})
        return await self._link.json(Session, call)

    @operation
    async def questions(self, session: SessionRef) -> list[Question]:
        """The questions that wait for an answer, oldest first."""
        call = get(session_path(session, "questions"))
        return await self._link.json(list[Question], call, "items")

    @operation
    async def answer(
        self, session: SessionRef, question: str | Question, option: str, *, key: str | None = None
    ) -> None:
        """Answers a question with the id of one of its options."""
        id = question.id if isinstance(question, Question) else question
        call = write("POST", session_path(session, "questions", id), key)
        await self._link.fetch(call.with_json({"option": option}))
