"""Writes Python's values as the API takes them."""

import inspect
import json
import math
from base64 import b64encode
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from .errors import InvalidArgumentError

Duration = timedelta | float | str
"""A number is seconds, and text is such as `10m`."""
Body = str | bytes | Mapping[str, Any] | list[Any]
"""Text, bytes, or else JSON."""


def require(value: object, kind: type, rule: str) -> None:
    """The error leaves the value out, since it may be a secret."""
    if not isinstance(value, kind):
        hint = "; is an await missing?" if inspect.isawaitable(value) else ""
        raise InvalidArgumentError(f"{rule}, not this {type(value).__name__}{hint}")


def utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise InvalidArgumentError(f"{what} has half a surrogate pair at {error.start}") from None


def dumps(value: Any) -> bytes:
    def plain(other: object) -> object:
        if isinstance(other, Mapping):
            return dict(other)
        raise TypeError(f"it holds a {type(other).__name__}")

    try:
        options: dict[str, Any] = {"allow_nan": False, "separators": (",", ":"), "default": plain}
        # Half a surrogate pair becomes its JSON escape.
        return json.dumps(value, ensure_ascii=False, **options).encode(errors="backslashreplace")
    except (TypeError, ValueError) as error:
        raise InvalidArgumentError(f"the value cannot be written as JSON: {error}") from None


def encode_body(body: Body) -> tuple[bytes, str]:
    """Its bytes, and its media type."""
    if isinstance(body, str):
        return utf8(body, "the body"), "text/plain; charset=utf-8"
    if isinstance(body, bytes | bytearray | memoryview):
        return bytes(body), "application/octet-stream"
    return dumps(body), "application/json"


def seconds(duration: timedelta | float) -> float:
    number = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not 0 <= number < math.inf:
        raise InvalidArgumentError(f"a duration must be finite and not negative, unlike {duration}")
    return number


def span(duration: Duration | None) -> str | None:
    if duration is None or isinstance(duration, str):
        return duration
    return f"{math.ceil(round(seconds(duration) * 1000, 3))}ms"


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def letter(
    body: Body, content_type: str | None, attributes: Mapping[str, str] | None
) -> dict[str, Any]:
    """The fields of a message that a timer or a send holds."""
    fields = given(content_type=content_type, attributes=attributes)
    if isinstance(body, bytes | bytearray | memoryview):
        return {"body_base64": b64encode(body).decode(), **fields}
    return {"body": body, **fields}


def schedule(
    after: Duration | None,
    at: datetime | str | None,
    every: Duration | None,
    cron: str | None,
    timezone: str | None,
) -> dict[str, Any]:
    if isinstance(at, datetime):
        if at.utcoffset() is None:
            raise InvalidArgumentError(f"at={at} needs a time zone")
        at = at.isoformat()
    fields = given(**{"in": span(after)}, at=at, every=span(every), cron=cron)
    if len(fields) != 1:
        raise InvalidArgumentError("a timer takes exactly one of after, at, every and cron")
    return fields | given(timezone=timezone)
