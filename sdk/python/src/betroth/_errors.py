"""What can go wrong, sorted by what the caller may do next."""

from typing import ClassVar, Literal

ContextProblem = Literal["malformed", "expired", "finished", "unknown_cluster"]


class Error(Exception):
    """The base of every error of the SDK."""

    @property
    def reason(self) -> str:
        """The message, without the transaction that it is about."""
        return str(self.args[-1]) if self.args else ""


class _OutcomeError(Error):
    _summary: ClassVar[str]

    def __init__(self, tid: str, reason: str) -> None:
        super().__init__(tid, reason)
        self.tid = tid

    def __str__(self) -> str:
        subject = f"transaction {self.tid}" if self.tid else "the call"
        return f"{self._summary.format(subject)}: {self.reason}"


class AbortedError(_OutcomeError):
    """The transaction did not commit and never will. It is safe to run its work again."""

    _summary = "{} aborted"


class OutcomeUnknownError(_OutcomeError):
    """The transaction may have committed, in all its branches or in none.

    Do not run its work again until `Client.state` or the data says which. For a call on a queue
    outside any transaction, `tid` is empty.
    """

    _summary = "the outcome of {} is unknown"


class DamagedError(_OutcomeError):
    """Betroth did not commit the transaction, but a branch was ended behind its back.

    That branch's work may stand, so the data needs a look.
    """

    _summary = "{} is damaged"


class RefusedError(Error):
    """The request is wrong or not allowed. It will fail again until its cause is fixed."""


class FullError(RefusedError):
    """The volume, a queue's quota or a node's limit is used up. It may pass by itself."""


class DeniedError(RefusedError):
    """The token is missing, revoked or too weak, or no node's certificate is trusted."""


class ContextError(RefusedError):
    """A context started no subordinate."""

    def __init__(self, problem: ContextProblem, reason: str) -> None:
        super().__init__(problem, reason)
        self.problem = problem

    def __str__(self) -> str:
        return self.reason


class UnavailableError(Error):
    """No node, or no database, could serve the request in time. Try again."""


class QueueFullError(FullError):
    """The queue is at its quota, or the volume has no more room for messages."""


class RequestFailedError(Error):
    """Every attempt at a submitted request aborted."""


class LockError(Error):
    """A lock was not granted, or is lost."""


class LockBusyError(LockError):
    """It was not granted within the wait."""


class DeadlockError(LockError):
    """This wait was chosen to break a deadlock. Its owner still holds what it held."""


class LockLostError(LockError):
    """The session has ended, or the lock's parent was released. Others may hold it by now."""
