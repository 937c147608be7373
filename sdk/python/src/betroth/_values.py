"""The plain values that both forms of the SDK take and give."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from enum import Enum, StrEnum

from ._errors import RefusedError

Value = bool | int | float | str | bytes | None
Body = bytes | bytearray | memoryview | str


def as_bytes(body: Body) -> bytes:
    if not isinstance(body, Body):
        raise RefusedError(f"a body is bytes or text, and not a {type(body).__name__}")
    return body.encode() if isinstance(body, str) else bytes(body)


class State(StrEnum):
    """How a transaction stands."""

    ACTIVE = "active"
    PREPARING = "preparing"
    PREPARED = "prepared"
    """It has voted yes, and waits for its superior's decision."""
    COMMITTED = "committed"
    ABORTED = "aborted"
    UNKNOWN = "unknown"
    """It is older than the cluster's history, or may have committed without leaving a record."""


@dataclass(frozen=True)
class Committed:
    """A transaction that committed."""

    tid: str
    pending: tuple[str, ...] = ()
    """The XIDs of branches whose changes may not show yet. The cluster keeps at them."""
    damage: tuple[str, ...] = ()
    """Branches that someone else has ended the other way. Their data needs repair."""


@dataclass(frozen=True)
class Rows:
    """What a statement that a node ran gave."""

    columns: list[str]
    rows: list[tuple[Value, ...]]
    affected: int


@dataclass(frozen=True)
class Message:
    """A message to enqueue, where a bare body is not enough."""

    body: Body
    _: KW_ONLY
    headers: Mapping[str, str] = field(default_factory=dict)
    priority: int = 0
    """0 to 255. The highest goes first."""
    delay: float = 0.0
    """How many seconds after the enqueue it becomes ready."""
    reply_to: str | None = None
    correlation_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """A message, as a dequeue or a peek gives it."""

    id: int
    body: bytes
    headers: Mapping[str, str]
    priority: int
    reply_to: str | None
    correlation_id: str | None
    enqueued_at: datetime
    attempts: int
    """How many dequeues of it have been aborted."""
    dead_from: str | None
    """For a dead letter, the queue in which it used up its attempts."""


@dataclass(frozen=True)
class Request:
    """A call, as a service's handler gets it."""

    body: bytes
    caller: str
    """The name of the token that called, or "anonymous" where there are no tokens."""
    request_id: str | None
    """That of a submitted request. `None` for a direct call."""


class Vote(Enum):
    """A resource manager's answer to `prepare`."""

    YES = "yes"
    """The branch is durably prepared, and can commit whatever happens."""
    READ_ONLY = "read-only"
    """The branch changed nothing, and the store has let go of it. No other call follows."""
    NO = "no"
    """The branch cannot commit. `abort` follows."""


class Mode(StrEnum):
    """What the holder of a lock may do, and what it lets others do."""

    NL = "nl"
    """Null: no access, only a lock to convert later."""
    CR = "cr"
    """Concurrent read: others may write."""
    CW = "cw"
    """Concurrent write: others may write too."""
    PR = "pr"
    """Protected read: nobody writes."""
    PW = "pw"
    """Protected write: others may only read, unprotected."""
    EX = "ex"
    """Exclusive."""

    def compatible_with(self, other: "Mode") -> bool:
        """Whether two locks on one name may be held in these modes at once."""
        return other not in _KEEPS_OUT[self]

    def covers(self, other: "Mode") -> bool:
        """Whether converting to `other` is a step down, which never waits."""
        return _KEEPS_OUT[other] <= _KEEPS_OUT[self]


@dataclass(frozen=True, kw_only=True)
class Grant:
    """A lock that a transaction holds until it ends."""

    mode: Mode
    """It covers every mode that the transaction has asked for on this name."""
    token: int
    """The fencing token."""
    value: bytes | None
    """The name's value block. `None` if it is invalid."""


_KEEPS_OUT: dict[Mode, set[Mode]] = {
    Mode.NL: set(),
    Mode.CR: {Mode.EX},
    Mode.CW: {Mode.PR, Mode.PW, Mode.EX},
    Mode.PR: {Mode.CW, Mode.PW, Mode.EX},
    Mode.PW: {Mode.CW, Mode.PR, Mode.PW, Mode.EX},
    Mode.EX: {Mode.CR, Mode.CW, Mode.PR, Mode.PW, Mode.EX},
}
