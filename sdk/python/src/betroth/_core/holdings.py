"""The branches that a resource manager holds, and what each call does to one.

Before each call into the store, a branch takes the phase that is right if that call fails, so that
it is tried again.
"""

import time
from collections.abc import Iterable
from enum import Enum, auto
from typing import Protocol

from .._errors import AbortedError, Error, RefusedError
from .._runtime import Mutex, Runtime, log
from .._values import State, Vote


class ResourceManager(Protocol):
    """A store that takes part in transactions.

    Calls for one branch never overlap each other or `Manager.stage`. Calls for different branches
    do. A `commit` or `abort` that raises is repeated until it succeeds, so both must succeed for a
    branch that the store no longer holds.

    To save a write, add `commit_one_phase(xid)`, for a transaction's only branch. It returns `True`
    if it committed, or `False` if it did not and `abort` is to follow. If it raises, the outcome is
    unknown.
    """

    async def prepare(self, xid: str, /) -> Vote:
        """Makes the branch's work durable, and keeps its locks. To raise is to vote no."""

    async def commit(self, xid: str, /) -> None:
        """Durably commits a prepared branch."""

    async def abort(self, xid: str, /) -> None:
        """Discards a branch, prepared or not."""

    async def recover(self) -> Iterable[str]:
        """Lists every branch that the store holds prepared."""


class Phase(Enum):
    WORKING = auto()
    PREPARED = auto()
    COMMITTING = auto()
    ABORTING = auto()
    DOUBTFUL = auto()
    """A commit in one phase failed, and may have left it prepared, committed or neither."""
    COMMITTED = auto()
    ABORTED = auto()
    READ_ONLY = auto()
    UNKNOWN = auto()


_OVER = {Phase.COMMITTED, Phase.ABORTED, Phase.READ_ONLY, Phase.UNKNOWN}

# An Answer's kind, and its reason.
Answer = tuple[str, str]


def too_late(xid: str) -> Error:
    return RefusedError(f"branch {xid} takes no more work: its transaction is ending or over")


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


class Holding:
    """One branch. Hold `mutex` across each call that awaits."""

    def __init__(self, runtime: Runtime, store: ResourceManager, xid: str, phase: Phase) -> None:
        self.store, self.xid, self.tid = store, xid, xid[:-5]
        self.mutex = Mutex(runtime)
        self.since = time.monotonic()
        self.over_at: float | None = None
        self.inquiries = 0
        self.warned = False
        self._enter(phase)

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self.over_at = time.monotonic() if phase in _OVER else None

    def note_listed(self) -> None:
        """The store holds it prepared, though a node's call may have named it first."""
        if self.phase is Phase.UNKNOWN:
            self._enter(Phase.PREPARED)

    def admit_work(self) -> None:
        if self.phase in (Phase.ABORTING, Phase.ABORTED):
            raise AbortedError(self.tid, "it ended before this work began")
        if self.phase is not Phase.WORKING:
            raise too_late(self.xid)

    async def obey(self, verb: str) -> Answer:
        """Carries out a node's call. To raise is to answer that it failed."""
        match verb, self.phase:
            case "prepare", Phase.WORKING:
                return await self._prepare()
            case "prepare", Phase.PREPARED | Phase.COMMITTING | Phase.COMMITTED:
                return "prepared", ""
            case "prepare", Phase.READ_ONLY:
                return "read_only", ""
            case ("prepare", _) | ("commit_one_phase", Phase.ABORTING | Phase.ABORTED):
                return "refused", "the resource manager does not hold the branch"
            case "commit_one_phase", Phase.WORKING:
                return await self._commit_one_phase()
            case "commit_one_phase", Phase.COMMITTED | Phase.READ_ONLY:
                pass
            case "commit_one_phase", _:
                return "failed", "the resource manager does not know the branch's outcome"
            case "commit", Phase.PREPARED | Phase.COMMITTING:
                await self._commit()
            case "abort", Phase.WORKING | Phase.PREPARED | Phase.ABORTING:
                await self.abort()
            case "commit" | "abort", Phase.UNKNOWN:
                await (self.store.commit if verb == "commit" else self.store.abort)(self.xid)
            case "commit" | "abort", phase if phase in _OVER:
                pass
            case _:
                return "failed", f"{verb} does not fit a branch that is {self.phase.name.lower()}"
        return "done", ""

    async def _prepare(self) -> Answer:
        self._enter(Phase.ABORTING)
        try:
            vote = await self.store.prepare(self.xid)
        except Exception as error:
            return await self._refuse(describe(error))
        if vote is Vote.YES:
            self._enter(Phase.PREPARED)
            return "prepared", ""
        if vote is Vote.READ_ONLY:
            self._enter(Phase.READ_ONLY)
            return "read_only", ""
        return await self._refuse("it voted no" if vote is Vote.NO else f"{vote!r} is not a Vote")

    async def _refuse(self, reason: str) -> Answer:
        try:
            await self.abort()
        except Exception as error:
            log.info("cannot abort branch %s yet: %s", self.xid, error)
        return "refused", reason

    async def _commit_one_phase(self) -> Answer:
        shortcut = getattr(self.store, "commit_one_phase", None)
        if shortcut is None:
            kind, reason = await self._prepare()
            if kind == "refused":
                return kind, reason
            if kind == "prepared":
                self._enter(Phase.DOUBTFUL)
                await self.store.commit(self.xid)
        else:
            self._enter(Phase.DOUBTFUL)
            committed = await shortcut(self.xid)
            if committed is False:
                return await self._refuse("it could not commit")
            if committed is not True:
                return "failed", f"commit_one_phase gave {committed!r}, and not True or False"
        self._enter(Phase.COMMITTED)
        return "done", ""

    async def _commit(self) -> None:
        self._enter(Phase.COMMITTING)
        await self.store.commit(self.xid)
        self._enter(Phase.COMMITTED)

    async def abort(self) -> None:
        self._enter(Phase.ABORTING)
        await self.store.abort(self.xid)
        self._enter(Phase.ABORTED)

    async def resume(self) -> None:
        """Tries again what failed before, and needs no node."""
        if self.phase is Phase.COMMITTING:
            await self._commit()
        elif self.phase is Phase.ABORTING:
            await self.abort()
        elif self.phase is Phase.DOUBTFUL:
            # A node told of a prepared branch rules out a commit in one phase, so be sure.
            if self.xid in await self.store.recover():
                self._enter(Phase.PREPARED)
            else:
                await self.store.abort(self.xid)
                self._enter(Phase.UNKNOWN)

    async def learn(self, state: State) -> None:
        """Acts on the answer to an inquiry that was made in this same phase."""
        match self.phase, state:
            case Phase.WORKING, State.ACTIVE | State.PREPARING:
                pass
            case (Phase.WORKING, _) | (Phase.PREPARED, State.ABORTED):
                await self.abort()
            case Phase.PREPARED, State.COMMITTED:
                await self._commit()
            case Phase.PREPARED, State.UNKNOWN:
                raise RefusedError("the cluster does not know its outcome, so it stays prepared")
