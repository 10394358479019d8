"""Decides whether, where and when a request is made again. Nothing here does IO."""

import math
import random
import time
from collections.abc import Callable, Iterator

from ._calls import Call
from ._values import seconds
from .errors import (
    OnelaneError,
    ProblemError,
    UnansweredError,
    UnreachableError,
    WaitTimeoutError,
)

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 3.0


def may_pass(error: OnelaneError) -> bool:
    """Whether the same request might succeed later."""
    if isinstance(error, ProblemError):
        return error.status in (429, 502, 503, 504)
    return isinstance(error, UnreachableError | UnansweredError)


def is_doubtful(error: OnelaneError) -> bool:
    """Whether the request might have taken effect all the same."""
    if isinstance(error, ProblemError):
        return error.status >= 500 and error.accepted != "no"
    return isinstance(error, UnansweredError)


def asked_pause(error: OnelaneError | None) -> float:
    return error.retry_after or 0 if isinstance(error, ProblemError) else 0


class Backoff:
    """Pauses that double up to a cap, with jitter."""

    def __init__(self) -> None:
        self.longest = FIRST_PAUSE

    def pause(self) -> float:
        pause = self.longest * random.uniform(0.5, 1)
        self.longest = min(LONGEST_PAUSE, self.longest * 2)
        return pause


class Deadline:
    """The caller's own bound on a wait, if any."""

    def __init__(self, timeout: float | None) -> None:
        self.timeout = timeout
        self.at = time.monotonic() + (math.inf if timeout is None else seconds(timeout))

    def left(self) -> float:
        return max(0.0, self.at - time.monotonic())

    def check(self, cause: OnelaneError | None = None) -> None:
        if not self.left():
            raise WaitTimeoutError(f"the timeout of {self.timeout} s has passed") from cause


class Tries:
    """The rounds that one call makes of the nodes. The first round has them all."""

    def __init__(
        self,
        call: Call,
        nodes: list[int],
        patience: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.call, self.clock, self.backoff = call, clock, Backoff()
        self.not_before = dict.fromkeys(nodes, -math.inf)
        self.give_up_at = clock() + patience
        # The most telling error: one that leaves doubt, or else one from a node that answered.
        self.worst: OnelaneError | None = None

    @property
    def in_doubt(self) -> bool:
        return self.worst is not None and is_doubtful(self.worst)

    def round(self) -> Iterator[int]:
        return (node for node, at in list(self.not_before.items()) if at <= self.clock())

    def failed(self, node: int, error: OnelaneError) -> None:
        """Raises unless the call may be made again."""
        if not may_pass(error):
            raise error
        errors = [error, self.worst or error]
        self.worst = max(errors, key=lambda e: (is_doubtful(e), isinstance(e, ProblemError)))
        is_spent = self.call.body is not None and self.call.body.is_spent
        if is_spent or (self.in_doubt and not self.call.repeatable):
            raise self.worst
        self.not_before[node] = self.clock() + asked_pause(error)

    def pause(self) -> float:
        """How long to wait before the next round. Raises if there is to be none."""
        assert self.worst
        now, soonest = self.clock(), min(self.not_before.values())
        if max(now, soonest) >= self.give_up_at:
            raise self.worst
        return max(soonest - now, min(self.backoff.pause(), self.give_up_at - now))
