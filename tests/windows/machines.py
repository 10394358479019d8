"""A Wine prefix of the run's own, and nodes of both systems."""

import json
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote
from uuid import uuid4

from cluster import Cluster, Node
from processes import ENVIRONMENT, Site, open_site
from web import Request, submit

Handlers = Mapping[str, Mapping[str, object]]

BOOT = ["wine wineboot --init", "wineserver --wait", "wineserver --persistent", "wine cmd /c exit"]
DURABLE = {"workspace": "durable"}
# A kill, or a lease that lapses on a busy machine, can cost a message an attempt.
FAILOVER = DURABLE | {"on_owner_loss": "failover", "max_attempts": 100, "retry_backoff": "50ms"}


def on_windows(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


def write_config(path: Path, handlers: Handlers) -> Path:
    lines = []
    for name, settings in handlers.items():
        lines.append(f"[handlers.{name}]")
        lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    path.write_text("\n".join(lines))
    return path


@dataclass
class Machines:
    site: Site
    linux: Path
    # A script that runs onelane.exe.
    windows: Path
    built: Path

    @property
    def pause(self) -> Path:
        """While this exists, the handler `count` does its work but does not exit."""
        return self.site.directory / "pause"

    def program(self, name: str) -> str:
        return on_windows(self.built / name)

    def handlers(self, binary: Path) -> Handlers:
        """Both systems have these, and they do the same on each, but for the shell's language."""
        script = (
            "cat >> log; echo >> log; printf %d $(wc -l < log); while [ -e $0 ]; do sleep 0.1; done"
        )
        count = ["sh", "-c", script, str(self.pause)]
        shell, stay = ["sh"], ["true"]
        if binary == self.windows:
            probe = self.program("probe.exe")
            count = [probe, "count", on_windows(self.pause)]
            shell, stay = [probe, "shell"], [probe, "stay"]
        return {
            "count": {"exec": count, **FAILOVER},
            "leased": {"exec": stay, **FAILOVER},
            "local": {"exec": shell},
            "durable": {"exec": shell, **DURABLE},
        }

    def cluster(self, *names: str) -> Cluster:
        cluster = Cluster(self.site)
        cluster.nodes = [cluster.node(name) for name in names]
        return cluster

    def start(
        self, cluster: Cluster, node: Node, binary: Path, more: Handlers | None = None
    ) -> None:
        path = self.site.directory / f"{node.name}.toml"
        cluster.config = write_config(path, {**self.handlers(binary), **(more or {})})
        if node.binary == self.windows:
            # Wine's server can keep the UDP socket of a killed process for good.
            node.peer = self.site.free_address()
        cluster.start(node, binary)

    def mixed(self) -> Cluster:
        """Two Windows nodes, one for each engine, and then a Linux node."""
        cluster = self.cluster("north", "east", "west")
        for node, binary in zip(cluster.nodes, [self.windows] * 2 + [self.linux], strict=True):
            self.start(cluster, node, binary)
        cluster.settle()
        return cluster


def send(session: str, text: str) -> Request:
    return submit(f"/sessions/{quote(session, safe='')}/messages", text.encode(), uuid4().hex)


def say(node: Node, session: str, text: str) -> Any:
    """The result of a message that must complete."""
    message = node.finish(send(session, text))
    assert message["status"] == "completed", message
    return message["result"]


def wine(*arguments: str) -> str:
    """The output of one of Wine's own programs."""
    done = subprocess.run(["wine", *arguments], env=ENVIRONMENT, capture_output=True, timeout=120)
    return done.stdout.decode(errors="replace")


@contextmanager
def wine_prefix() -> Iterator[None]:
    with TemporaryDirectory(prefix="onelane-wine-", ignore_cleanup_errors=True) as prefix:
        # Without the overrides, a new prefix offers to download Mono and Gecko.
        own = {"WINEPREFIX": prefix, "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="}
        ENVIRONMENT.update(own)
        # Services inherit what this starts with.
        bare = {name: value for name, value in ENVIRONMENT.items() if "ONELANE_" not in name}
        # A new prefix boots twice, and must shut down in between to have one service manager.
        for command in BOOT:
            subprocess.run(command.split(), env=bare, stdout=DEVNULL, stderr=DEVNULL, check=True)
        try:
            yield
        finally:
            subprocess.run(["wineserver", "--kill"], env=ENVIRONMENT, check=False)


@contextmanager
def open_machines(linux: Path, built: Path) -> Iterator[Machines]:
    system = Path(ENVIRONMENT["WINEPREFIX"], "drive_c/windows/system32")
    if not (system / "bcryptprimitives.dll").exists():
        shutil.copy(built / "bcryptprimitives.dll", system)
    with open_site(linux, linux) as site:
        windows = site.directory / "onelane-on-wine"
        windows.write_text(f"#!/bin/sh\nexec wine '{built}/onelane.exe' \"$@\"\n")
        windows.chmod(0o755)
        yield Machines(site, linux, windows, built)
