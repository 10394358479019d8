"""Runs the scenarios' requests through the Python client. It takes `sync` or `async`."""

import asyncio
import dataclasses
import json
import sys
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any

import onelane
from onelane import errors

IS_ASYNC = {"sync": False, "async": True}[sys.argv[1]]
RENAMED = {"limit": "page_size", "in": "after", "text": "body"}
LISTS = ("sessions", "messages", "jobs", "files", "changes")
OF_A_MESSAGE = ("message", "wait", "follow", "result", "cancel", "retry")
KINDS: dict[type, str] = {
    errors.UnreachableError: "unreachable",
    errors.UnansweredError: "unanswered",
    errors.InvalidArgumentError: "invalid",
}


def plain(value: Any) -> Any:
    """It reads the typed fields, and not `raw`."""
    if isinstance(value, datetime):
        return value.isoformat()
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.name != "raw"}


def say(**line: Any) -> None:
    print(json.dumps(line, default=plain), flush=True)


async def settled(value: Any) -> Any:
    return await value if IS_ASYNC else value


async def each(items: Any) -> AsyncIterator[Any]:
    if IS_ASYNC:
        async for item in items:
            yield item
    else:
        for item in items:
            yield item


async def perform(client: Any, op: str, given: dict[str, Any]) -> Any:
    if "base64" in given:
        given["body"] = b64decode(given.pop("base64"))
    if op in LISTS:
        return [item async for item in each(getattr(client, op)(**given))]
    if op in OF_A_MESSAGE:
        message = await settled((client.job if "job" in given else client.message)(**given))
        if op == "message":
            return message
        given = {"message": message}
    if op == "follow":
        async for event in each(client.follow(**given)):
            id = event.question and event.question.id
            say(item={"event": event.kind, "attempt": event.attempt, "text": event.text, "id": id})
        op = "wait"
    value = await settled(getattr(client, op)(**given))
    if isinstance(value, bytes):
        return b64encode(value).decode() if op == "result" else value.decode()
    return value


def describe(error: errors.OnelaneError) -> dict[str, Any]:
    if isinstance(error, errors.ProblemError):
        kind = {"kind": "problem", "code": type(error).code, "status": error.status}
        return {**kind, "detail": error.detail}
    return {"kind": KINDS.get(type(error), "other"), "detail": str(error)}


async def main() -> None:
    client = None
    for line in sys.stdin.buffer:
        given = {RENAMED.get(name, name): value for name, value in json.loads(line).items()}
        op = given.pop("op")
        try:
            if op == "connect":
                client = (onelane.AsyncClient if IS_ASYNC else onelane.Client)(**given)
            say(ok=None if op == "connect" else await perform(client, op, given))
        except errors.OnelaneError as error:
            say(error=describe(error))


asyncio.run(main())
