"""A mixed cluster through kills, restarts and a damaged store, and a clean stop."""

import secrets
import signal
from pathlib import Path

from cluster import Node
from expecting import await_value, expect, expect_in
from machines import Machines, say, send
from processes import run
from web import get

ROUND = 8


def await_line(file: Path, line: str) -> None:
    await_value(f"{line} in {file}", lambda: line in file.read_text().split(), True)


def order(machines: Machines) -> None:
    """Every message counts once and in order, while each node is killed with work in hand."""
    cluster = machines.mixed()
    north, east, west = cluster.nodes
    sent: dict[str, list[str]] = {f"of-{node.name}": [] for node in cluster.nodes}
    for node in cluster.nodes:
        node.create(f"of-{node.name}", "count")

    def load(through: Node, session: str) -> None:
        for _ in range(ROUND):
            sent[session].append(f"{session}-{len(sent[session])}")
            through.call(send(session, sent[session][-1]), 202, 200)

    def check(through: Node) -> None:
        for session, texts in sent.items():
            through.outcome(f"/sessions/{session}/messages/{len(texts)}")
            messages = through.read_all(f"/sessions/{session}/messages")
            expect(
                f"the messages of {session}",
                [(message["status"], message["body"], message["result"]) for message in messages],
                [("completed", text, str(count)) for count, text in enumerate(texts, 1)],
            )
            log = through.call(get(f"/sessions/{session}/files/log")).body.decode()
            expect(f"the file of {session}", log.split(), texts)

    for victim in (north, east, west):
        survivor, own = north if victim is west else west, f"of-{victim.name}"
        survivor.move(own, victim)
        for session in sent:
            load(survivor, session)
        check(survivor)
        # The kill finds an attempt that has written its line, and has not ended.
        machines.pause.touch()
        load(survivor, own)
        log = victim.data / "workspaces" / survivor.read(f"/sessions/{own}")["id"] / "log"
        await_line(log, sent[own][-ROUND])
        victim.server.stop(signal.SIGKILL)
        machines.pause.unlink()
        check(survivor)
        owner = survivor.read(f"/sessions/of-{victim.name}")["owner"]
        assert owner != victim.name, f"{victim.name} still owns its session"
        assert victim.binary
        machines.start(cluster, victim, victim.binary)
        cluster.settle()
        cluster.await_copies()
        check(victim)
    for node in (north, east):
        expect(
            f"verify on {node.name}",
            run(machines.windows, "verify", "--url", node.server.url).stdout,
            "no damage\n",
        )


def repair(machines: Machines) -> None:
    """A node that finds damage begins again in its own process, and refills from its copies."""
    cluster = machines.mixed()
    north, mark = cluster.nodes[0], "0f1e2d3c4b5a6978"
    north.create("harmed", "count")
    for count, text in enumerate(["one", mark, "three"], 1):
        expect("the count", say(north, "harmed", text), str(count))
    cluster.await_copies()
    with (north.data / "store/0.jnl").open("r+b") as journal:
        journal.seek(journal.read().index(mark.encode()))
        journal.write(b"?")
    found = run(machines.windows, "verify", "--url", north.server.url)
    expect_in("verify", found.stdout + found.stderr, "repairs itself")
    await_value("the damaged store is set aside", (north.data / "store.damaged-1").exists, True)
    north.server.await_answer("/health")
    expect("the count", say(north, "harmed", "four"), "4")
    expect("the body", north.read("/sessions/harmed/messages/2")["body"], mark)


def stop(machines: Machines) -> None:
    """A clean stop replaces a long journal, which is still open, and the next start has it all."""
    cluster, texts = machines.cluster("north"), [secrets.token_hex(300_000) for _ in range(10)]
    node, handlers = cluster.nodes[0], {"default": {"exec": "exit 0"}}
    machines.start(cluster, node, machines.windows, handlers)
    node.create("long", "default")
    for text in texts:
        say(node, "long", text)
    assert node.server.process
    node.server.process.send_signal(signal.SIGINT)
    expect("the exit status after Ctrl-C", node.server.await_exit(), 0)
    expect("the journals", [one.name for one in node.data.glob("store/*.jnl")], ["1.jnl"])
    machines.start(cluster, node, machines.windows, handlers)
    for seq, text in enumerate(texts, 1):
        body = node.call(get(f"/sessions/long/messages/{seq}/body")).body
        assert body == text.encode(), f"message {seq} has changed"
