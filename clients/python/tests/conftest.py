"""The tests with real nodes take the binary from ONELANE_BINARY."""

import asyncio
import inspect
import os
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

# The nodes get the environment as it is when `rig` is imported.
os.environ["WEBHOOK_SECRET"] = "whsec_" + "c2VjcmV0" * 4

import onelane
import rig
from scripted import Script


class Awaited:
    """An `AsyncClient` whose calls are each run to their end, so that one test fits both."""

    def __init__(self, *arguments, **options):
        self.client = onelane.AsyncClient(*arguments, **options)
        self.loop = asyncio.new_event_loop()

    def __getattr__(self, name):
        def call(*arguments, **options):
            value = getattr(self.client, name)(*arguments, **options)
            if inspect.iscoroutine(value):
                return self.loop.run_until_complete(value)
            return self.each(aiter(value))

        return call

    def each(self, items):
        while (item := self.loop.run_until_complete(anext(items, None))) is not None:
            yield item

    def close(self):
        self.aclose()
        self.loop.run_until_complete(self.loop.shutdown_asyncgens())
        self.loop.close()


@pytest.fixture(params=[onelane.Client, Awaited], ids=["sync", "async"])
def connect(request):
    with ExitStack() as stack:
        yield lambda *given, **more: stack.enter_context(closing(request.param(*given, **more)))


@pytest.fixture
def serve():
    """Starts a server that gives these answers in turn."""
    with ExitStack() as stack:
        yield lambda *answers: stack.enter_context(Script(answers))


@pytest.fixture(scope="session")
def open_cluster():
    binary = Path(os.environ["ONELANE_BINARY"]).resolve()
    return lambda more: rig.open_cluster(binary, binary.parent / "examples/scripted_agent", more)
