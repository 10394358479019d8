"""Handlers as ASGI apps.

@webhook(secret=os.environ["WEBHOOK_SECRET"])
async def app(attempt: Attempt) -> Reply:
    turns = (attempt.state or 0) + 1
    return Reply(f"turn {turns}: {attempt.text}", state=turns)
"""

from ._apps import App, streaming_webhook, webhook
from ._turns import Attempt, CancelTimer, Effect, Fail, Reply, Retry, Send, SetTimer

__all__ = [
    "App",
    "Attempt",
    "CancelTimer",
    "Effect",
    "Fail",
    "Reply",
    "Retry",
    "Send",
    "SetTimer",
    "streaming_webhook",
    "webhook",
]
