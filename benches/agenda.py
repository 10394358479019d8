#!/usr/bin/env python3
"""What timers cost and how late they are, and a chain of sends beside Restate.

Name the parts to run. `chain` needs what compare.py builds.
"""

import argparse
import statistics
import subprocess
import time
from collections.abc import Callable
from datetime import UTC, datetime
from urllib.request import urlopen

from compare import HANDLER, restate, start_webhook
from rig import Rig, Server, bench, curl, request, rig, until

CHAIN_STATUS = "http://127.0.0.1:17591"


def metric(node: Server, name: str) -> float:
    with urlopen(f"{node.url}/metrics") as answer:
        lines = answer.read().decode().splitlines()
    return float(next(line.split()[1] for line in lines if line.startswith(f"onelane_{name} ")))


def set_timers(node: Server, count: int, timer: str, each: int = 1) -> None:
    """Sets `each` timers in every one of `count` sessions."""
    url = f"{node.url}/sessions/s[1-{count}]/timers/t[1-{each}]"
    flags = ["--parallel", "--parallel-max", "64", "--fail", "--request", "PUT", "--data", timer]
    subprocess.run(
        ["curl", "--no-progress-meter", *flags, url], check=True, stdout=subprocess.DEVNULL
    )
    until(
        lambda: metric(node, "timers") + metric(node, "timers_fired_total") >= count * each,
        pause=0.5,
    )


def rest(node: Server) -> str:
    """Restarts it, and says how long that took and what it then uses."""
    # Sessions that are awake when it stops are woken at its start.
    until(lambda: metric(node, "sessions_awake") == 0, pause=0.5)
    node.terminate()
    began = time.monotonic()
    node.start()
    until(lambda: request(f"{node.url}/jobs?wait=30s", b"x"))
    start = time.monotonic() - began
    time.sleep(10)
    before = node.cpu_seconds()
    time.sleep(20)
    cpu = (node.cpu_seconds() - before) / 20
    return f"a job {start:.3f} s after the start, {node.megabytes():.0f} MB, {cpu:.1%} of a core"


def sleeping(servers: Rig) -> None:
    node = servers.node()
    curl(f"{node.url}/sessions/s[1-1000]/messages", "--data", "x")
    print(f"sleeping: 1,000 sessions: {rest(node)}", flush=True)
    set_timers(node, 1000, '{"in": "30d", "body": "wake up"}', each=1000)
    print(f"sleeping: with a million timers: {rest(node)}")


def late(servers: Rig, seconds: int = 20) -> None:
    """Lateness is from the scheduled time to the start of the message's attempt."""
    node = servers.node()
    set_timers(node, 1000, '{"every": "1s"}')
    time.sleep(seconds + 1)
    pages = curl(f"{node.url}/sessions/s[1-1000]/messages?limit={seconds}")
    at = datetime.fromisoformat
    delays = [
        (at(message["started_at"]) - at(message["attributes"]["scheduled_at"])).total_seconds()
        for page in pages
        for message in page["items"]
    ]
    assert len(delays) == 1000 * seconds and min(delays) >= 0
    cuts = statistics.quantiles(delays, n=100)
    print(f"late: p50 {cuts[49] * 1000:.0f} ms, p99 {cuts[98] * 1000:.0f} ms")


def burst(servers: Rig, count: int = 100_000, lead: int = 90) -> None:
    """Each timer has a session of its own. Another caller sends one message at a time."""
    node, due = servers.node(), time.time() + lead
    set_timers(node, count, f'{{"at": "{datetime.fromtimestamp(due, UTC).isoformat()}"}}')
    before = bench(node.url, "--connections=1", "--sessions=1", "--duration=2s")
    assert time.time() < due, "they were not all set in time"
    time.sleep(due - time.time())
    during = bench(node.url, "--connections=1", "--sessions=1", "--duration=4s", "--warm-up=0")
    until(lambda: metric(node, "timers_fired_total") == count, pause=0.5)
    print(f"burst: {count:,} fired within {time.time() - due:.1f} s")
    for when, figures in [("before", before), ("during", during)]:
        print(f"burst: {when}, p50 {figures['p50_ms']:.1f} ms and p99 {figures['p99_ms']:.1f} ms")


def chain_on_onelane(servers: Rig) -> str:
    start_webhook(servers)
    node = servers.node(webhook=f"http://{HANDLER}/hop", format="json", max_hops="1000000")
    return f"{node.url}/sessions/ping/messages"


def chain_on_restate(servers: Rig) -> str:
    return f"{restate(servers)[0]}/Chain/ping/hop/send"


def sends_a_second(url: str, count: int) -> float:
    began = time.monotonic()
    request(url, str(count).encode(), content_type="application/json")
    until(lambda: request(CHAIN_STATUS) > 0)
    until(lambda: request(CHAIN_STATUS) == 0, pause=0.02)
    return count / (time.monotonic() - began)


def chain(_: Rig, rounds: int = 3) -> None:
    rates: dict[str, list[float]] = {"onelane": [], "Restate": []}
    for _round in range(rounds):
        for name, start in [("onelane", chain_on_onelane), ("Restate", chain_on_restate)]:
            with rig() as servers:
                url = start(servers)
                sends_a_second(url, 500)
                rates[name].append(sends_a_second(url, 3000))
    for name, each in rates.items():
        print(
            f"chain: {name} {statistics.median(each):,.0f} sends/s, of {[round(r) for r in each]}"
        )


if __name__ == "__main__":
    parts: dict[str, Callable[[Rig], None]] = {
        part.__name__: part for part in (sleeping, late, burst, chain)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        with rig() as started:
            parts[part](started)
