"""Waits and streams, which go on through any outage."""

import codecs
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from ._calls import Call, get, job_path, message_path, require_message, session_path
from ._decode import invalid, read
from ._link import LONG_POLL, Link, silence_limit
from ._retries import Backoff, Deadline, asked_pause, may_pass
from ._sse import Parser
from .errors import MessageFailedError, OnelaneError
from .models import Event, Message, Piece

OUTCOMES = ("completed", "failed", "cancelled")


async def rest(
    link: Link, backoff: Backoff, deadline: Deadline, error: OnelaneError | None
) -> None:
    """Pauses before the next try, or raises if there is to be none."""
    if error and not may_pass(error):
        raise error
    await link.io.sleep(min(max(backoff.pause(), asked_pause(error)), deadline.left()))
    deadline.check(error)


async def outcome(link: Link, path: str, deadline: Deadline) -> Message:
    backoff = Backoff()
    while True:
        try:
            answer = await link.fetch(get(path, min(LONG_POLL, deadline.left())), deadline)
        except OnelaneError as error:
            await rest(link, backoff, deadline, error)
            continue
        message = read(Message, answer)
        if message.finished:
            return message
        # A copy answers at once, without waiting.
        if answer.elapsed.total_seconds() >= LONG_POLL:
            backoff = Backoff()
        await rest(link, backoff, deadline, None)


async def events(
    link: Link, call: Call, after: int | None, deadline: Deadline, *, of_one_message: bool
) -> AsyncGenerator[Event, None]:
    """Each event once and in order, from whichever node answers."""
    backoff = Backoff()
    while True:
        resumed, error = replace(call, query={**call.query, "after": after}), None
        limit = silence_limit(call, deadline)
        try:
            async with link.open(resumed, deadline) as (answer, chunks):
                if answer.status_code == 204:
                    return
                if not answer.headers.get("content-type", "").startswith("text/event-stream"):
                    raise invalid("it is no stream of events")
                parser = Parser()
                async for chunk in chunks:
                    for event in parser.push(chunk):
                        after, backoff = event.id, Backoff()
                        yield event
                        if of_one_message and event.kind in OUTCOMES:
                            return
                    deadline.check()
                    # A connection keeps its limit, so renew one that could overrun the deadline.
                    if silence_limit(call, deadline) < limit - 2:
                        break
        except OnelaneError as failure:
            error = failure
        await rest(link, backoff, deadline, error)


def follow(
    link: Link, message: Message, after: int | None, deadline: Deadline
) -> AsyncGenerator[Event, None]:
    require_message(message)
    if message.id:
        call = get(job_path(message.id, "events"))
    else:
        call = get(session_path(message.session, "events"), seq=message.seq)
    return events(link, call, after, deadline, of_one_message=True)


async def pieces(link: Link, message: Message, deadline: Deadline) -> AsyncGenerator[Piece, None]:
    # A character may be split between two events.
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    has_started = has_completed = False
    source: Message | None = message
    while source:
        async with aclosing(follow(link, source, None, deadline)) as stream:
            source = None
            async for event in stream:
                if event.kind == "merged":
                    source = replace(message, seq=event.raw["merged_into"])
                    break
                if event.kind == "started":
                    decoder.reset()
                    if has_started:
                        yield Piece("", event.attempt, restarted=True)
                    has_started = True
                elif event.kind in ("output", *OUTCOMES):
                    data = event.data if event.kind == "output" else b""
                    if text := decoder.decode(data, final=event.kind in OUTCOMES):
                        yield Piece(text, event.attempt)
                    has_completed = event.kind == "completed"
    if not has_completed:
        finished = await outcome(link, message_path(message), deadline)
        if finished.status != "completed":
            raise MessageFailedError(finished)
