"""Reads server-sent events, wherever their bytes are cut. Nothing here does IO."""

from base64 import b64decode
from dataclasses import replace

from ._decode import decode, invalid, loads
from .models import Event

# An attempt's whole output is at most 1 GiB, and may come as one event.
MAX_EVENT = 2 << 30


def event_of(fields: dict[bytes, list[bytes]]) -> Event:
    try:
        id, kind = int(fields[b"id"][-1]), fields[b"event"][-1].decode()
        raw = decode(dict, loads(b"\n".join(fields[b"data"]).decode()))
        text = raw["text"] if isinstance(raw.get("text"), str) else ""
        data = b64decode(raw["base64"]) if "base64" in raw else text.encode(errors="replace")
    except (KeyError, TypeError, ValueError) as error:
        raise invalid(f"an event cannot be read: {error!r}") from None
    # Only these mean the same in every kind of event, also in those still to come.
    shared = {name: raw.get(name) for name in ("seq", "attempt", "epoch", "at")}
    own = {
        "text": data.decode(errors="replace"),
        "data": data,
        "error": raw["error"] if isinstance(raw.get("error"), str) else None,
        "question": {**raw, "asked_at": raw.get("at")} if kind == "question" else None,
    }
    return replace(decode(Event, {"id": id, "kind": kind, **shared, **own}), raw=raw)


class Parser:
    def __init__(self) -> None:
        self.line = bytearray()
        self.fields: dict[bytes, list[bytes]] = {}

    def push(self, chunk: bytes) -> list[Event]:
        """The events that `chunk` completes."""
        events = []
        *ends, rest = chunk.split(b"\n")
        for end in ends:
            line = bytes(self.line + end).removesuffix(b"\r")
            self.line.clear()
            name, _, value = line.partition(b":")
            if name:
                self.fields.setdefault(name, []).append(value.removeprefix(b" "))
            elif not line:
                if b"data" in self.fields:
                    events.append(event_of(self.fields))
                self.fields = {}
        self.line += rest
        if len(self.line) > MAX_EVENT:
            raise invalid("an event has no end")
        return events
