"""A TCP forwarder in front of a node, which breaks one connection at a chosen point."""

import select
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from rig import Node


@dataclass(frozen=True)
class Fault:
    """Breaks the first connection whose request holds `marker`, after so many bytes."""

    marker: bytes
    request_bytes: int | None = None
    answer_bytes: int = 0
    # Runs just before, while the client is still waiting.
    action: Callable[[], None] = lambda: None


class Tap(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, node: Node, fault: Fault) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.node, self.fault, self.has_struck = node, fault, False
        self.url = f"http://127.0.0.1:{self.server_address[1]}"

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        host, port = self.node.server.address.split(":")
        with suppress(OSError), socket.create_connection((host, int(port))) as upstream:
            self.forward(request, upstream)

    def forward(self, client: socket.socket, upstream: socket.socket) -> None:
        left: dict[socket.socket, int | None] = {}
        while True:
            source = select.select([client, upstream], [], [])[0][0]
            sink = upstream if source is client else client
            data = source.recv(1 << 16)
            if not data:
                return
            if source is client and not (left or self.has_struck) and self.fault.marker in data:
                left = {client: self.fault.request_bytes, upstream: self.fault.answer_bytes}
            allowed = left.get(source)
            sink.sendall(data[:allowed])
            if allowed is not None:
                if len(data) > allowed:
                    self.fault.action()
                    self.has_struck = True
                    return
                left[source] = allowed - len(data)


@contextmanager
def tapped(node: Node, fault: Fault) -> Iterator[str]:
    """Gives a URL that leads to `node`. The fault must have struck by the end."""
    with Tap(node, fault) as tap:
        threading.Thread(target=tap.serve_forever, args=[0.02]).start()
        try:
            yield tap.url
        finally:
            tap.shutdown()
        assert tap.has_struck, f"no connection was broken by {fault}"
