#!/usr/bin/env python3
"""How one node's costs grow with its sessions, their history, and callers that wait.

It needs what `compare.py` builds. All of it takes about ten minutes.
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPConnection

from compare import HANDLER, IN_PROCESS, start_webhook
from rig import Rig, Server, bench, request, rig, until

# An actor that has not been called for this long has stopped.
ASLEEP_AFTER = 11


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def restart(node: Server, path: str) -> float:
    """How long after a SIGKILL and a start a message to `path` has run."""
    node.kill()
    node.start()
    return seconds(lambda: until(lambda: request(f"{node.url}{path}?wait=30s", b"x")))


def idle(servers: Rig, _: int) -> None:
    node = servers.node()
    starts = [restart(node, "/jobs") for _ in range(5)]
    time.sleep(ASLEEP_AFTER)
    before = node.cpu_seconds()
    time.sleep(20)
    share = (node.cpu_seconds() - before) / 20
    print(f"idle: {node.megabytes():.0f} MB, {share:.2%} of a core")
    print(f"idle: a job has run {statistics.median(starts):.3f} s after a start")


def sessions(servers: Rig, count: int) -> None:
    full, empty = servers.node(0), servers.node(1, seed="")
    flags = [f"--sessions={count}", "--connections=256", "--duration=1s", "--keep"]
    name = bench(full.url, *flags)["prefix"] + str(count // 2)
    time.sleep(ASLEEP_AFTER)
    print(f"{count:,} named sessions: {full.megabytes():.0f} MB once they have been created")
    starts = [restart(full, f"/sessions/{name}/messages") for _ in range(3)]
    time.sleep(ASLEEP_AFTER)
    print(f"after a restart: {full.megabytes():.0f} MB; served in {max(starts):.2f} s at worst")
    rounds = [[bench(node.url)["per_second"] for node in (full, empty)] for _ in range(7)]
    with_them, without = map(statistics.median, zip(*rounds, strict=True))
    print(f"{with_them:,.0f} calls/s in {full.megabytes():.0f} MB; an empty node {without:,.0f}")
    for path in ["/cluster/status", "/sessions?limit=50", "/sessions?limit=50&search=nothing"]:
        times = [seconds(partial(request, full.url + path)) for _ in range(5)]
        print(f"{path}: {statistics.median(times) * 1e3:.0f} ms, {max(times) * 1e3:.0f} at worst")
    empty.kill()
    newcomer = servers.node(2)

    def has_joined() -> bool:
        time.sleep(0.1)
        rows = request(f"{newcomer.url}/cluster/nodes")["nodes"]
        return len(rows) == 2 and all(row["directory"] for row in rows)

    took = seconds(partial(until, has_joined))
    print(f"a node joins in {took:.1f} s, with {newcomer.megabytes('VmHWM'):.0f} MB at most")


def history(servers: Rig, count: int) -> None:
    """One session holds the only slot, so the others keep their queues and can fall asleep."""
    node = servers.node(exec="sleep 3600", concurrency="1", max_pending=str(count))
    request(f"{node.url}/sessions/holder/messages", b"x")
    # Each message of the first two cancels the one before, which makes history quickest.
    interrupt = "?on_busy=interrupt"
    wanted = {"new": (200, interrupt), "past": (count, interrupt), "pending": (count // 10, "")}
    for name, (length, query) in wanted.items():
        path = f"/sessions/{name}/messages{query}"
        request(node.url + path, b"x")
        pace = ["--connections=1", "--duration=50ms"] if name == "new" else ["--duration=2s"]
        while request(f"{node.url}/sessions/{name}")["last_seq"] < length:
            bench(node.url, f"--path={path}", "--check=status", "--warm-up=0", *pace)

    lengths = {name: request(f"{node.url}/sessions/{name}")["last_seq"] for name in wanted}
    wakes: dict[str, list[float]] = {name: [] for name in wanted}
    submits: dict[str, list[float]] = {name: [] for name in wanted}
    pages: dict[str, list[float]] = {name: [] for name in wanted}

    def timed(method: str, path: str) -> float:
        began = time.perf_counter()
        connection.request(method, path, b"x" * 256 if method == "POST" else None)
        answer = connection.getresponse()
        assert answer.read() and answer.status < 300
        return time.perf_counter() - began

    for turn in range(9):
        time.sleep(ASLEEP_AFTER)
        connection = HTTPConnection(node.url.removeprefix("http://"))
        for _ in range(5):
            timed("POST", "/sessions/holder/messages")
        for name in (list(wanted) * 2)[turn % 3 :][:3]:
            path = f"/sessions/{name}/messages"
            wakes[name].append(timed("POST", path))
            for step in range(20):
                cursor = (lengths[name] - 100) * (step * 9 + turn) // 180
                submits[name].append(timed("POST", path))
                pages[name].append(timed("GET", f"{path}?limit=100&cursor={cursor}"))
    for name, length in lengths.items():
        wake, submit, page = (statistics.median(t[name]) * 1e3 for t in (wakes, submits, pages))
        print(f"{name}, {length:,}: wake {wake:.2f} ms, submit {submit:.2f} ms, page {page:.2f} ms")


def rust_waiters(servers: Rig, count: int) -> None:
    print("with a Rust handler:")
    crowd(servers.node(program=IN_PROCESS), count // 100)


def webhook_waiters(servers: Rig, count: int) -> None:
    """Each caller takes two descriptors here, so their limit may allow fewer."""
    print("with a webhook:")
    start_webhook(servers)
    config = servers.scratch / "onelane.toml"
    config.write_text(f"""
        handlers.default = {{ url = "http://{HANDLER}", format = "json" }}
        handlers.slow = {{ url = "http://{HANDLER}/slow", concurrency = {count} }}
    """)
    room = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2 - 100
    crowd(servers.node(config=str(config)), min(count // 100, room))


def crowd(node: Server, count: int) -> None:
    """Each waiting caller has an attempt of its own running."""
    quick = partial(bench, node.url, "--connections=1", "--sessions=10", "--duration=5s", "--keep")
    alone = quick()
    many = [f"--connections={count}", f"--sessions={count}", "--warm-up=0", "--duration=5s"]
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(bench, node.url, "--handler=slow", "--keep", *many)

        def are_running() -> bool:
            time.sleep(0.5)
            reports = request(f"{node.url}/cluster/status")["reports"]
            return waiting.done() or reports["n0"]["running"] == count

        until(are_running)
        beside = quick()
        assert not waiting.done(), waiting.exception()
        assert waiting.result()["calls"] == count
    print(f"{count:,} waiting callers: {node.megabytes('VmHWM'):.0f} MB at most")
    for when, figures in [("alone", alone), ("beside them", beside)]:
        print(f"another caller {when}: p50 {figures['p50_ms']:.2f} ms, p99 {figures['p99_ms']:.2f}")


def main() -> None:
    parts = {
        part.__name__: part for part in (idle, sessions, history, rust_waiters, webhook_waiters)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=list(parts), help="all by default")
    parser.add_argument("--count", type=int, default=1_000_000, help="scales every part")
    options = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    for name in options.part or parts:
        with rig() as servers:
            parts[name](servers, options.count)


if __name__ == "__main__":
    main()
