"""Bodies of requests, which are read as they are sent, and anew for each try where they can be."""

import os
import secrets
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from typing import IO as File
from typing import Any, Protocol
from urllib.parse import quote

from ._io import IO, BlockingIO, Chunks
from ._values import utf8
from .errors import InvalidArgumentError

CHUNK = 256 << 10

Content = bytes | str | os.PathLike[str] | File[bytes] | Iterable[bytes] | AsyncIterable[bytes]
"""Bytes, the path of a local file, an open binary file, or pieces of bytes."""


class Source(Protocol):
    @property
    def length(self) -> int | None: ...

    @property
    def is_spent(self) -> bool:
        """Whether some of it has been read, and cannot be again."""

    def chunks(self) -> Chunks: ...


class Held:
    """It goes in pieces too, so that each has its own time to be sent."""

    is_spent = False

    def __init__(self, data: bytes) -> None:
        self.data, self.length = data, len(data)

    async def chunks(self) -> Chunks:
        for start in range(0, self.length, CHUNK):
            yield self.data[start : start + CHUNK]


class Seekable:
    """What a file holds from where it stands now."""

    is_spent = False

    def __init__(self, io: IO, file: File[bytes]) -> None:
        self.io, self.file, self.start = io, file, file.tell()
        file.seek(0, os.SEEK_END)
        self.length = max(0, file.tell() - self.start)

    async def chunks(self) -> Chunks:
        await self.io.offload(self.file.seek, self.start)
        left = self.length
        while left:
            chunk = checked(await self.io.offload(self.file.read, min(left, CHUNK)))
            if not chunk:
                raise OSError(f"the file became {left} bytes shorter while it was being sent")
            left -= len(chunk)
            yield chunk


class Passing:
    """Pieces that come only once."""

    length = None
    is_spent = False

    def __init__(self, io: IO, pieces: Iterable[bytes] | AsyncIterable[bytes]) -> None:
        self.io, self.pieces = io, pieces

    async def chunks(self) -> Chunks:
        self.is_spent = True
        if isinstance(self.pieces, AsyncIterable):
            async for piece in self.pieces:
                yield checked(piece)
        else:
            pieces, end = iter(self.pieces), object()
            while (item := await self.io.offload(next, pieces, end)) is not end:
                yield checked(item)


class Form:
    """Files as `multipart/form-data`."""

    def __init__(self, files: Mapping[str, Source]) -> None:
        boundary = secrets.token_hex(16)
        self.content_type = f"multipart/form-data; boundary={boundary}"
        self.parts: list[Source] = []
        for path, source in files.items():
            name = quote(utf8(path, "the path"), safe="")
            names = f"""name="file"; filename="{name}"; filename*=UTF-8''{name}"""
            head = f"--{boundary}\r\nContent-Disposition: form-data; {names}\r\n\r\n"
            self.parts += [Held(head.encode()), source, Held(b"\r\n")]
        self.parts.append(Held(f"--{boundary}--\r\n".encode()))
        lengths = [part.length for part in self.parts]
        self.length = None if None in lengths else sum(filter(None, lengths))

    @property
    def is_spent(self) -> bool:
        return any(part.is_spent for part in self.parts)

    async def chunks(self) -> Chunks:
        for part in self.parts:
            async with aclosing(part.chunks()) as chunks:
                async for chunk in chunks:
                    yield chunk


def checked(piece: object) -> bytes:
    if not isinstance(piece, bytes | bytearray | memoryview):
        kind = type(piece).__name__
        raise InvalidArgumentError(f"an upload takes bytes, not {kind}; open a file with 'rb'")
    return bytes(piece)


def of_file(io: IO, file: Any) -> Source:
    # Some claim to be seekable, and have no end to seek.
    with suppress(OSError):
        if hasattr(file, "seekable") and file.seekable():
            return Seekable(io, file)
    return Passing(io, iter(lambda: checked(file.read(CHUNK)), b""))


@asynccontextmanager
async def opened(io: IO, content: Content) -> AsyncGenerator[Source, None]:
    if isinstance(content, bytes | bytearray | memoryview):
        yield Held(bytes(content))
    elif isinstance(content, str | os.PathLike):
        with await io.offload(open, content, "rb") as file:
            yield await io.offload(of_file, io, file)
    elif isinstance(content, AsyncIterable):
        if isinstance(io, BlockingIO):
            raise InvalidArgumentError("only AsyncClient can upload an asynchronous iterable")
        yield Passing(io, content)
    elif hasattr(content, "read"):
        yield await io.offload(of_file, io, content)
    else:
        yield Passing(io, content)
