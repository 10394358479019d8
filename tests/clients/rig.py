"""The cluster that the scenarios run against. It is started as the upgrade check's is."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "upgrade"))

import cluster
from cluster import Cluster, Node
from expecting import DEADLINE_SECONDS, await_value, expect, expect_in
from processes import open_site
from web import TOKEN, get

__all__ = [
    "DEADLINE_SECONDS",
    "TOKEN",
    "Cluster",
    "Node",
    "await_value",
    "expect",
    "expect_in",
    "get",
    "kill",
    "open_cluster",
    "revive",
]


def configuration(agent: Path) -> str:
    # It answers COUNT:BODY, and fails if the message has the attribute `refuse`.
    counter = {"exec": ["/bin/sh", str(Path(cluster.__file__).with_name("handler.sh"))]}
    # It runs the message.
    shell = {"exec": ["/bin/sh"]}
    # A lease that lapses on a busy machine costs an attempt, so only some scenarios use these.
    failover = {"on_owner_loss": "failover", "max_attempts": 100}
    handlers: dict[str, dict[str, object]] = {
        "default": {**counter},
        "counter-failover": {**counter, **failover},
        "shell": {**shell},
        "shell-durable": {**shell, "workspace": "durable"},
        "shell-failover": {**shell, **failover},
        "agent": {"acp": [str(agent)], "approvals": "ask", "on_owner_loss": "wait"},
    }
    lines = []
    for name, settings in handlers.items():
        lines += [f"[handlers.{name}]", 'retry_backoff = "50ms"']
        lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    return "\n".join(lines)


@contextmanager
def open_cluster(binary: Path, agent: Path, more: str = "") -> Iterator[Cluster]:
    """`more` is added to the nodes' configuration."""
    with open_site(binary, binary) as site:
        nodes = Cluster(site)
        nodes.config.write_text(f"{configuration(agent)}\n{more}")
        nodes.start_all(binary)
        nodes.nodes[0].read("/cluster/level?wait=60s")
        yield nodes


def kill(node: Node) -> None:
    node.server.stop(signal.SIGKILL)


def revive(nodes: Cluster) -> None:
    """Starts the nodes that were killed, and waits until the cluster is whole."""
    dead = [node for node in nodes.nodes if not node.server.process]
    for node in dead:
        nodes.start(node, nodes.site.new)
    if dead:
        nodes.settle()
