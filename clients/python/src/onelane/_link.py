"""Carries one call through failed nodes and passing errors."""

import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from typing import TypeVar

import httpx

from ._calls import Call, problem_of
from ._decode import read
from ._io import IO, Chunks
from ._retries import Deadline, Tries, is_doubtful, may_pass
from .errors import (
    DirectoryUnavailableError,
    GoneError,
    InvalidArgumentError,
    NotFoundError,
    OnelaneError,
    ProblemError,
    QueuedError,
    UnansweredError,
    UnreachableError,
)
from .models import Receipt

T = TypeVar("T")

CONNECT_LIMIT = 2.0
# The longest that a node may be silent, beyond any time for which it was asked to wait.
SILENCE_LIMIT = 29.0
LONG_POLL = 20.0
NEVER = Deadline(None)

log = logging.getLogger("onelane")


def failure(base: str, error: httpx.RequestError) -> OnelaneError:
    cause = f"{base}: {str(error) or type(error).__name__}"
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
        return UnreachableError(f"no node answered: {cause}")
    return UnansweredError(f"the request was sent, but its answer was lost: {cause}")


def silence_limit(call: Call, deadline: Deadline) -> float:
    return min(SILENCE_LIMIT + max(0, call.wait - LONG_POLL), deadline.left() + 1)


class Link:
    def __init__(self, io: IO, urls: list[str], patience: float) -> None:
        self.io, self.urls, self.patience = io, urls, patience
        # The node that answered last, which is tried first.
        self.preferred = 0

    async def once(self, node: int, call: Call, limit: float, whole: bool) -> httpx.Response:
        timeout = httpx.Timeout(limit, connect=min(limit, CONNECT_LIMIT))
        request = {**call.request(self.urls[node]), "timeout": timeout}
        try:
            answer = await self.io.open(node, request, call.body.chunks() if call.body else None)
            if answer.is_success and not whole:
                return answer
            try:
                await self.io.read(answer)
            except httpx.RequestError:
                if answer.is_success:
                    raise
            finally:
                await self.io.close(answer)
        except httpx.InvalidURL as error:
            raise InvalidArgumentError(f"the request cannot be sent: {error}") from None
        except httpx.RequestError as error:
            raise failure(self.urls[node], error) from error
        if not answer.is_success:
            raise problem_of(answer)
        if "onelane-queued" in answer.headers:
            raise QueuedError(read(Receipt, answer))
        return answer

    def tries(self, call: Call, patience: float) -> Tries:
        count = len(self.urls)
        return Tries(call, [(self.preferred + step) % count for step in range(count)], patience)

    async def carry(
        self, tries: Tries, deadline: Deadline, whole: bool
    ) -> tuple[int, httpx.Response]:
        call = tries.call
        try:
            while True:
                for node in tries.round():
                    try:
                        answer = await self.once(node, call, silence_limit(call, deadline), whole)
                    except OnelaneError as error:
                        if isinstance(error, ProblemError) and not may_pass(error):
                            self.preferred = node
                        tries.failed(node, error)
                        log.info("%s %s failed: %s", call.method, call.path, error)
                    else:
                        self.preferred = node
                        return node, answer
                await self.io.sleep(tries.pause())
        except OnelaneError as error:
            error.key = call.key
            raise

    async def fetch(
        self, call: Call, deadline: Deadline = NEVER, patience: float | None = None
    ) -> httpx.Response:
        """A successful answer, read to its end."""
        patience = min(self.patience if patience is None else patience, deadline.left())
        return (await self.carry(self.tries(call, patience), deadline, whole=True))[1]

    async def json(self, kind: type[T], call: Call, field: str | None = None) -> T:
        return read(kind, await self.fetch(call), field)

    async def create(self, kind: type[T], call: Call, has_own_key: bool) -> T:
        """Makes a call that creates a session or a job. Its key needs the directory, so while that
        is away a random one is left out, unless some try may have arrived."""
        try:
            return await self.json(kind, call)
        except DirectoryUnavailableError as error:
            if has_own_key or is_doubtful(error):
                raise
        return await self.json(kind, replace(call, key=None, repeatable=False))

    async def delete(self, call: Call) -> None:
        tries = self.tries(call, self.patience)
        try:
            await self.carry(tries, NEVER, whole=True)
        except (NotFoundError, GoneError):
            # The try whose answer was lost has deleted it.
            if not tries.in_doubt:
                raise

    @asynccontextmanager
    async def open(
        self, call: Call, deadline: Deadline = NEVER
    ) -> AsyncGenerator[tuple[httpx.Response, Chunks], None]:
        """A successful answer, and its body as it comes."""
        tries = self.tries(call, min(self.patience, deadline.left()))
        node, answer = await self.carry(tries, deadline, whole=False)
        try:
            async with aclosing(self.io.chunks(answer)) as chunks:
                yield answer, chunks
        except httpx.RequestError as error:
            self.preferred = (node + 1) % len(self.urls)
            raise failure(self.urls[node], error) from error
        finally:
            await self.io.close(answer)
