#!/usr/bin/env python3
"""A move of a 1 GB workspace, and a follower that catches up on one, beside a plain copy.

Meanwhile another caller sends one message at a time to a session of the same owner. It needs what
compare.py builds.
"""

import json
import os
import socket
import statistics
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

from compare import HANDLER, start_webhook
from rig import Rig, Server, request, rig, until

SIZE = 1_000_000_000
CONFIG = f"""
[handlers.default]
exec = ['true']
[handlers.durable]
exec = ['true']
workspace = 'durable'
[handlers.quick]
url = 'http://{HANDLER}'
format = 'json'
"""


def timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def plain_copy(source: Path) -> None:
    """Over TCP, into a file that is synced."""
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as threads:

        def send() -> None:
            with socket.create_connection(server.getsockname()) as out, source.open("rb") as file:
                out.sendfile(file)

        sent, buffer = threads.submit(send), memoryview(bytearray(1 << 20))
        with server.accept()[0] as arriving, source.with_name("copy").open("wb") as copy:
            while count := arriving.recv_into(buffer):
                copy.write(buffer[:count])
            copy.flush()
            os.fsync(copy.fileno())
        sent.result()


def p99_during(node: Server, work: Future[float]) -> float:
    """In milliseconds."""
    connection, waits = HTTPConnection(node.url.removeprefix("http://")), []

    def call() -> None:
        connection.request("POST", "/sessions/other/messages?handler=quick&wait=30s", b"x")
        assert json.load(connection.getresponse())["status"] == "completed"

    while not work.done():
        waits.append(timed(call))
        time.sleep(0.002)
    return 1000 * statistics.quantiles(waits, n=100)[98]


def report(name: str, node: Server, work: Callable[[], object]) -> None:
    with ThreadPoolExecutor() as threads:
        before = p99_during(node, threads.submit(timed, lambda: time.sleep(3)))
        took = threads.submit(timed, work)
        during = p99_during(node, took)
    rate = SIZE / took.result() / 1e6
    print(f"{name}: {rate:.0f} MB/s; another's p99 goes from {before:.1f} to {during:.1f} ms")


def fill(node: Server, handler: str, source: Path) -> str:
    url = f"{node.url}/sessions/{handler}"
    request(f"{url}/messages?handler={handler}&wait=60s", b"")
    workspace = Path(node.env["ONELANE_DATA"]) / "workspaces" / request(url)["id"]
    os.link(source, workspace / "data")
    assert request(f"{url}/messages?wait=60s", b"")["status"] == "completed"
    os.sync()
    return url


def measure(servers: Rig) -> None:
    source, config = servers.scratch / "data", servers.scratch / "onelane.toml"
    with source.open("wb") as file:
        for _ in range(1000):
            file.write(os.urandom(SIZE // 1000))
    os.sync()
    print(f"plain copy: {SIZE / timed(lambda: plain_copy(source)) / 1e6:.0f} MB/s")
    config.write_text(CONFIG)
    start_webhook(servers)
    owner, _, follower = servers.cluster(config=str(config))
    local = fill(owner, "default", source)
    report("move", owner, lambda: request(f"{local}/move", b'{"to": "n1"}'))

    follower.kill()
    durable = fill(owner, "durable", source)

    def catch_up() -> None:
        follower.start()
        until(lambda: request(durable)["copies"] == 3, pause=0.05)

    report("catching up", owner, catch_up)


if __name__ == "__main__":
    with rig() as started:
        measure(started)
