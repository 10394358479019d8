"""Methods about the files of a workspace and of its checkpoints."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import replace

from ._calls import SessionRef, get, session_path, write
from ._decode import read
from ._downloads import Target, resumed, save
from ._flavours import AsyncListing, Methods, listing, operation, streaming
from ._io import Chunks
from ._sources import Content, Form, opened
from ._values import require
from .models import Change, File


class Files(Methods):
    @listing
    def files(
        self, session: SessionRef, *, at: int | None = None, page_size: int | None = None
    ) -> AsyncListing[File]:
        """A workspace's files by path, now or as they were when message `at` got its outcome."""
        call = get(session_path(session, "files"), at=at, limit=page_size)
        return AsyncListing(self._link, File, call)

    @listing
    def changes(
        self, session: SessionRef, seq: int, *, page_size: int | None = None
    ) -> AsyncListing[Change]:
        """What message `seq` has changed in a durable workspace, by path."""
        call = get(session_path(session, "messages", seq, "changes"), limit=page_size)
        return AsyncListing(self._link, Change, call)

    @operation
    async def upload(
        self,
        session: SessionRef,
        path: str,
        source: Content,
        *,
        handler: str | None = None,
        if_match: str | None = None,
        overwrite: bool = True,
    ) -> File:
        """Streams `source` to `path` in the workspace, whole or not at all.

        `source` is bytes, the path of a local file, an open binary file, or an iterable of bytes.
        One that cannot be rewound is not sent again once some of it has been read.
        """
        conditions = {"if-match": if_match, "if-none-match": None if overwrite else "*"}
        async with opened(self._link.io, source) as body:
            call = write(
                "PUT",
                session_path(session, "files", path),
                query={"handler": handler},
                headers=conditions,
                body=body,
                # A repeat would fail over what the first try has stored.
                repeatable=overwrite and if_match is None,
            )
            answer = await self._link.fetch(call)
        return replace(read(File, answer), etag=answer.headers.get("etag"))

    @operation
    async def upload_files(
        self, session: SessionRef, files: Mapping[str, Content], *, handler: str | None = None
    ) -> list[File]:
        """Uploads a source for each path, in one request. An error may leave some stored."""
        require(files, Mapping, "files is a dict of each path in the workspace and its source")
        async with AsyncExitStack() as stack:
            enter, io = stack.enter_async_context, self._link.io
            form = Form({path: await enter(opened(io, each)) for path, each in files.items()})
            call = write(
                "POST",
                session_path(session, "files"),
                query={"handler": handler},
                headers={"content-type": form.content_type},
                body=form,
            )
            return await self._link.json(list[File], call, "items")

    @operation
    async def download(
        self,
        session: SessionRef,
        path: str,
        target: Target,
        *,
        at: int | None = None,
        before: int | None = None,
    ) -> int:
        """Streams a file to `target`, and returns its length. It resumes where it breaks.

        A local path is replaced once all has come; an open file may be left with a part. `at` and
        `before` give the file as it was just after or before that message.
        """
        call = get(session_path(session, "files", path), at=at, before=before)
        return await save(self._link, call, target)

    @streaming
    def iter_file(
        self, session: SessionRef, path: str, *, at: int | None = None, before: int | None = None
    ) -> Chunks:
        """As `download`, but gives the file's bytes piece by piece."""
        return resumed(self._link, get(session_path(session, "files", path), at=at, before=before))

    @operation
    async def delete_file(
        self, session: SessionRef, path: str, *, if_match: str | None = None
    ) -> None:
        """Deletes a file from the workspace."""
        place, conditions = session_path(session, "files", path), {"if-match": if_match}
        call = write("DELETE", place, headers=conditions, repeatable=if_match is None)
        await self._link.delete(call)
