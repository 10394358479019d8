"""The ASGI side of a webhook."""

import inspect
import math
from base64 import b64decode
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, MutableMapping
from contextlib import suppress
from typing import Any

import anyio
import anyio.to_thread
from standardwebhooks import Webhook, WebhookVerificationError

from .._values import utf8
from ..errors import InvalidArgumentError
from ._turns import Attempt, Fail, Reply, Retry, encode, from_json, from_raw

Event = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Event]]
Emit = Callable[[Event], Awaitable[None]]
Handler = Callable[[Attempt], Awaitable[Reply | str] | Reply | str]
StreamingHandler = Callable[[Attempt], AsyncIterable[str | bytes] | Iterable[str | bytes]]

# Twice a node's default `max_message`, since JSON makes a message longer.
MAX_REQUEST = 64 << 20
TEXT = "text/plain; charset=utf-8"


class Answer:
    """Its head is held back until there is something to say, so that it can still be an error."""

    def __init__(self, emit: Emit) -> None:
        self.emit, self.has_begun, self.has_ended = emit, False, False

    async def write(
        self, data: bytes, content_type: str, *, more: bool, status: int = 200, **headers: str
    ) -> None:
        if not self.has_begun:
            self.has_begun = True
            named = {"content_type": content_type, **headers}
            head = [(n.replace("_", "-").encode(), value.encode()) for n, value in named.items()]
            await self.emit({"type": "http.response.start", "status": status, "headers": head})
        self.has_ended = not more
        await self.emit({"type": "http.response.body", "body": data, "more_body": more})

    async def refuse(self, status: int, text: object, **headers: str) -> None:
        data = str(text).encode(errors="replace")
        await self.write(data, TEXT, more=False, status=status, **headers)


def verifier_of(secret: str) -> Webhook:
    encoded = secret.strip().removeprefix("whsec_").rstrip("=")
    with suppress(ValueError):
        if key := b64decode(encoded + "=" * (-len(encoded) % 4), validate=True):
            return Webhook(key)
    raise InvalidArgumentError("the secret must be a base64 key, with or without whsec_ in front")


class App:
    """An ASGI app. Serve it by itself, or give it a route in another."""

    def __init__(
        self,
        respond: Callable[[dict[str, str], bytes, Answer], Awaitable[None]],
        secret: str | None,
        max_request: int,
    ) -> None:
        self._respond, self._max_request = respond, max_request
        self._verifier = None if secret is None else verifier_of(secret)

    async def __call__(self, scope: Event, receive: Receive, send: Emit) -> None:
        if scope["type"] == "lifespan":
            for stage in "startup", "shutdown":
                await receive()
                await send({"type": f"lifespan.{stage}.complete"})
        elif scope["type"] == "http":
            await self._serve(scope, receive, Answer(send))
        else:
            await send({"type": "websocket.close"})

    async def _serve(self, scope: Event, receive: Receive, answer: Answer) -> None:
        if scope["method"] != "POST":
            return await answer.refuse(405, "a webhook takes only POST", allow="POST")
        body, more = bytearray(), True
        while more:
            event = await receive()
            if event["type"] == "http.disconnect":
                return None
            body += event.get("body", b"")
            more = event.get("more_body", False)
            if len(body) > self._max_request:
                return await answer.refuse(413, f"the request is over {self._max_request} bytes")
        headers = {
            name.decode("latin-1").lower(): value.decode(errors="replace")
            for name, value in scope["headers"]
        }
        if self._verifier:
            try:
                self._verifier.verify(bytes(body), headers, json_parse=False)
            except WebhookVerificationError as error:
                return await answer.refuse(401, f"the signature does not hold: {error}")
        try:
            await while_connected(self._respond(headers, bytes(body), answer), receive, answer)
        except (Fail, Retry) as error:
            # After the first output, a broken connection is the only way to tell the node.
            if answer.has_begun:
                raise
            if isinstance(error, Fail):
                return await answer.refuse(422, error)
            await answer.refuse(503, error, retry_after=str(math.ceil(error.after or 0)))


async def while_connected(work: Awaitable[None], receive: Receive, answer: Answer) -> None:
    """Cancels `work` if the node hangs up, as it does on a cancel or a timeout."""
    failure = None

    async def watch() -> None:
        while (await receive())["type"] != "http.disconnect":
            await anyio.sleep(0.1)
        if not answer.has_ended:
            tasks.cancel_scope.cancel()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(watch)
        try:
            await work
        except Exception as error:
            # Raised in here, it would come out wrapped in a group.
            failure = error
        tasks.cancel_scope.cancel()
    if failure:
        raise failure


def webhook(*, secret: str | None, max_request: int = MAX_REQUEST) -> Callable[[Handler], App]:
    """Makes an app of a function that returns a `Reply` or text. It needs `format = "json"`.

    `secret` is what the node's `secret_env` holds, or `None` to take unsigned requests. A function
    that is not `async` runs in a thread.
    """

    def decorate(handler: Handler) -> App:
        async def respond(headers: dict[str, str], body: bytes, answer: Answer) -> None:
            attempt = from_json(headers, body)
            if inspect.iscoroutinefunction(handler):
                reply: Any = handler(attempt)
            else:
                reply = await anyio.to_thread.run_sync(handler, attempt)
            if inspect.isawaitable(reply):
                reply = await reply
            if inspect.isasyncgen(reply) or inspect.isgenerator(reply):
                raise Fail("a handler that yields its output needs @streaming_webhook")
            try:
                data = encode(reply if isinstance(reply, Reply) else Reply(reply))
            except InvalidArgumentError as error:
                raise Fail(f"the handler's reply cannot be sent: {error}") from error
            await answer.write(data, "application/json", more=False)

        return App(respond, secret, max_request)

    return decorate


def streaming_webhook(
    *, secret: str | None, content_type: str = TEXT, max_request: int = MAX_REQUEST
) -> Callable[[StreamingHandler], App]:
    """Makes an app of a generator, whose text or bytes are the live output and the result.

    It needs `format = "raw"`, the default, which has neither state nor effects.
    """

    def decorate(handler: StreamingHandler) -> App:
        async def respond(headers: dict[str, str], body: bytes, answer: Answer) -> None:
            async def write(piece: str | bytes) -> None:
                if data := utf8(piece, "the output") if isinstance(piece, str) else piece:
                    await answer.write(data, content_type, more=True, x_accel_buffering="no")

            pieces: Any = handler(from_raw(headers, body))
            if inspect.iscoroutine(pieces):
                pieces.close()
            if not isinstance(pieces, AsyncIterable | Iterable):
                raise Fail("a streaming handler must yield its output; to return it, use @webhook")
            try:
                if isinstance(pieces, AsyncIterable):
                    async for piece in pieces:
                        await write(piece)
                else:
                    rest, end = iter(pieces), object()
                    while (piece := await anyio.to_thread.run_sync(next, rest, end)) is not end:
                        await write(piece)
            finally:
                if inspect.isasyncgen(pieces):
                    with anyio.CancelScope(shield=True):
                        await pieces.aclose()
                elif inspect.isgenerator(pieces):
                    pieces.close()
            await answer.write(b"", content_type, more=False)

        return App(respond, secret, max_request)

    return decorate
