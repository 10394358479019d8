"""The harness's end of the protocol in README.md."""

import json
import re
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rig import DEADLINE_SECONDS


class Refused(Exception):
    """The client has raised an error."""

    def __init__(self, op: str, error: dict[str, Any]) -> None:
        super().__init__(f"{op}: {error}")
        self.status = error.get("status")
        self.name: str = error["code"] if error["kind"] == "problem" else error["kind"]


def unexpected(item: Any) -> None:
    raise AssertionError(f"the driver gave an item where none was due: {item}")


class Driver:
    def __init__(self, command: list[str]) -> None:
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __call__(
        self, op: str, on_item: Callable[[Any], None] = unexpected, /, **given: Any
    ) -> Any:
        """Makes one request, and returns its `ok`."""
        assert self.process.stdin and self.process.stdout
        request = json.dumps({"op": op, **given}, ensure_ascii=False)
        self.process.stdin.write(request.encode() + b"\n")
        self.process.stdin.flush()
        watchdog = threading.Timer(DEADLINE_SECONDS, self.process.kill)
        watchdog.start()
        try:
            for line in self.process.stdout:
                match json.loads(line):
                    case {"item": item}:
                        on_item(item)
                    case {"ok": value}:
                        return value
                    case {"error": error}:
                        raise Refused(op, error)
                    case other:
                        raise AssertionError(f"{op}: the driver said {other}")
        finally:
            watchdog.cancel()
        raise AssertionError(f"the driver died, or took over {DEADLINE_SECONDS} s, on {request}")

    def refusal(
        self, op: str, on_item: Callable[[Any], None] = unexpected, /, **given: Any
    ) -> Refused:
        """Makes a request that must fail."""
        try:
            value = self(op, on_item, **given)
        except Refused as refused:
            return refused
        raise AssertionError(f"{op} {given}: wanted an error, got {value}")

    def peak_memory(self) -> int:
        """The most bytes that it has had in memory."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) << 10

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()
