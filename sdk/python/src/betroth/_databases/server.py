"""A branch on one of the application's connections, on any kind of server."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .wire import Wire


@dataclass(frozen=True)
class Identity:
    """Where a connection leads, and as whom."""

    database: str
    server: str
    role: str
    lock_timeout: float | None
    """How long the session lets a statement wait for a lock, if not for ever."""


class BranchError(Exception):
    """A branch was not prepared, committed or rolled back as asked."""


class RolledBackError(BranchError):
    """The branch is rolled back."""


class LostError(BranchError):
    """The server may or may not have done as asked."""


class TamperedError(BranchError):
    """Someone else ended the branch, and any of its work may have the wrong outcome."""


def ended() -> TamperedError:
    return TamperedError(
        "the application ended the transaction itself, with a COMMIT, a ROLLBACK or a reset of the "
        "enlisted connection, so some of its work there may have committed; check the data, and "
        "leave ending the transaction to Betroth"
    )


class Server(ABC):
    """From `begin` on, a call that fails leaves the connection in no transaction, or closed.

    `identify` and `begin` raise the wire's errors or `RefusedError`, and the rest `BranchError`.
    """

    wire: Wire

    @abstractmethod
    async def identify(self, deadline: float) -> Identity: ...

    @abstractmethod
    async def begin(self, deadline: float, xid: str, read_only: bool, limit: float | None) -> None:
        """`limit` bounds each wait for a lock, since no database sees a deadlock that spans two."""

    @abstractmethod
    async def prepare(self, deadline: float, xid: str, identity: Identity) -> int | None:
        """Gives the server's id for the branch, or none if it is known to have written nothing."""

    @abstractmethod
    async def confirm_read_only(self, deadline: float, xid: str) -> None:
        """Checks that the branch is open and sound and has written nothing, and leaves it open."""

    @abstractmethod
    async def commit(self, deadline: float, xid: str) -> None:
        """Commits an unprepared branch, durably."""

    @abstractmethod
    async def roll_back(self, deadline: float, xid: str) -> None:
        """Rolls back an unprepared branch."""

    @abstractmethod
    async def finish(self, deadline: float, xid: str, commit: bool, local_id: int | None) -> None:
        """Commits or rolls back a prepared branch. After `LostError` it is the cluster's."""

    def release(self) -> None:  # noqa: B027
        """Gives the connection back to the application, as it was."""
