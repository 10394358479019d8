"""Large answers, which are written as they come and resumed where they broke."""

import os
import secrets
import shutil
from collections.abc import AsyncGenerator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import replace
from typing import IO as File

from ._calls import Call
from ._io import IO, Chunks
from ._link import Link
from ._retries import Backoff, Deadline
from .errors import UnansweredError

Target = str | os.PathLike[str] | File[bytes]
"""The path of a local file, or an open binary file."""


async def resumed(link: Link, call: Call) -> Chunks:
    """The answer's body, all of it from one version of the file."""
    offset, etag = 0, None
    backoff, patience = Backoff(), None
    while True:
        headers = {"range": f"bytes={offset}-", "if-range": etag} if offset else {}
        has_begun = False
        try:
            async with link.open(replace(call, headers=headers)) as (answer, chunks):
                part = answer.headers.get("content-range", "")
                if offset and not part.startswith(f"bytes {offset}-"):
                    raise UnansweredError("the download broke, and the file has changed since")
                # Offsets would not count the same bytes in an answer that a proxy has compressed.
                etag = None if "content-encoding" in answer.headers else answer.headers.get("etag")
                has_begun = True
                async for chunk in chunks:
                    offset, patience = offset + len(chunk), None
                    yield chunk
                return
        except UnansweredError:
            patience = patience or Deadline(link.patience)
            if not has_begun or (offset and not etag) or not patience.left():
                raise
        await link.io.sleep(backoff.pause())


def is_replaceable(path: str) -> bool:
    return os.path.isfile(path) or not os.path.exists(path)


@asynccontextmanager
async def writing(io: IO, target: Target) -> AsyncGenerator[File[bytes], None]:
    """A regular file is replaced only once all has been written."""
    if not isinstance(target, str | os.PathLike):
        yield target
    elif not is_replaceable(os.fspath(target)):
        with await io.offload(lambda: open(target, "wb")) as device:
            yield device
    else:
        path = os.path.realpath(target)
        partial = os.path.join(os.path.dirname(path), f".onelane-{secrets.token_hex(8)}.part")
        try:
            with open(partial, "xb") as file:
                with suppress(FileNotFoundError):
                    shutil.copymode(path, partial)
                yield file
                await io.offload(file.flush)
                await io.offload(os.fsync, file.fileno())
            await io.offload(os.replace, partial, path)
        except OSError as error:
            if error.filename == partial:
                error.filename = os.fspath(target)
            raise
        finally:
            with suppress(OSError):
                os.remove(partial)


async def save(link: Link, call: Call, target: Target) -> int:
    length = 0
    async with writing(link.io, target) as file, aclosing(resumed(link, call)) as chunks:
        async for chunk in chunks:
            length += len(chunk)
            # A file without a buffer may take only a part.
            while chunk:
                written = await link.io.offload(file.write, chunk)
                chunk = chunk[written:] if isinstance(written, int) else b""
    return length
