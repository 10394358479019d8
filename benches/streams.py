#!/usr/bin/env python3
"""What a streamed token costs three nodes, and how late it is shown.

Each session fails over, and its webhook writes 50 tokens a second. All are read as events through
one node. It needs what compare.py builds. Give other binaries to measure them in the same run.
"""

import argparse
import json
import statistics
import subprocess

from compare import HANDLER, PEERS, start_webhook
from rig import ONELANE, request, rig


def measure(binary: str, count: int, seconds: int) -> dict[str, float]:
    with rig(binary) as servers:
        start_webhook(servers)
        webhook = f"http://{HANDLER}/speak"
        nodes = servers.cluster(webhook=webhook, on_owner_loss="failover", concurrency=str(count))
        for number in range(1, count + 1):
            session = {"name": f"s{number}", "placement": "spread"}
            request(f"{nodes[0].url}/sessions", json.dumps(session).encode())
        cpu = sum(node.cpu_seconds() for node in nodes)
        written = sum(node.bytes_written() for node in nodes)
        listen = [PEERS, "listen", nodes[0].url.removeprefix("http://"), str(count), str(seconds)]
        figures: dict[str, float] = json.loads(subprocess.check_output(listen, timeout=seconds * 9))
        cpu = sum(node.cpu_seconds() for node in nodes) - cpu
        written = sum(node.bytes_written() for node in nodes) - written
        return figures | {
            "cpu": cpu * 1e6 / figures["tokens"],
            "bytes": written / figures["tokens"],
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", metavar="BINARY")
    parser.add_argument("--streams", type=int, default=300)
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rounds: dict[str, list[dict[str, float]]] = {name: [] for name in [ONELANE, *options.others]}
    for _ in range(options.rounds):
        for binary, figures in rounds.items():
            figures.append(measure(binary, options.streams, options.seconds))
    print("| Binary | CPU µs a token | Bytes a token | Lag p50 ms | Lag p99 ms |")
    print("|---|---|---|---|---|")
    for binary, figures in rounds.items():
        keys = ["cpu", "bytes", "p50_ms", "p99_ms"]
        medians = [f"{statistics.median(each[key] for each in figures):.0f}" for key in keys]
        print(f"| {binary} | {' | '.join(medians)} |")


if __name__ == "__main__":
    main()
