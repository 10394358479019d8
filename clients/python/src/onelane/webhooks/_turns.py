"""What a handler is given, and what it answers."""

from base64 import b64decode
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import unquote

from .._decode import loads
from .._values import Body, Duration, dumps, given, letter, schedule, seconds

KEEP: Any = object()


class Fail(Exception):
    """Raise it to fail the message at once. Its text goes into the message's `error`."""


class Retry(Exception):
    """Raise it to ask for another attempt, no sooner than `after`."""

    def __init__(self, text: str = "", *, after: timedelta | float | None = None) -> None:
        super().__init__(text)
        self.after = None if after is None else seconds(after)


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One run of a handler on a message."""

    session: str
    name: str | None
    seq: int
    attempt: int
    epoch: int
    attributes: dict[str, str]
    content_type: str
    body: bytes
    state: Any = None
    """What the last reply has set. It is `None` in a new session, and in a streaming webhook."""
    traceparent: str | None = None

    @property
    def text(self) -> str:
        """The body. The message fails if that is not UTF-8."""
        try:
            return self.body.decode()
        except UnicodeDecodeError:
            raise Fail("the message is not UTF-8 text") from None

    def json(self) -> Any:
        """The body, parsed. The message fails if that is not JSON."""
        try:
            return loads(self.text)
        except ValueError as error:
            raise Fail(f"the message is not JSON: {error}") from None


@dataclass(frozen=True)
class Send:
    """Sends a message to a session's id or name. With `reply`, its outcome comes back as one."""

    to: str
    body: Body = ""
    _: KW_ONLY
    handler: str | None = None
    reply: bool = False
    content_type: str | None = None
    attributes: Mapping[str, str] | None = None


@dataclass(frozen=True)
class SetTimer:
    """Sets a timer of this session, with exactly one of `after`, `at`, `every` and `cron`."""

    name: str
    body: Body = ""
    _: KW_ONLY
    after: Duration | None = None
    at: datetime | str | None = None
    every: Duration | None = None
    cron: str | None = None
    timezone: str | None = None
    content_type: str | None = None
    attributes: Mapping[str, str] | None = None


@dataclass(frozen=True)
class CancelTimer:
    name: str


Effect = Send | SetTimer | CancelTimer


@dataclass(frozen=True)
class Reply:
    """A success. The result, the state and the effects are stored in one commit."""

    result: Any = None
    """Text, or any other value as JSON."""
    _: KW_ONLY
    state: Any = KEEP
    """Any JSON value. Without one, the state stays as it is."""
    effects: Sequence[Effect] = ()


def describe(effect: Effect) -> dict[str, Any]:
    if isinstance(effect, CancelTimer):
        return {"cancel_timer": effect.name}
    message = letter(effect.body, effect.content_type, effect.attributes)
    if isinstance(effect, Send):
        return given(send=effect.to, handler=effect.handler, reply=effect.reply) | message
    when = schedule(effect.after, effect.at, effect.every, effect.cron, effect.timezone)
    return {"timer": effect.name} | when | message


def encode(reply: Reply) -> bytes:
    answer = {"result": reply.result, "effects": [describe(effect) for effect in reply.effects]}
    return dumps(answer if reply.state is KEEP else {**answer, "state": reply.state})


def is_envelope(headers: Mapping[str, str], body: bytes) -> bool:
    """Whether it is in the JSON format. A caller's own JSON does not name its own message."""
    if headers.get("content-type") != "application/json":
        return False
    try:
        turn = loads(body.decode())
        return all(str(turn[name]) == headers[f"onelane-{name}"] for name in ("session", "seq"))
    except (KeyError, RecursionError, TypeError, ValueError):
        return False


def from_raw(headers: Mapping[str, str], body: bytes) -> Attempt:
    if is_envelope(headers, body):
        raise Fail('the request is in the JSON format; a streaming webhook needs format = "raw"')
    prefix, name = "onelane-attr-", headers.get("onelane-session-name")
    try:
        return Attempt(
            session=headers["onelane-session"],
            name=None if name is None else unquote(name),
            seq=int(headers["onelane-seq"]),
            attempt=int(headers["onelane-attempt"]),
            epoch=int(headers["onelane-epoch"]),
            attributes={n[len(prefix) :]: v for n, v in headers.items() if n.startswith(prefix)},
            content_type=headers.get("content-type", "application/octet-stream"),
            body=body,
            traceparent=headers.get("traceparent"),
        )
    except (KeyError, ValueError) as error:
        raise Fail(f"the request lacks a node's headers: {error}") from None


def from_json(headers: Mapping[str, str], body: bytes) -> Attempt:
    try:
        turn = loads(body.decode())
        text, names = turn["body"], ["session", "name", "seq", "attempt", "epoch", "attributes"]
        attempt = Attempt(
            **{name: turn[name] for name in [*names, "content_type", "state"]},
            body=b64decode(turn["body_base64"]) if text is None else text.encode(),
            traceparent=headers.get("traceparent"),
        )
        # In the raw format, the body is a caller's, who could have made it look like this.
        if attempt.session == headers["onelane-session"]:
            return attempt
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise Fail('the request is not in the JSON format; give the handler format = "json"')
