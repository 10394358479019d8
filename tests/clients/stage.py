"""What a scenario is given, and the list of all scenarios."""

import secrets
from collections.abc import Callable
from typing import Any

from driver import Driver
from rig import TOKEN, Cluster, expect, get


class Stage:
    def __init__(self, cluster: Cluster, client: Driver) -> None:
        self.cluster, self.client = cluster, client
        self.north, self.east, self.west = cluster.nodes
        # No other scenario's names begin with this.
        self.name = f"s{secrets.token_hex(6)}"
        self.directory = cluster.site.directory / self.name
        self.directory.mkdir()
        self.connect()

    def connect(self, first: str | None = None, token: str = TOKEN) -> None:
        """Makes a client that starts with north, or with `first` in its place."""
        urls = [first or self.north.server.url, self.east.server.url, self.west.server.url]
        self.client("connect", urls=urls, token=token, patience=60)

    def send(self, text: str, **options: Any) -> dict[str, Any]:
        """Sends to the scenario's own session, and returns the arguments that name the message."""
        accepted = self.client("send", **{"session": self.name, "text": text, **options})
        return {"session": accepted["session"], "seq": accepted["seq"]}

    def finish(self, text: str, **options: Any) -> Any:
        return self.client("wait", **self.send(text, **options))

    def refused(self, name: str, op: str, /, **given: Any) -> None:
        expect(f"the error of {op} {given}", self.client.refusal(op, **given).name, name)

    def gate(self) -> str:
        """A line of shell that waits for `open_gate`."""
        return f"until [ -e '{self.directory}/gate' ]; do sleep 0.02; done"

    def open_gate(self) -> None:
        (self.directory / "gate").touch()

    def history(self, message: dict[str, Any]) -> list[tuple[str, int, str | None]]:
        """A message's events as the cluster has them, read without the client."""
        path = f"/sessions/{message['session']}/events?seq={message['seq']}"
        events = self.east.call(get(path)).events
        return summary([{"event": event["event"], **event["data"]} for event in events])


def summary(items: list[Any]) -> list[tuple[str, int, str | None]]:
    return [
        (item["event"], item["attempt"], item["text"] if item["event"] == "output" else None)
        for item in items
    ]


def output(items: list[Any], attempt: int = 1) -> str:
    return "".join(text or "" for _, number, text in summary(items) if number == attempt)


def column(rows: list[Any], field: str) -> list[Any]:
    return [row.get(field) for row in rows]


def expect_fields(actual: dict[str, Any], **wanted: object) -> None:
    expect(f"the fields of {actual}", {name: actual.get(name) for name in wanted}, wanted)


Scenario = Callable[[Stage], None]
SCENARIOS: list[Scenario] = []


def scenario(run: Scenario) -> Scenario:
    SCENARIOS.append(run)
    return run
