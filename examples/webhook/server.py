"""A webhook that checks each request's signature and numbers a session's turns.

It stores nothing: the node sends the session's state with each message, and saves the new state
together with the result. A repeated attempt therefore gets the same answer.
"""

import argparse
import json
import os
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import ClassVar, TypedDict

from standardwebhooks import Webhook, WebhookVerificationError

# The body is read before its signature can be checked, so anyone can make the server hold this.
MAX_REQUEST = 1 << 20


class State(TypedDict):
    turns: int


class Turn(TypedDict):
    """The fields of the node's request that this webhook uses."""

    body: str | None
    state: State | None


class Answer(TypedDict):
    result: str
    state: State


def answer(text: str, state: State | None) -> Answer:
    turns = state["turns"] + 1 if state else 1
    return {"result": f"turn {turns}: {text.upper()}", "state": {"turns": turns}}


class Handler(BaseHTTPRequestHandler):
    """Every refusal is a 4xx, which fails the message at once. A 5xx would ask for a retry."""

    verifier: ClassVar[Webhook]
    timeout = 30

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal():
            return self.reply(HTTPStatus.LENGTH_REQUIRED, {"error": "send a Content-Length"})
        if int(length) > MAX_REQUEST:
            return self.reply(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, {"error": "over 1 MiB"})
        request = self.rfile.read(int(length))
        try:
            turn: Turn = self.verifier.verify(request, dict(self.headers))
        except WebhookVerificationError as error:
            return self.reply(HTTPStatus.UNAUTHORIZED, {"error": str(error)})
        if turn["body"] is None:
            return self.reply(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, {"error": "send UTF-8 text"})
        return self.reply(HTTPStatus.OK, answer(turn["body"], turn["state"]))

    def reply(self, status: HTTPStatus, document: object) -> None:
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9000, help="0 takes a free one")
    port = parser.parse_args().port
    secret = os.environ.get("WEBHOOK_SECRET")
    if not secret:
        parser.error("set a secret: export WEBHOOK_SECRET=whsec_$(openssl rand -base64 32)")
    Handler.verifier = Webhook(secret)
    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        print(f"serving http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
