"""Uploads and downloads."""

import asyncio
import io
import os

import pytest

import onelane
from onelane import errors
from scripted import FILE, HANG_UP, answer, reserved_port

STORED = answer(201, FILE)
HALF = answer(200, b"abc", length=6, etag='"v1"')


def test_a_file_is_sent_again_from_where_it_stood(connect, serve):
    node, file = serve(HANG_UP, STORED), io.BytesIO(b"skip" + b"x" * 600_000)
    file.seek(4)
    connect(node.url).upload("s", "f", file)
    assert [request.body for request in node.requests] == [b"x" * 600_000] * 2


def test_what_cannot_be_rewound_is_sent_again_only_if_unread(connect, serve):
    node = serve(HANG_UP, STORED)
    with reserved_port() as (_, nowhere), pytest.raises(errors.UnansweredError):
        connect([nowhere, node.url]).upload("s", "f", iter([b"a", b"", b"b"]))
    assert [request.body for request in node.requests] == [b"ab"]


def test_a_pipe_is_uploaded(connect, serve):
    node, (reading, writing) = serve(STORED), os.pipe()
    os.write(writing, b"one\ntwo")
    os.close(writing)
    with open(reading, "rb") as pipe:
        connect(node.url).upload("s", "f", pipe)
    assert node.requests[0].body == b"one\ntwo"


def test_a_file_with_no_end_to_seek_is_uploaded(connect, serve):
    class Endless(io.BytesIO):
        def seek(self, *position):
            raise OSError("Invalid argument")

    node = serve(STORED)
    connect(node.url).upload("s", "f", Endless(b"abc"))
    assert node.requests[0].body == b"abc"


def test_only_the_asynchronous_client_takes_asynchronous_pieces(serve):
    async def pieces():
        yield b"a"
        await asyncio.sleep(0)
        yield b"b"

    async def upload():
        async with onelane.AsyncClient(node.url) as client:
            await client.upload("s", "f", pieces())

    node = serve(STORED)
    asyncio.run(upload())
    assert node.requests[0].body == b"ab"
    with onelane.Client(node.url) as client, pytest.raises(errors.InvalidArgumentError):
        client.upload("s", "f", pieces())


def test_a_source_that_is_text_or_missing_or_shrinks_is_an_error(connect, serve, tmp_path):
    class Shrinking(io.BytesIO):
        def read(self, size):
            self.truncate(1)
            return super().read(size)

    client = connect(serve(HANG_UP).url)
    with pytest.raises(errors.InvalidArgumentError, match="'rb'"):
        client.upload("s", "f", io.StringIO("text"))
    with pytest.raises(FileNotFoundError):
        client.upload("s", "f", tmp_path / "missing")
    with pytest.raises(OSError, match="2 bytes shorter"):
        client.upload("s", "f", Shrinking(b"abc"))


def test_a_download_resumes_on_the_next_node(connect, serve, tmp_path):
    rest = serve(answer(206, b"def", content_range="bytes 3-5/6", etag='"v1"'))
    target, link = tmp_path / "f", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    assert connect([serve(HALF).url, rest.url]).download("s", "f", link) == 6
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"abcdef", 0o600)
    assert rest.sent("range") + rest.sent("if-range") == ["bytes=3-", '"v1"']


def test_a_target_that_cannot_be_written_is_named(connect, serve, tmp_path):
    with pytest.raises(FileNotFoundError, match="missing/f'"):
        connect(serve(HALF).url).download("s", "f", tmp_path / "missing/f")


@pytest.mark.parametrize(
    "answers",
    [
        (HALF, answer(200, b"uvwxyz", etag='"v2"')),
        (answer(200, b"abc", length=6), answer(206, b"xyz", content_range="bytes 3-5/6")),
        (HALF, answer(206, length=3, content_range="bytes 3-5/6", etag='"v1"')),
    ],
    ids=["changed", "no etag", "no progress"],
)
def test_a_download_that_cannot_resume_leaves_the_old_file(connect, serve, tmp_path, answers):
    target = tmp_path / "f"
    target.write_text("old")
    with pytest.raises(errors.UnansweredError):
        connect(serve(*answers).url, patience=0.1).download("s", "f", target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
