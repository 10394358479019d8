#!/usr/bin/env python3
"""Installs Restate under target/, and measures it and onelane in turn with `onelane bench`.

Every measurement starts its servers afresh. The table holds the medians of the rounds.
"""

import argparse
import json
import statistics
import subprocess
from collections.abc import Callable
from functools import partial

from rig import TARGET, Rig, bench, request, rig, until

RESTATE_VERSION = "1.8.1"
RESTATE = TARGET / "restate/node_modules/@restatedev"
PEERS = str(TARGET / "peers/release/onelane-peers")
IN_PROCESS = str(TARGET / "release/examples/in_process")
HANDLER = "127.0.0.1:17590"

# A contender starts its servers, and gives the URL and the flags with which to load them.
Contender = Callable[[Rig], list[str]]


def install() -> None:
    root, package = TARGET.parent, f"@restatedev/restate-server@{RESTATE_VERSION}"
    build = ["cargo", "build", "--release", "--locked"]
    for command in [
        ["npm", "install", "--silent", "--prefix", str(TARGET / "restate"), package],
        [*build, "--bin", "onelane", "--example", "in_process"],
        [*build, "--manifest-path", "benches/peers/Cargo.toml", "--target-dir", "target/peers"],
    ]:
        subprocess.run(command, cwd=root, check=True)


def start_webhook(servers: Rig) -> None:
    servers.run([PEERS, "webhook", HANDLER])
    until(lambda: request(f"http://{HANDLER}", b"{}", content_type="application/json"))


def onelane(servers: Rig, nodes: int = 1, store: str = "fjall") -> list[str]:
    start_webhook(servers)
    settings = {"webhook": f"http://{HANDLER}", "format": "json", "store": store}
    if nodes == 1:
        return [servers.node(0, **settings).url, "--check=count", "--keep"]
    first = servers.cluster(on_owner_loss="failover", **settings)[0]
    return [first.url, "--check=count", "--keep"]


def in_process(servers: Rig) -> list[str]:
    node = servers.node(program=IN_PROCESS)
    return [node.url, "--check=count", "--keep"]


def bare(servers: Rig) -> list[str]:
    servers.run([PEERS, "bare", HANDLER])
    until(lambda: request(f"http://{HANDLER}/ready", b""))
    return [f"http://{HANDLER}", "--path=/{session}", "--check=status"]


def restate(servers: Rig, nodes: int = 1) -> list[str]:
    """Its log is synced by default. It is fastest on two cores with this few partitions."""
    binary = str(next(RESTATE.glob("restate-server-*/bin/restate-server")))
    servers.run([PEERS, "restate", HANDLER])
    for number in range(nodes):
        port, config = 17600 + 10 * number, servers.scratch / f"restate{number}.toml"
        config.write_text(f"""
            node-name = "n{number}"
            base-dir = "{servers.scratch}/restate"
            log-filter = "off"
            disable-telemetry = true
            listen-mode = "tcp"
            bind-ip = "127.0.0.1"
            bind-port = {port}
            advertised-address = "http://127.0.0.1:{port}"
            auto-provision = {json.dumps(number == 0)}
            default-num-partitions = {max(2, nodes)}
            default-replication = {min(2, nodes)}
            metadata-client.addresses = ["http://127.0.0.1:17600"]
            ingress.bind-address = "127.0.0.1:{port + 1}"
            admin.bind-address = "127.0.0.1:{port + 2}"
        """)
        servers.run([binary, "--config-file", str(config)])
    ingress, admin = "http://127.0.0.1:17601", "http://127.0.0.1:17602"
    deployment = json.dumps({"uri": f"http://{HANDLER}"}).encode()
    until(lambda: request(f"{admin}/deployments", deployment, content_type="application/json"))
    # Enough keys to reach every partition.
    for key in range(20):
        url = f"{ingress}/Counter/ready{key}/add"
        until(partial(request, url, b"x", content_type="application/octet-stream"))
    return [ingress, "--path=/Counter/{session}/add"]


ONE_NODE: dict[str, Contender] = {
    "onelane": onelane,
    "Restate": restate,
    "onelane on sled": partial(onelane, store="sled"),
}
WORK: dict[str, tuple[list[str], dict[str, Contender]]] = {
    "one-node": ([], ONE_NODE),
    "one-session": (["--sessions=1"], ONE_NODE),
    "one-connection": (["--connections=1"], ONE_NODE),
    "three-nodes": (
        [],
        {"onelane": partial(onelane, nodes=3), "Restate": partial(restate, nodes=3)},
    ),
    "in-process": ([], {"onelane": in_process, "bare axum": bare}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", action="append", choices=list(WORK), help="all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--duration", default="10s")
    parser.add_argument("--built", action="store_true", help="install and build nothing")
    options = parser.parse_args()
    if not options.built:
        install()
    print("| Work | Server | Calls/s | p50 ms | p99 ms | Calls/s in each round |")
    print("|---|---|---|---|---|---|")
    for work in options.work or WORK:
        flags, contenders = WORK[work]
        rounds: dict[str, list[dict[str, float]]] = {name: [] for name in contenders}
        for _ in range(options.rounds):
            for name, start in contenders.items():
                with rig() as servers:
                    timing = ["--warm-up=2s", f"--duration={options.duration}"]
                    rounds[name].append(bench(*start(servers), *flags, *timing))
        for name, figures in rounds.items():
            rate, p50, p99 = (
                statistics.median(each[key] for each in figures)
                for key in ("per_second", "p50_ms", "p99_ms")
            )
            rates = " / ".join(f"{each['per_second']:,.0f}" for each in figures)
            print(
                f"| {work} | {name} | {rate:,.0f} | {p50:.2f} | {p99:.2f} | {rates} |", flush=True
            )


if __name__ == "__main__":
    main()
