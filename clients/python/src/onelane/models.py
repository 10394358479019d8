"""What the client returns. The fields are those of the HTTP API, and times are aware datetimes."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

T = TypeVar("T")

Status = Literal["pending", "processing", "completed", "failed", "cancelled"]
OnBusy = Literal["queue", "reject", "interrupt", "steer", "collect"]
Permission = Literal["read", "send", "files", "manage"]


@dataclass(frozen=True, kw_only=True)
class Model:
    raw: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """The object as it came, with any fields that are newer than this client."""


@dataclass(frozen=True, kw_only=True)
class Checkpoint(Model):
    seq: int
    files: int
    bytes: int


@dataclass(frozen=True, kw_only=True)
class ForkedFrom(Model):
    session: str
    seq: int


@dataclass(frozen=True, kw_only=True)
class Session(Model):
    id: str
    name: str | None
    title: str | None
    metadata: Any
    owner: str
    epoch: int
    handler: str
    on_owner_loss: Literal["wait", "failover"]
    pending: int
    last_seq: int
    copies: int
    workspace: Literal["local", "durable"] = "local"
    checkpoint: Checkpoint | None
    forked_from: ForkedFrom | None
    workspace_lost: bool
    name_taken: bool = False
    created_at: datetime
    updated_at: datetime
    stale: bool = False
    """Whether this comes from a copy, because the owner cannot answer."""


@dataclass(frozen=True)
class Metadata:
    """The caller's own document of a session."""

    value: Any
    etag: str


@dataclass(frozen=True, kw_only=True)
class Callback(Model):
    name: str
    status: Literal["pending", "delivered", "dead"]
    attempts: int
    error: str | None


@dataclass(frozen=True, kw_only=True)
class Message(Model):
    """A message or a job, as it stood when it was read."""

    id: str | None
    """Only a job has one."""
    session: str
    seq: int
    owner: str
    status: Status
    position: int | None
    attempts: int
    progress: str | None
    attributes: dict[str, str]
    body: str | None
    """Only text of up to 64 KiB. The client's `body` gets any."""
    body_base64: str | None
    body_size: int
    body_content_type: str
    result: str | None
    """Only text of up to 64 KiB. The client's `result` gets any."""
    result_base64: str | None
    result_size: int | None
    result_content_type: str | None
    error: str | None
    error_code: str | None
    last_error: str | None
    retry_at: datetime | None
    retry_of: int | None
    cancelling: bool = False
    merged_into: int | None
    callback: Callback | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    stale: bool = False

    @property
    def finished(self) -> bool:
        return self.finished_at is not None or self.status in ("completed", "failed", "cancelled")


@dataclass(frozen=True, kw_only=True)
class Choice(Model):
    id: str
    label: str
    kind: str


@dataclass(frozen=True, kw_only=True)
class Question(Model):
    id: str
    seq: int
    text: str
    detail: str | None
    options: list[Choice]
    asked_at: datetime


@dataclass(frozen=True, kw_only=True)
class Event(Model):
    """Something that happened in a session. `raw` has the fields that are its kind's own."""

    id: int
    kind: str
    """Such as `started`, `output` or `completed`. Pass over those that you do not know."""
    seq: int
    attempt: int
    epoch: int
    at: datetime
    text: str = ""
    """Of an output, a progress, a thought or a question; with U+FFFD for what is not UTF-8."""
    data: bytes = field(default=b"", repr=False)
    """The same, exactly."""
    error: str | None = None
    question: Question | None = None


@dataclass(frozen=True)
class Piece:
    """A part of a reply."""

    text: str
    attempt: int
    restarted: bool = False
    """A new attempt has begun, so drop the text so far. Such a piece has none of its own."""


@dataclass(frozen=True, kw_only=True)
class File(Model):
    path: str
    size: int
    modified_at: datetime
    etag: str | None = None
    """Only `upload` gives one."""


@dataclass(frozen=True, kw_only=True)
class Change(Model):
    path: str
    change: Literal["added", "modified", "removed"]
    size: int


@dataclass(frozen=True, kw_only=True)
class Timer(Model):
    name: str
    after: str | None = field(metadata={"wire": "in"})
    at: datetime | None
    every: str | None
    cron: str | None
    timezone: str | None
    next_at: datetime
    last_seq: int | None
    missed: int
    body: str | None
    body_base64: str | None
    body_size: int
    content_type: str
    attributes: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class PendingDelivery(Model):
    """The first send or callback of a queue of `count`."""

    to: str | None
    callback: str | None
    seq: int
    since: datetime
    count: int
    attempts: int
    error: str | None
    retry_at: datetime | None


@dataclass(frozen=True, kw_only=True)
class DeadDelivery(Model):
    to: str | None
    callback: str | None
    seq: int
    at: datetime
    error: str


@dataclass(frozen=True, kw_only=True)
class Deliveries(Model):
    count: int
    pending: list[PendingDelivery]
    dead: list[DeadDelivery]
    stale: bool = False


@dataclass(frozen=True, kw_only=True)
class Token(Model):
    token: str = field(repr=False)
    expires_at: datetime


@dataclass(frozen=True, kw_only=True)
class Receipt(Model):
    """A relay's word that it holds a write."""

    outbox_id: str
    idempotency_key: str
    reason: str | None


@dataclass(frozen=True, kw_only=True)
class NodeReach(Model):
    name: str
    reachable: bool
    job_count: int | None


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next: str | None
    """The cursor of the next page, if there may be one."""
    nodes: list[NodeReach]
    """In a list of the whole cluster, which nodes answered."""


@dataclass(frozen=True, kw_only=True)
class Node(Model):
    name: str
    status: Literal["up", "draining", "down"]
    last_seen: datetime | None
    address: str | None
    http: str | None
    handlers: list[str]
    version: str | None
    level: int | None
    optimised: bool | None
    generation: int | None
    directory: str | None
    followers: list[str]
    drained: bool = False
    trouble: str | None
    zone: str | None
    zone_trouble: str | None


@dataclass(frozen=True, kw_only=True)
class NodeReport(Model):
    sessions: int
    jobs: int
    pending: int
    running: int
    oldest_wait_seconds: float
    short_of_copies: int
    sees: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class MembershipChange(Model):
    at: datetime
    node: str
    status: str


@dataclass(frozen=True, kw_only=True)
class Takeover(Model):
    node: str
    heir: str
    heirs: list[str]
    obstacle: str | None


@dataclass(frozen=True, kw_only=True)
class ClusterStatus(Model):
    node: str
    now: datetime
    level: int
    nodes: list[Node]
    reports: dict[str, NodeReport]
    changes: list[MembershipChange]
    takeovers: list[Takeover]
    rebalancing: bool
    lent: dict[str, int]
    failover_obstacles: list[str]
    stop_obstacles: dict[str, list[str]]


@dataclass(frozen=True, kw_only=True)
class Drain(Model):
    name: str
    draining: bool
    drained: bool
    remaining: int
    obstacle: str | None


@dataclass(frozen=True, kw_only=True)
class StopSafety(Model):
    name: str
    safe: bool
    obstacles: list[str]
    may_pass: bool


@dataclass(frozen=True, kw_only=True)
class Share(Model):
    name: str
    sessions: int
    planned: int


@dataclass(frozen=True, kw_only=True)
class Shipment(Model):
    source: str = field(metadata={"wire": "from"})
    to: str
    handler: str
    sessions: int


@dataclass(frozen=True, kw_only=True)
class Rebalance(Model):
    running: bool
    pinned: bool
    remaining: int
    nodes: list[Share]
    moves: list[Shipment]


@dataclass(frozen=True, kw_only=True)
class Verification(Model):
    node: str
    running: bool
    finished_at: datetime | None
    bytes: int
    damage: list[str]
    repairs: bool
