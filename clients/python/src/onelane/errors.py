"""What the client raises. A local file that cannot be read or written raises `OSError`."""

from typing import ClassVar

from .models import Message, Receipt


class OnelaneError(Exception):
    """The base of all the others."""

    key: str | None = None
    """The idempotency key of the write that failed. Pass it as `key` to repeat that safely."""


class InvalidArgumentError(OnelaneError, ValueError):
    """An argument cannot be sent."""


class InvalidAnswerError(OnelaneError):
    """The answer is not what a onelane node sends."""


class UnreachableError(OnelaneError):
    """No connection was made, so nothing happened."""


class UnansweredError(OnelaneError):
    """The answer was lost, so a write may have been stored."""


class WaitTimeoutError(OnelaneError, TimeoutError):
    """The `timeout` of a wait or a stream has passed. The message goes on."""


class JobLostError(OnelaneError):
    """The cluster lost the job each time that it was submitted."""


class MessageFailedError(OnelaneError):
    """A reply or a result was asked for, but the message has failed or was cancelled."""

    def __init__(self, message: Message) -> None:
        super().__init__(message)
        self.message = message

    def __str__(self) -> str:
        message = self.message
        ending = "was cancelled" if message.status == "cancelled" else f"failed: {message.error}"
        return f"message {message.seq} of {message.session} {ending}"


class QueuedError(OnelaneError):
    """A relay has stored the write, and will send it on. Do not send it again."""

    def __init__(self, receipt: Receipt) -> None:
        super().__init__(receipt)
        self.receipt = receipt

    def __str__(self) -> str:
        return f"queued by the relay as {self.receipt.outbox_id}; the cluster does not have it yet"


class ProblemError(OnelaneError):
    """An error answer. Each code has a subclass, and a code that is newer than those has none."""

    by_code: ClassVar[dict[str, type["ProblemError"]]] = {}

    code: str = "http"
    """The stable name of this kind of error; `http` if something other than a node answered."""
    status: int = 0
    detail: str = ""
    node: str | None = None
    """The node that could not serve."""
    accepted: str | None = None
    """In a 503: `no`, or `unknown` if a write may have been stored."""
    id: str | None = None
    """The session or job that such a write would have created."""
    retry_after: float | None = None
    """For how many seconds the server asks to be left alone."""

    def __init_subclass__(cls, code: str | None = None) -> None:
        if code:
            cls.code = code
            cls.by_code[code] = cls

    def __str__(self) -> str:
        return f"{self.detail} ({self.code})"


class BadRequestError(ProblemError, code="bad_request"):
    """A body, a header or a query value is malformed."""


class UnknownHandlerError(ProblemError, code="unknown_handler"):
    """No handler has that name."""


class UnknownNodeError(ProblemError, code="unknown_node"):
    """No node has that name."""


class InvalidPathError(ProblemError, code="invalid_path"):
    """A workspace cannot have that path."""


class UnauthorizedError(ProblemError, code="unauthorized"):
    """The token is missing, wrong or expired."""


class ForbiddenError(ProblemError, code="forbidden"):
    """The request names a foreign host or origin."""


class ReadOnlyError(ProblemError, code="read_only"):
    """The token may only read."""


class OutOfScopeError(ProblemError, code="out_of_scope"):
    """The token does not reach that, whether or not it exists."""


class NotFoundError(ProblemError, code="not_found"):
    """There is no such session, message, job, file, timer or route."""


class MethodNotAllowedError(ProblemError, code="method_not_allowed"):
    """The route does not take that method."""


class RequestTimeoutError(ProblemError, code="request_timeout"):
    """The request's body stalled."""


class BusyError(ProblemError, code="busy"):
    """The session has unfinished messages."""


class NotFinishedError(ProblemError, code="not_finished"):
    """The message has no outcome yet."""


class AlreadyFinishedError(ProblemError, code="already_finished"):
    """The message has completed or failed."""


class NotRetryableError(ProblemError, code="not_retryable"):
    """Only a failed or cancelled message can be retried."""


class IdempotencyKeyReusedError(ProblemError, code="idempotency_key_reused"):
    """The key was used for another request."""


class ConflictError(ProblemError, code="conflict"):
    """That is not possible as things stand."""


class MovingError(ProblemError, code="moving"):
    """The session is being moved."""


class UpgradePendingError(ProblemError, code="upgrade_pending"):
    """Some node's release lacks the feature."""


class GoneError(ProblemError, code="gone"):
    """It was deleted or pruned, or has expired."""


class PreconditionFailedError(ProblemError, code="precondition_failed"):
    """The metadata or the file is not the version that was named."""


class TooLargeError(ProblemError, code="too_large"):
    """The request is over a limit."""


class UnsupportedMediaTypeError(ProblemError, code="unsupported_media_type"):
    """The node cannot read that type or encoding."""


class RangeNotSatisfiableError(ProblemError, code="range_not_satisfiable"):
    """The file is shorter than that."""


class MailboxFullError(ProblemError, code="mailbox_full"):
    """The session has too many unfinished messages."""


class OverloadedError(ProblemError, code="overloaded"):
    """The node is not keeping up."""


class InternalError(ProblemError, code="internal"):
    """The node could not read or write its store or a file."""


class OwnerUnavailableError(ProblemError, code="owner_unavailable"):
    """The session's owner cannot serve it now."""


class NotOwnerError(ProblemError, code="not_owner"):
    """The session has left the node that was asked."""


class HandlerUnavailableError(ProblemError, code="handler_unavailable"):
    """No node that has the handler can take the work."""


class UnhealthyError(ProblemError, code="unhealthy"):
    """The node refuses work."""


class DirectoryUnavailableError(ProblemError, code="directory_unavailable"):
    """The nodes cannot agree now, which new names and some keys need."""


class NotQueueableError(ProblemError, code="not_queueable"):
    """The cluster is out of reach, and the relay cannot keep this request."""


class UpstreamUnreachableError(ProblemError, code="upstream_unreachable"):
    """The relay cannot reach the cluster."""


class DiskFullError(ProblemError, code="disk_full"):
    """The node's disk is nearly full."""


class OutboxFullError(ProblemError, code="outbox_full"):
    """The relay's outbox is full."""
