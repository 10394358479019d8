"""Files and checkpoints."""

import filecmp
import os
from typing import Any

from rig import expect
from stage import Stage, column, expect_fields, scenario

LARGE_MIB = 256


def upload(stage: Stage, path: str, content: bytes) -> Any:
    source = stage.directory / "source"
    source.write_bytes(content)
    return stage.client("upload", session=stage.name, path=path, source=str(source))


def download(stage: Stage, path: str, **given: Any) -> bytes:
    target = stage.directory / "target"
    stage.client("download", **{"session": stage.name, "path": path, **given}, target=str(target))
    return target.read_bytes()


@scenario
def files_of_any_name_are_stored_listed_and_deleted(stage: Stage) -> None:
    paths = sorted(["a/b/c.txt", "100%.txt", "a%2Fb", "é ✓+?#&.bin", "..dots", "empty"])
    contents = {path: b"" if path == "empty" else b"\xff\0" + path.encode() for path in paths}
    for path, content in contents.items():
        expect_fields(upload(stage, path, content), path=path, size=len(content))
    listed = stage.client("files", session=stage.name, limit=2)
    expect("the files", sorted(column(listed, "path")), paths)
    expect("their contents", {path: download(stage, path) for path in paths}, contents)
    stage.client("delete_file", session=stage.name, path="a%2Fb")
    target = str(stage.directory / "target")
    stage.refused("not_found", "download", session=stage.name, path="a%2Fb", target=target)


@scenario
def a_path_with_dots_leads_nowhere(stage: Stage) -> None:
    upload(stage, "kept", b"x")
    for path in "..", "a/../kept", "./kept":
        refused = stage.client.refusal("delete_file", session=stage.name, path=path)
        assert refused.name in ("invalid_path", "invalid"), refused
    expect("the file", download(stage, "kept"), b"x")


@scenario
def a_large_file_is_streamed_both_ways(stage: Stage) -> None:
    source, target, block = stage.directory / "up", stage.directory / "down", os.urandom(1 << 20)
    with source.open("wb") as file:
        for number in range(LARGE_MIB):
            file.write(bytes([number % 256]) + block[1:])
    before, place = stage.client.peak_memory(), {"session": stage.name, "path": "large"}
    expect_fields(stage.client("upload", **place, source=str(source)), size=LARGE_MIB << 20)
    stage.client("download", **place, target=str(target))
    growth = (stage.client.peak_memory() - before) >> 20
    stage.client("delete_session", session=stage.name)
    assert filecmp.cmp(source, target, shallow=False), "the file came back changed"
    assert growth < LARGE_MIB // 2, f"the client's memory grew by {growth} MiB"


@scenario
def checkpoints_are_read_forked_and_rewound(stage: Stage) -> None:
    client, name = stage.client, stage.name
    stage.finish('echo 1 >a; echo 1 >b; printf one >"$ONELANE_STATE_FILE"', handler="shell-durable")
    stage.finish('echo 22 >a; rm b; echo 2 >c; printf two >"$ONELANE_STATE_FILE"')
    changes = client("changes", session=name, seq=2, limit=2)
    expect("the changed files", column(changes, "path"), ["a", "b", "c"])
    expect("their changes", column(changes, "change"), ["modified", "removed", "added"])
    expect("the files then", column(client("files", session=name, at=1, limit=1), "path"), [*"ab"])
    expect("a file then", download(stage, "a", at=1), b"1\n")
    expect("the state then", client("state", session=name, at=1), "one")
    fork = client("fork", session=name, at=1, name=f"{name}/fork")
    origin = {"session": client("session", session=name)["id"], "seq": 1}
    expect_fields(fork, name=f"{name}/fork", forked_from=origin)
    expect("the fork's file", download(stage, "b", session=fork["id"]), b"1\n")
    expect("the file before a rewind", download(stage, "a"), b"22\n")
    expect_fields(client("rewind", session=name, to=1), name=name)
    expect("the file after it", download(stage, "a"), b"1\n")
