"""Turns a node's JSON into the models, whatever newer fields and words it has."""

import dataclasses
import json
import re
from datetime import datetime
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import httpx

from .errors import InvalidAnswerError

T = TypeVar("T")

MAX_DEPTH = 100
TOKENS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[\[\]{}]')


def loads(text: str) -> Any:
    """Parses JSON. A node stores any metadata, and none may make a whole list unreadable, so a
    number or a nesting that is beyond Python comes as a string of its JSON."""
    try:
        return json.loads(text, parse_int=whole_number)
    except RecursionError:
        return json.loads(quote_deep_parts(text), parse_int=whole_number)


def whole_number(digits: str) -> int | str:
    try:
        return int(digits)
    except ValueError:
        return digits


def quote_deep_parts(text: str) -> str:
    parts, depth, start = [], 0, 0
    for token in TOKENS.finditer(text):
        if token[0] in "[{":
            depth += 1
            if depth == MAX_DEPTH:
                parts.append(text[start : token.start()])
                start = token.start()
        elif token[0] in "]}":
            if depth == MAX_DEPTH:
                parts.append(json.dumps(text[start : token.end()]))
                start = token.end()
            depth -= 1
    return "".join([*parts, text[start:]])


@cache
def layout(model: Any) -> list[tuple[str, str, Any, bool]]:
    """Each field's name, its name in JSON, its type, and whether it has a default."""
    hints = get_type_hints(model)
    return [
        (
            field.name,
            field.metadata.get("wire", field.name),
            hints[field.name],
            field.default is not dataclasses.MISSING,
        )
        for field in dataclasses.fields(model)
        if field.name != "raw"
    ]


def convert(kind: Any, value: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        [inner] = [argument for argument in arguments if argument is not NoneType]
        return None if value is None else convert(inner, value)
    if origin is list:
        return [convert(arguments[0], item) for item in convert(list, value)]
    if origin is dict:
        return {name: convert(arguments[1], item) for name, item in convert(dict, value).items()}
    if origin is Literal:
        return convert(str, value)
    if kind is datetime:
        return datetime.fromisoformat(convert(str, value).replace("Z", "+00:00"))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return build(kind, convert(dict, value))
    if kind is Any or isinstance(value, (int, float) if kind is float else kind):
        return value
    raise ValueError(f"expected {kind.__name__}, not {type(value).__name__}")


def build(model: Any, document: dict[str, Any]) -> Any:
    fields = {}
    for name, wire, kind, has_default in layout(model):
        if wire in document or not has_default:
            try:
                fields[name] = convert(kind, document.get(wire))
            except ValueError as error:
                raise ValueError(f"{wire}: {error}") from None
    return model(**fields, raw=document)


def invalid(cause: object) -> InvalidAnswerError:
    return InvalidAnswerError(f"the answer is not what a onelane node sends: {cause}")


def decode(kind: type[T], value: Any) -> T:
    try:
        decoded: T = convert(kind, value)
    except ValueError as error:
        raise invalid(error) from None
    return decoded


def document_of(answer: httpx.Response) -> Any:
    try:
        return loads(answer.content.decode())
    except ValueError as error:
        raise invalid(error) from None


def read(kind: type[T], answer: httpx.Response, field: str | None = None) -> T:
    """The answer's body, or one field of it."""
    document = document_of(answer)
    return decode(kind, decode(dict, document).get(field) if field else document)
