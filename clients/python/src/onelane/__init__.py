"""A client for onelane clusters.

client = onelane.Client("http://127.0.0.1:7400")
for piece in client.stream(client.send("demo", "hello")):
    print(piece.text, end="")
"""

from . import errors, models, webhooks
from ._client import AsyncClient, Client
from ._flavours import AsyncListing, Listing

__all__ = ["AsyncClient", "AsyncListing", "Client", "Listing", "errors", "models", "webhooks"]
