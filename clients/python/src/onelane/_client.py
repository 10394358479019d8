"""The two clients, and how they are set up."""

import os
import ssl
from collections.abc import Iterable
from typing import Any, TypeVar

import httpx

from ._addresses import node_url, proxy_for
from ._calls import header
from ._cluster import Cluster
from ._files import Files
from ._flavours import Awaiting, Blocking
from ._io import IO, AsyncIO, BlockingIO
from ._link import Link
from ._messages import Messages
from ._sessions import Sessions
from ._timers import Timers
from ._values import require, seconds
from .errors import InvalidArgumentError
from .models import Token

Self = TypeVar("Self")

# Streams must not wait for one another. An idle connection is dropped before the most impatient
# common servers close it.
LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=100, keepalive_expiry=1.5)


def default_context(nodes: list[httpx.URL]) -> ssl.SSLContext:
    """Loading the authorities is slow, so a client with no use for them trusts none."""
    is_needed = any(url.scheme == "https" for url in nodes)
    return httpx.create_ssl_context() if is_needed else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


class Base(Sessions, Messages, Files, Timers, Cluster):
    def __init__(
        self,
        urls: str | Iterable[str],
        *,
        token: str | Token | None = None,
        patience: float = 10,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        """Nothing is connected yet.

        `urls` are some of a cluster's nodes, as a list or separated by commas. `patience` is for
        how many seconds a request keeps being repeated before it fails.
        """
        nodes = [node_url(url) for url in (urls.split(",") if isinstance(urls, str) else urls)]
        if not nodes:
            raise InvalidArgumentError("a client needs at least one URL")
        # Without this, a proxy on the way is free to compress the answer.
        headers = [header("accept-encoding", "identity")]
        if isinstance(token, Token):
            token = token.token
        if token:
            require(token, str, "a token is text or what create_token returned")
            headers.append(header("authorization", f"Bearer {token.strip()}"))
        shared: dict[str, Any] = {"headers": headers, "limits": LIMITS, "trust_env": False}
        shared["verify"] = ssl_context or default_context(nodes)
        io = self._connect([{**shared, "proxy": proxy_for(url, os.environ)} for url in nodes])
        self._link = Link(io, [str(url).rstrip("/") for url in nodes], seconds(patience))

    def _connect(self, pools: list[dict[str, Any]]) -> IO:
        raise NotImplementedError


class Client(Base, Blocking):
    """A client whose methods block. Threads may share one."""

    def _connect(self, pools: list[dict[str, Any]]) -> IO:
        self._io = BlockingIO(pools)
        return self._io

    def close(self) -> None:
        """Closes its connections."""
        for pool in self._io.pools:
            pool.close()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncClient(Base, Awaiting):
    """A client with the same methods, to `await` or to read with `async for`."""

    def _connect(self, pools: list[dict[str, Any]]) -> IO:
        self._io = AsyncIO(pools)
        return self._io

    async def aclose(self) -> None:
        """Closes its connections."""
        for pool in self._io.pools:
            await pool.aclose()

    async def __aenter__(self: Self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()
