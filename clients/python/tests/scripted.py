"""Servers on loopback: one that stands in for a node and misbehaves to order, and one for ASGI."""

import json
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import uvicorn

AT = "2026-01-05T09:30:00.151Z"
MESSAGE = {
    **{"session": "s", "seq": 1, "owner": "a", "status": "pending", "attempts": 0},
    **{"attributes": {}, "body_size": 2, "body_content_type": "text/plain", "created_at": AT},
}
FILE = {"path": "f", "size": 1, "modified_at": AT}
HANG_UP = b""
# Sends the answer before it, and then nothing until the client goes.
STALL = b"<stall>"


def answer(status, body=b"", length=None, **headers):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    headers = {"content_length": len(body) if length is None else length, **headers}
    lines = [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    return (
        "\r\n".join([f"HTTP/1.1 {status} X", "connection: close", *lines, "", ""]).encode() + body
    )


def problem(status, code, retry_after=0, **fields):
    return answer(status, {"code": code, "detail": "why", **fields}, retry_after=retry_after)


def event(id, kind, attempt=1, **fields):
    data = json.dumps({"seq": 1, "attempt": attempt, "epoch": 1, "at": AT, **fields})
    return f"id: {id}\nevent: {kind}\ndata: {data}\n\n".encode()


def stream(*events):
    return answer(200, b"".join(events), length=1 << 30, content_type="text/event-stream")


class Handler(BaseHTTPRequestHandler):
    def serve(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        while "transfer-encoding" in self.headers and (size := self.rfile.readline().strip()):
            body += self.rfile.read(int(size, 16) + 2)[:-2]
            if size == b"0":
                break
        requests, answers = self.server.requests, self.server.answers
        requests.append(SimpleNamespace(path=self.path, headers=self.headers, body=body))
        reply = answers[min(len(requests), len(answers)) - 1]
        self.wfile.write(reply.removesuffix(STALL))
        if reply.endswith(STALL):
            self.rfile.read()

    do_GET = do_POST = do_PUT = do_DELETE = serve


class Script(ThreadingHTTPServer):
    """It repeats its last answer."""

    def __init__(self, answers):
        super().__init__(("127.0.0.1", 0), Handler)
        self.answers, self.requests = answers, []
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.005]).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def sent(self, header):
        return [request.headers.get(header) for request in self.requests]


@contextmanager
def reserved_port():
    """A socket that refuses connections, and its URL."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved, f"http://127.0.0.1:{reserved.getsockname()[1]}"


@contextmanager
def serving(app, reserved):
    reserved.listen()
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="on", ws="none"))
    thread = threading.Thread(target=server.run, args=[[reserved]])
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()
