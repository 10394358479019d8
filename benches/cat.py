#!/usr/bin/env python3
"""A message to `cat`, one at a time, beside an echo message plus starting `cat` directly."""

import statistics
import subprocess
import time
from typing import Any

from rig import bench, rig

ROUNDS = 3


def message(**settings: Any) -> float:
    """The median, in milliseconds."""
    with rig() as servers:
        flags = ["--connections=1", "--sessions=1", "--duration=2s"]
        return float(bench(servers.node(**settings).url, *flags)["p50_ms"])


def directly() -> float:
    times = []
    for _ in range(500):
        began = time.monotonic()
        subprocess.run(["cat"], input=bytes(256), capture_output=True, check=True)
        times.append(time.monotonic() - began)
    return 1000 * statistics.median(times)


def cat(sandbox: bool) -> float:
    with rig() as files:
        config = files.scratch / "onelane.toml"
        config.write_text(f"exec = ['cat']\nsandbox = {str(sandbox).lower()}\n")
        return message(config=str(config))


if __name__ == "__main__":
    rounds = [(message(), directly(), cat(False), cat(True)) for _ in range(ROUNDS)]
    echo, start, plain, sandboxed = map(statistics.median, zip(*rounds, strict=True))
    print(f"an echo message {echo:.2f} ms; starting cat {start:.2f} ms")
    for name, took in [("cat", plain), ("cat in the sandbox", sandboxed)]:
        print(f"a message to {name}: {took:.2f} ms, {took / (echo + start):.1f} times their sum")
