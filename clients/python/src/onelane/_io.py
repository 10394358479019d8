"""All that differs between the two clients: how they wait for sockets, files and time.

The rest is written once, as coroutines over `IO`. Those of `BlockingIO` never suspend, so `run`
takes them to their end without an event loop.
"""

import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from contextlib import aclosing
from typing import Any, Protocol, TypeVar

import anyio
import anyio.to_thread
import httpx

T = TypeVar("T")
Chunks = AsyncGenerator[bytes, None]


def run(work: Awaitable[T]) -> T:
    try:
        next(work.__await__())
    except StopIteration as end:
        value: T = end.value
        return value
    raise RuntimeError("the blocking client cannot wait for something asynchronous")


def iterate(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    try:
        while True:
            yield run(anext(items))
    except StopAsyncIteration:
        return
    finally:
        run(items.aclose())


class IO(Protocol):
    """Has a pool of connections for each node, since each may have another proxy."""

    async def open(self, node: int, request: dict[str, Any], body: Chunks | None) -> httpx.Response:
        """Returns once the answer's head has come."""

    def chunks(self, answer: httpx.Response) -> Chunks: ...

    async def read(self, answer: httpx.Response) -> None: ...

    async def close(self, answer: httpx.Response) -> None: ...

    async def sleep(self, seconds: float) -> None: ...

    async def offload(self, work: Callable[..., T], *arguments: Any) -> T:
        """Calls something that may block, such as a file's `read`."""


class BlockingIO:
    def __init__(self, pools: list[dict[str, Any]]) -> None:
        self.pools = [httpx.Client(**options) for options in pools]

    async def open(self, node: int, request: dict[str, Any], body: Chunks | None) -> httpx.Response:
        pool, content = self.pools[node], body and iterate(body)
        return pool.send(pool.build_request(**request, content=content), stream=True)

    async def chunks(self, answer: httpx.Response) -> Chunks:
        for chunk in answer.iter_bytes():
            yield chunk

    async def read(self, answer: httpx.Response) -> None:
        answer.read()

    async def close(self, answer: httpx.Response) -> None:
        answer.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)


class AsyncIO:
    def __init__(self, pools: list[dict[str, Any]]) -> None:
        self.pools = [httpx.AsyncClient(**options) for options in pools]

    async def open(self, node: int, request: dict[str, Any], body: Chunks | None) -> httpx.Response:
        pool = self.pools[node]
        return await pool.send(pool.build_request(**request, content=body), stream=True)

    async def chunks(self, answer: httpx.Response) -> Chunks:
        chunks: Any = answer.aiter_bytes()
        async with aclosing(chunks):
            async for chunk in chunks:
                yield chunk

    async def read(self, answer: httpx.Response) -> None:
        await answer.aread()

    async def close(self, answer: httpx.Response) -> None:
        await answer.aclose()

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def offload(self, work: Callable[..., T], *arguments: Any) -> T:
        return await anyio.to_thread.run_sync(work, *arguments)
