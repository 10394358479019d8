"""The command line, `dev`, the relay and the service."""

import re
import signal
import socket
from pathlib import Path

from cluster import Node
from commands import grow, orphans
from expecting import await_value, expect, expect_in
from machines import Machines, on_windows, say, send, wine, write_config
from processes import ENVIRONMENT, output, run
from web import TOKEN, call, get


def is_listening(address: str) -> bool:
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def backups(machines: Machines) -> None:
    """The command line moves files, and a backup that it has taken restores."""
    cluster, directory = machines.cluster("north"), machines.site.directory
    node, exe = cluster.nodes[0], machines.windows
    machines.start(cluster, node, exe)
    url = f"--url={node.server.url}"
    content = bytes(range(256)) * 4096
    (directory / "up").write_bytes(content)
    for kind in ("local", "durable"):
        output(exe, "files", "upload", node.create(kind, kind), directory / "up", "a/b", url)
    in_use = run(exe, "serve", "--data", node.data, "--name", node.name, "--http=127.0.0.1:0")
    expect_in("a second node's error", in_use.stderr, "in use by another onelane process")
    output(exe, "backup", directory / "all.tar", url)
    node.server.stop(signal.SIGKILL)
    node.data = directory / "restored"
    output(exe, "restore", directory / "all.tar", "--data", node.data)
    machines.start(cluster, node, exe)
    for kind in ("local", "durable"):
        (directory / "down").write_text("to be replaced")
        output(exe, "files", "download", kind, "a/b", directory / "down", url)
        assert (directory / "down").read_bytes() == content, f"the {kind} file differs"
        expect(
            "a reply", output(exe, "send", kind, "if exist a\\b echo there", url).strip(), "there"
        )


def dev(machines: Machines) -> None:
    """Its nodes stop with it, on Ctrl-C and when it is killed."""
    for how, status in ((signal.SIGINT, 0), (signal.SIGKILL, -signal.SIGKILL)):
        stop_dev(machines, how, status)


def stop_dev(machines: Machines, how: signal.Signals, status: int) -> None:
    server = machines.site.server(f"dev-{how.name}")
    server.launch(machines.windows, "dev", "--http=127.0.0.1:0", "--exec=echo %ONELANE_SEQ%")
    await_value("the welcome", lambda: "Ctrl-C stops it" in server.logged(), True)
    addresses = re.findall(r"  [abc]  http://(\S+)", server.logged())
    replies = [output(machines.windows, "send", "demo", "x", "--url", one) for one in addresses]
    expect("the replies", [reply.strip() for reply in replies], ["1", "2", "3"])
    assert server.process
    server.process.send_signal(how)
    expect("the exit status", server.await_exit(), status)
    await_value("nodes that listen", lambda: [one for one in addresses if is_listening(one)], [])
    if how == signal.SIGINT:
        left = Path(ENVIRONMENT["WINEPREFIX"]).glob("drive_c/users/**/onelane-dev-*")
        expect("the data that is left", list(left), [])


def relay(machines: Machines) -> None:
    """It keeps writes through its own kill, and delivers them in order."""
    cluster, server = machines.cluster("west"), machines.site.server("relay")
    node, texts = cluster.nodes[0], ["one", "two", "three"]

    def start() -> None:
        flags = ["--listen", server.address, "--upstream", node.server.url]
        server.launch(machines.windows, "relay", "--data", machines.site.directory / "box", *flags)
        server.await_answer("/relay/status")

    start()
    for text in texts:
        expect("it is queued", call(server.address, send("kept", text), 202).json()["queued"], True)
    server.stop(signal.SIGKILL)
    start()
    machines.start(cluster, node, machines.linux, {"default": {"exec": "cat"}})
    await_value("pending", lambda: call(server.address, get("/relay/status")).json()["pending"], 0)
    expect("the bodies", [one["body"] for one in node.read_all("/sessions/kept/messages")], texts)
    assert server.process
    server.process.send_signal(signal.SIGINT)
    expect("the exit status after Ctrl-C", server.await_exit(), 0)


def service(machines: Machines) -> None:
    """It serves under the service manager, logs to a file, and stops in good order."""
    site, probe = machines.site, machines.program("probe.exe")
    server, home = site.server("service"), site.directory / "service home"
    node = Node("north", server, site.free_address(), home / "onelane-data", "fjall")
    home.mkdir()
    (home / "token").write_text(TOKEN)
    write_config(
        home / "onelane.toml", {verb: {"exec": [probe, verb]} for verb in ("stay", "show")}
    )
    command = f'{machines.program("onelane.exe")} service "{on_windows(home)}" serve'
    flags = f"--config onelane.toml --token-file token --http {server.address} --peer {node.peer}"
    wine("sc", "create", "onelane", "binPath=", f"{command} {flags} --name north")
    wine("sc", "create", "broken", "binPath=", f"{command} --config missing.toml")
    log = home / "onelane.log"

    def is_stopped(name: str) -> bool:
        return "STOPPED" in wine("sc", "query", name)

    wine("sc", "start", "onelane")
    expect("a reply", say(node, node.create("s", "show"), "hello"), "s\nhello")
    tag = grow(node, "stay")
    assert not is_stopped("onelane")
    wine("sc", "stop", "onelane")
    await_value("the service has stopped", lambda: is_stopped("onelane"), True)
    assert re.search(r"WIN32_EXIT_CODE +: 0 ", wine("sc", "query", "onelane"))
    expect_in("the log", log.read_text(), "shutting down")
    await_value("orphans", lambda: orphans(tag), 0)

    log.write_bytes(b"x" * (65 << 20))
    wine("sc", "start", "onelane")
    expect("the result after a start", node.read("/sessions/s/messages/1")["result"], "s\nhello")
    await_value("the full log is set aside", (home / "onelane.log.1").exists, True)
    wine("sc", "stop", "onelane")
    await_value("the service has stopped", lambda: is_stopped("onelane"), True)
    expect_in("the new log", log.read_text(), "shutting down")

    wine("sc", "start", "broken")
    await_value("the cause is logged", lambda: "missing.toml" in log.read_text(), True)
    await_value("the broken service has stopped", lambda: is_stopped("broken"), True)
    assert re.search(r"SERVICE_EXIT_CODE +: 1 ", wine("sc", "query", "broken"))
    by_hand = run(machines.windows, "service", home, "serve")
    expect_in("the error", by_hand.stderr, "only the service manager can run this")
