"""Process trees, cmd, agents and the sandbox."""

import signal
from pathlib import Path
from uuid import uuid4

from cluster import Node
from expecting import await_value, expect, expect_in
from machines import Handlers, Machines, on_windows, say, send, write_config
from processes import run
from web import Request, write


def orphans(tag: str) -> int:
    """How many of the probe's orphans have this tag. Each is a process of this machine."""
    count = 0
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            count += f"orphan {tag}" in file.read_bytes().replace(b"\0", b" ").decode("latin-1")
        except OSError:
            continue
    return count


def grow(node: Node, handler: str) -> str:
    """Has a new session start an orphan, and returns the name that both have."""
    tag = uuid4().hex
    node.create(tag, handler)
    node.call(send(tag, tag), 202)
    await_value("the orphan", lambda: orphans(tag), 1)
    return tag


def trees(machines: Machines) -> None:
    """An orphan that tries to break away ends with its attempt, and with its node."""
    probe, cluster = machines.program("probe.exe"), machines.cluster("north")
    handlers = {verb: {"exec": f"{probe} {verb}", "max_attempts": 1} for verb in ("stay", "leave")}
    node = cluster.nodes[0]
    machines.start(cluster, node, machines.windows, handlers)

    tag = uuid4().hex
    node.create(tag, "leave")
    expect("the result", say(node, tag, tag), "started")
    await_value("orphans after the command's exit", lambda: orphans(tag), 0)

    tag = grow(node, "stay")
    node.call(Request("POST", f"/sessions/{tag}/messages/1/cancel"), 200, 202)
    expect("the status", node.outcome(f"/sessions/{tag}/messages/1")["status"], "cancelled")
    await_value("orphans after a cancel", lambda: orphans(tag), 0)

    tag = grow(node, "stay")
    node.server.stop(signal.SIGKILL)
    await_value("orphans after the node's death", lambda: orphans(tag), 0)

    machines.start(cluster, node, machines.windows, handlers)
    tag = grow(node, "stay")
    assert node.server.process
    node.server.process.send_signal(signal.SIGINT)
    expect("the exit status after Ctrl-C", node.server.await_exit(), 0)
    expect_in("the log", node.server.logged(), "shutting down")
    await_value("orphans after the node's stop", lambda: orphans(tag), 0)


def lease(machines: Machines) -> None:
    """A failover session's tree ends with its lease, though its node is frozen."""
    north = machines.mixed().nodes[0]
    tag = grow(north, "leased")
    assert north.server.process
    north.server.process.send_signal(signal.SIGSTOP)
    await_value("orphans of a frozen node", lambda: orphans(tag), 0)


def shell(machines: Machines) -> None:
    """A caller's text stays text, in a string for cmd and through a batch file."""
    probe, cluster = machines.program("probe.exe"), machines.cluster("north")
    batch = machines.site.directory / "the wrapper.cmd"
    batch.write_text(f"@{probe} show %*\r\n")
    handlers: Handlers = {
        "string": {"exec": f'{probe} show "a & b" %ONELANE_SEQ%'},
        "batch": {"exec": [on_windows(batch.with_suffix("")), "a & b", "{seq}"]},
        "failing": {"exec": "echo why 1>&2 && exit 7"},
        "missing": {"exec": ["no-such-program"], "max_attempts": 1},
    }
    node = cluster.nodes[0]
    machines.start(cluster, node, machines.windows, handlers)
    for handler in ("string", "batch"):
        text = f'{handler}" & echo x> planted & "%PATH%^!'
        session = node.create(text, handler)
        expect(handler, say(node, session, text).split("\n"), ["a & b", "1", text, text])
        expect("the files", node.read_all(f"/sessions/{session}/files"), [])
    for handler, cause in (("failing", "why"), ("missing", 'cannot run "no-such-program"')):
        message = node.finish(send(node.create(handler, handler), "x"))
        expect_in(f"the error of {handler}", message["error"], cause)


def refusals(machines: Machines) -> None:
    """What cannot be done safely keeps the node from starting, and it says why."""
    directory = machines.site.directory
    (directory / "greet.bat").write_text("@echo %onelane_attributes%\r\n")
    cases: list[tuple[dict[str, object], str]] = [
        ({"exec": "dir", "sandbox": True}, "Windows has no sandbox; set sandbox = false"),
        ({"exec": "echo %ONELANE_SESSION_NAME%"}, "a caller's text in %ONELANE_SESSION_NAME%"),
        ({"exec": [on_windows(directory / "greet.bat")]}, "greet.bat: cmd would run"),
        ({"exec": "echo a\necho b"}, "only the first line"),
    ]
    for settings, cause in cases:
        config = write_config(directory / "refused.toml", {"default": settings})
        done = run(machines.windows, "serve", "--config", config, "--data", directory / "unused")
        expect(f"the exit status with {settings}", done.returncode, 1)
        expect_in("the error", done.stderr, cause)


def agent(machines: Machines) -> None:
    """An agent stays warm through its checkpoints, and goes on after its node was killed."""
    cluster = machines.cluster("north")
    handlers = {"agent": {"acp": [machines.program("examples/scripted_agent")]}}
    node = cluster.nodes[0]
    machines.start(cluster, node, machines.windows, handlers)
    node.call(write("POST", "/sessions", {"name": "talk", "handler": "agent"}), 201)
    expect("the second turn's process", say(node, "talk", "pid"), say(node, "talk", "pid"))
    node.server.stop(signal.SIGKILL)
    machines.start(cluster, node, machines.windows, handlers)
    expect("the answer", say(node, "talk", "say again"), "again")
    (file,) = node.read_all("/sessions/talk/files")
    expect(
        "its history", node.read(f"/sessions/talk/files/{file['path']}"), b"pid\npid\nsay again\n"
    )
