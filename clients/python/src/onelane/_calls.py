"""Requests that can be made more than once, and what their answers mean. Nothing here does IO."""

import re
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from email.utils import mktime_tz, parsedate_tz
from typing import Any
from urllib.parse import quote

import httpx

from ._decode import document_of
from ._sources import Held, Source
from ._values import dumps, given, require, utf8
from .errors import InvalidAnswerError, InvalidArgumentError, ProblemError
from .models import Message, Session

SessionRef = str | Session
"""A session, its id or its name."""

HEADER_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
UNFIT_FOR_HEADER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]|\A[ \t]|[ \t]\Z")


def escape(text: str) -> str:
    return quote(utf8(text, repr(text)), safe="")


def route(*parts: str | int) -> str:
    """A path with each of `parts` as one segment, whatever it holds."""
    segments = [escape(str(part)) for part in parts]
    if not all(segments) or not all(isinstance(part, str | int) for part in parts):
        raise InvalidArgumentError(f"a name, an id or a path is empty, or not text: {parts}")
    # httpx would take these for steps in the path.
    return "".join("/" + {".": "%2E", "..": "%2E%2E"}.get(each, each) for each in segments)


def session_path(session: SessionRef, *rest: str | int) -> str:
    return route("sessions", session.id if isinstance(session, Session) else session, *rest)


def job_path(job: str | Message, *rest: str) -> str:
    return route("jobs", job.session if isinstance(job, Message) else job, *rest)


def require_message(message: Message) -> None:
    require(message, Message, "a message is what send, message or submit_job returned")


def message_path(message: Message, *rest: str) -> str:
    require_message(message)
    if message.id:
        return job_path(message.id, *rest)
    return session_path(message.session, "messages", message.seq, *rest)


def header(name: str, value: str) -> tuple[bytes, bytes]:
    if not HEADER_NAME.fullmatch(name):
        raise InvalidArgumentError(f"{name!r} cannot be a header: use letters, digits, - and _")
    if not isinstance(value, str) or UNFIT_FOR_HEADER.search(value):
        raise InvalidArgumentError(
            f"{name} must be text with no control character, and no space at either end"
        )
    return name.encode(), utf8(value, name)


@dataclass(frozen=True)
class Call:
    method: str
    path: str
    query: Mapping[str, object] = field(default_factory=dict)
    headers: Mapping[str, str | None] = field(default_factory=dict)
    body: Source | None = None
    key: str | None = None
    # Whether it does no harm to have arrived twice.
    repeatable: bool = True
    # For how many seconds the node is asked to hold it open.
    wait: float = 0

    def request(self, base: str) -> dict[str, Any]:
        query = given(**self.query, wait=f"{self.wait * 1000:.0f}ms" if self.wait else None)
        words = {n: str(v).lower() if isinstance(v, bool) else str(v) for n, v in query.items()}
        search = "&".join(f"{name}={escape(word)}" for name, word in words.items())
        headers = {**self.headers, "idempotency-key": self.key}
        if self.body and self.body.length is not None:
            headers["content-length"] = str(self.body.length)
        return {
            "method": self.method,
            "url": f"{base}{self.path}{'?' if search else ''}{search}",
            "headers": [header(name, value) for name, value in given(**headers).items()],
        }

    def with_json(self, value: Any) -> "Call":
        headers = {**self.headers, "content-type": "application/json"}
        return replace(self, headers=headers, body=Held(dumps(value)))


def get(path: str, wait: float = 0, **query: object) -> Call:
    return Call("GET", path, query, wait=wait)


def write(method: str, path: str, key: str | None = None, **rest: Any) -> Call:
    """A call with an idempotency key, which is a random one unless `key` is given."""
    if key == "":
        raise InvalidArgumentError("an idempotency key cannot be empty")
    return Call(method, path, key=key or secrets.token_hex(16), **rest)


def retry_after(text: str) -> float | None:
    if re.fullmatch(r"[0-9]{1,9}", text):
        return float(text)
    try:
        date = parsedate_tz(text)
        return max(0.0, mktime_tz(date) - time.time()) if date else None
    except (ValueError, OverflowError):
        return None


def problem_of(answer: httpx.Response) -> ProblemError:
    try:
        document = document_of(answer)
    except (InvalidAnswerError, httpx.ResponseNotRead):
        document = None
    fields = document if isinstance(document, dict) else {}
    texts = {name: value for name, value in fields.items() if isinstance(value, str)}
    if "code" not in texts or "detail" not in texts:
        status = f"{answer.status_code} {answer.reason_phrase}".strip()
        texts = {"code": "http", "detail": f"The server answered {status}. Is it a onelane node?"}
    error = ProblemError.by_code.get(texts["code"], ProblemError)(texts["detail"])
    error.status, error.code, error.detail = answer.status_code, texts["code"], texts["detail"]
    error.node, error.accepted, error.id = map(texts.get, ["node", "accepted", "id"])
    error.retry_after = retry_after(answer.headers.get("retry-after", ""))
    return error
