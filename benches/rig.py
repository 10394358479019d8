"""What the benchmarks share: servers on loopback, with their data on the checkout's disk."""

import json
import os
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

TARGET = Path(__file__).resolve().parent.parent / "target"
ONELANE = os.environ.get("BINARY", str(TARGET / "release/onelane"))


def request(url: str, body: bytes | None = None, **headers: str) -> Any:
    """The JSON that a GET, or with a body a POST, is answered with."""
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    with urllib.request.urlopen(urllib.request.Request(url, body, named), timeout=60) as answer:
        return json.loads(answer.read() or "null")


def curl(urls: str, *flags: str) -> list[Any]:
    """The JSON answers from every URL that matches curl's pattern `urls`, asked 32 at a time."""
    with tempfile.TemporaryDirectory() as answers:
        each = ["--output", f"{answers}/#1-#2", "--parallel", "--parallel-max", "32"]
        subprocess.run(["curl", "--no-progress-meter", *each, *flags, urls], check=True)
        return [json.loads(answer.read_bytes()) for answer in Path(answers).iterdir()]


def until(probe: Callable[[], object], patience: float = 120, pause: float = 0.002) -> None:
    """Waits until `probe` is true. A failed request counts as false."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        try:
            if probe():
                return
        except OSError:
            pass
        time.sleep(pause)
    raise TimeoutError(f"gave up after {patience} s")


@dataclass
class Server:
    """A process that can be started again."""

    command: list[str]
    env: dict[str, str]
    url: str = ""
    process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        env = os.environ | self.env
        self.process = subprocess.Popen(self.command, env=env, stdout=subprocess.DEVNULL)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def terminate(self) -> None:
        assert self.process
        self.process.terminate()
        assert self.process.wait() == 0

    def await_health(self) -> None:
        until(lambda: request(f"{self.url}/health"))

    def proc(self, name: str) -> Path:
        assert self.process
        return Path(f"/proc/{self.process.pid}/{name}")

    def megabytes(self, field: str = "VmRSS") -> float:
        """Its resident memory or, with VmHWM, the most that it has had."""
        return int(self.proc("status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6

    def bytes_written(self) -> int:
        """What it has had written to the disk, in whole pages."""
        return int(self.proc("io").read_text().split("\nwrite_bytes:")[1].split()[0])

    def cpu_seconds(self) -> float:
        user, system = self.proc("stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


@dataclass
class Rig:
    scratch: Path
    servers: list[Server]
    binary: str

    def run(self, command: list[str], url: str = "", **env: str) -> Server:
        server = Server(command, env, url)
        self.servers.append(server)
        server.start()
        return server

    def node(self, number: int = 0, program: str = "", **settings: str) -> Server:
        """Starts a node, which joins node 0. `program` is one that embeds it."""
        address = f"127.0.0.1:{17500 + 2 * number}"
        settings = {
            "name": f"n{number}",
            "data": str(self.scratch / f"n{number}"),
            "http": address,
            "peer": f"127.0.0.1:{17501 + 2 * number}",
            "seed": "127.0.0.1:17501" if number else "",
            "log": "error",
        } | settings
        env = {f"ONELANE_{key.upper()}": value for key, value in settings.items()}
        command = [program] if program else [self.binary, "serve"]
        node = self.run(command, f"http://{address}", **env)
        node.await_health()
        return node

    def cluster(self, count: int = 3, /, **settings: str) -> list[Server]:
        """Starts three or five nodes, and waits until each votes and has its followers."""
        nodes = [self.node(number, **settings) for number in range(count)]

        def is_formed() -> bool:
            rows = request(f"{nodes[0].url}/cluster/nodes")["nodes"]
            voters = [row for row in rows if row["directory"] in ("leader", "voter")]
            return [len(row["followers"]) for row in voters] == [2] * count

        until(is_formed)
        return nodes


@contextmanager
def rig(binary: str = ONELANE) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(dir=TARGET) as scratch:
        made = Rig(Path(scratch), [], binary)
        try:
            yield made
        finally:
            for server in made.servers:
                server.kill()


def bench(url: str, *flags: str) -> dict[str, Any]:
    """The figures of `onelane bench`."""
    command = [ONELANE, "bench", "--json", "--url", url, *flags]
    figures: dict[str, Any] = json.loads(subprocess.check_output(command))
    return figures
