#!/usr/bin/env python3
"""Keeps three nodes busy while data expires and two of them are killed and restarted.

It fails if anything acknowledged is lost, repeated or reordered, or if memory, descriptors or disk
are still growing in the last quarter. It needs what `compare.py` builds.
"""

import argparse
import itertools
import json
import random
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from http.client import HTTPException
from threading import Event
from typing import Any
from urllib.error import HTTPError

from compare import HANDLER, start_webhook
from rig import Server, request, rig

CONFIG = """
job_ttl = "20s"
idempotency_ttl = "90s"
shutdown_grace = "1s"
""" + "".join(
    f"""
[handlers.{name}]
url = "http://{HANDLER}"
format = "json"
max_attempts = 100
retry_backoff = "10ms"
{rest}
"""
    for name, rest in [
        ("default", "keep_messages = 200"),
        ("failover", "keep_messages = 200\non_owner_loss = 'failover'"),
        ("brief", "idle_expiry = '60s'"),
    ]
)
BODY = json.dumps(random.Random(0).randbytes(127).hex()).encode()
# The last quarter's peak may be this much above the peak of the two before.
TOLERANCE = 1.15


@dataclass
class Soak:
    nodes: list[Server]
    over: Event

    def insist(self, path: str, key: str | None = None) -> Any:
        """Repeats a read or a keyed write, through any node, until it is answered."""
        deadline = time.monotonic() + 50
        while time.monotonic() < deadline:
            url = random.choice(self.nodes).url + path
            try:
                return request(url, BODY, idempotency_key=key) if key else request(url)
            except HTTPError as error:
                if error.code != 503:
                    raise AssertionError(f"{path}: {error.read()!r}") from error
            except (OSError, HTTPException):
                pass
            time.sleep(0.05)
        raise TimeoutError(path)

    def expect(self, message: dict[str, Any], count: int) -> None:
        """The counter in the state shows that every message before it ran once, and in order."""
        while not message["finished_at"]:
            path = f"/sessions/{message['session']}/messages/{message['seq']}?wait=5s"
            message = self.insist(path)
        assert (message["seq"], message["result"]) == (count, str(count)), message

    def turns(self) -> Iterator[int]:
        return itertools.takewhile(lambda _: not self.over.is_set(), itertools.count())

    def converse(self, name: str, handler: str) -> int:
        count = 0
        for _ in self.turns():
            for _ in range(random.randint(1, 5)):
                count += 1
                message = self.insist(f"/sessions/{name}/messages?handler={handler}", str(count))
                assert message["seq"] == count, message
            self.expect(message, count)
            time.sleep(0.05)
        return count

    def leave_behind(self, name: str) -> int:
        """Makes sessions and jobs that then expire."""
        count = 0
        for turn in self.turns():
            for path in [
                f"/sessions/{name}-{turn}/messages?handler=brief&wait=5s",
                "/jobs?wait=5s",
            ]:
                self.expect(self.insist(path, f"{name}-{turn}"), 1)
                count += 1
            time.sleep(0.05)
        return count

    def disturb(self) -> int:
        """The first node is spared, since a restart would hide a leak."""
        restarts = 0
        while not self.over.wait(random.uniform(10, 20)):
            node = random.choice(self.nodes[1:])
            assert node.process and node.process.poll() is None, "a node has exited by itself"
            random.choice([node.process.kill, node.process.kill, node.process.terminate])()
            node.process.wait()
            time.sleep(random.choice([0, 1, 5]))
            node.start()
            restarts += 1
        return restarts

    def sample(self) -> tuple[float, float, float]:
        data = [node.env["ONELANE_DATA"] for node in self.nodes]
        # Files come and go while it counts, so it may complain.
        usage = subprocess.run(["du", "-sk", *data], capture_output=True, text=True, check=False)
        disk = sum(int(line.split()[0]) for line in usage.stdout.splitlines()) * 1024 / 1e6
        return self.nodes[0].megabytes(), len(list(self.nodes[0].proc("fd").iterdir())), disk


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    quarter = parser.parse_args().minutes * 15
    with rig() as servers, ThreadPoolExecutor(32) as threads:
        start_webhook(servers)
        (servers.scratch / "onelane.toml").write_text(CONFIG)
        soak = Soak(servers.cluster(config=str(servers.scratch / "onelane.toml")), Event())
        work: list[Callable[[], int]] = [soak.disturb]
        work += [partial(soak.converse, f"s{n}", ["default", "failover"][n % 2]) for n in range(24)]
        work += [partial(soak.leave_behind, f"brief{n}") for n in range(4)]
        running, peaks = [threads.submit(each) for each in work], []
        try:
            for number in range(1, 5):
                end, samples = time.monotonic() + quarter, []
                while time.monotonic() < end:
                    for failed in wait(running, 2, FIRST_EXCEPTION).done:
                        failed.result()
                    samples.append(soak.sample())
                peaks.append([max(column) for column in zip(*samples, strict=True)])
                memory, descriptors, disk = peaks[-1]
                line = f"{memory:.0f} MB resident, {descriptors} descriptors, {disk:.0f} MB on disk"
                print(f"peaks of quarter {number}: {line}", flush=True)
        finally:
            soak.over.set()
        restarts, *counts = [each.result() for each in running]
    print(f"{sum(counts):,} messages and jobs each ran once, in order, across {restarts} restarts")
    for name, (_, *before, last) in zip(
        ["memory", "descriptors", "disk"], zip(*peaks, strict=True), strict=True
    ):
        assert last <= TOLERANCE * max(before), f"{name} has not levelled off"


if __name__ == "__main__":
    main()
