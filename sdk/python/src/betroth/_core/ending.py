"""Commits or aborts a transaction, for both forms of the SDK.

Until `Commit` is queued, nothing can commit the transaction, so the SDK may abort it alone. From
then on, a prepared branch is finished only with an outcome that a node has told.
"""

import contextlib
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from .._databases.server import BranchError, LostError
from .._errors import AbortedError, DamagedError, Error, OutcomeUnknownError
from .._runtime import after, left, log
from .._values import Committed, State
from .._wire.link import Link
from .._wire.messages import Proto, accepted
from .._wire.session import Session
from .branch import Branch, Progress
from .standing import Doubts, state_of

TIMED_OUT = "its timeout passed"


@dataclass
class Ending:
    link: Link
    session: Session
    doubts: Doubts
    tid: str
    deadline: float
    branches: Sequence[Branch]
    announced: bool
    """Whether the TID has left the SDK, so that there may be branches besides ours."""
    holds_locks: bool

    async def abort(self) -> None:
        told = None
        if self.announced:
            with contextlib.suppress(Error):
                told = self.session.send(abort=self._abort_request())
        await self._finish(commit=False)
        if told is not None:
            with contextlib.suppress(Error, TimeoutError):
                await self.link.runtime.wait(told, after(self.link.settings.search))
        if (damage := self._damage()) is not None:
            raise damage

    async def commit(self, objection: str | None) -> Committed:
        if objection is not None:
            raise await self._give_up(objection)
        one_phase = self.tid.endswith("o") and not self.announced
        writers = [branch for branch in self.branches if not branch.read_only]
        if one_phase and len(writers) <= 1:
            return await self._commit_in_one_phase(writers)
        if self.session.closed:
            raise await self._give_up(self.session.lost().reason)
        await self._vote(self.branches)
        if one_phase and all(branch.local_id is None for branch in writers):
            # Nothing was written, so it makes no difference what a sweep does to a branch.
            await self._finish(commit=True)
            return self._committed()

        standing = await self._ask_for_decision({State.COMMITTED})
        await self._finish(commit=True)
        if writers and all(branch.progress is Progress.OVER for branch in writers):
            tell = self.session.tell if self.holds_locks else self.session.tell_lazily
            tell(finished={"tid": self.tid})
        return self._committed(standing.pending, [finding.text for finding in standing.damage])

    async def hand_in(self, objection: str | None) -> None:
        """Ends a subordinate's work. Its prepared branches are the node's from then on."""
        if objection is not None:
            raise await self._give_up(objection)
        await self._vote(self.branches)
        await self._ask_for_decision(set(State) - {State.UNKNOWN})
        self.branches = [branch for branch in self.branches if branch.read_only]
        await self._finish(commit=True)

    def interrupted(self, cause: BaseException) -> Error:
        """For an ending that was cut short at some step. The node finishes what is prepared."""
        self.session.tell(abort=self._abort_request())
        return self._unknown(f"its ending was interrupted by {cause!r}")

    def _prepared(self) -> list[Branch]:
        return [branch for branch in self.branches if branch.progress is Progress.PREPARED]

    def _abort_request(self) -> dict[str, object]:
        return {"tid": self.tid, "prepared": bool(self._prepared())}

    async def _vote(self, branches: Sequence[Branch]) -> None:
        votes = await self.link.runtime.gather([branch.vote(self.deadline) for branch in branches])
        objections = [objection for objection in votes if objection is not None]
        if not left(self.deadline):
            objections.insert(0, f"{TIMED_OUT} while its branches were voting")
        if objections:
            raise await self._give_up(objections[0])

    async def _commit_in_one_phase(self, writers: Sequence[Branch]) -> Committed:
        await self._vote([branch for branch in self.branches if branch.read_only])
        for writer in writers:
            try:
                await writer.server.commit(self.deadline + self.link.settings.search, writer.xid)
            except LostError as failure:
                await self._let_readers_go()
                advice = "a commit in one phase leaves no record, so only the data can tell"
                raise self._unknown(f"{writer.note(failure)}; {advice}") from None
            except BranchError as failure:
                raise await self._give_up(writer.note(failure)) from None
            writer.progress = Progress.OVER
        await self._finish(commit=True)
        return self._committed()

    async def _ask_for_decision(self, enough: Collection[State]) -> Proto:
        """Sends `Commit`, and gives the Standing that comes of it if its state is `enough`."""
        commit = {"tid": self.tid, "prepared": [branch.listing() for branch in self._prepared()]}
        try:
            reply = self.session.send(commit=commit)
        except Error as error:
            raise await self._give_up(error.reason) from None
        try:
            return await self._hear(reply, enough)
        except AbortedError as error:
            for branch in self.branches:
                branch.forget_admission()
            raise await self._roll_back(error.reason) from None
        except OutcomeUnknownError:
            await self._let_readers_go()
            raise

    async def _hear(self, reply: Future[Proto], enough: Collection[State]) -> Proto:
        """Learns what came of `Commit`, from its reply or else from any node."""
        try:
            patience = self.deadline + self.link.settings.search
            answer = await self.link.runtime.wait(reply, patience)
            return self._judge(accepted(answer, self.tid), enough)
        except AbortedError:
            raise
        except Error as error:
            trouble = error.reason
        except TimeoutError:
            trouble = "the node did not answer the commit"
        try:
            return self._judge(await self.link.ask(self.tid, abort=self._abort_request()), enough)
        except AbortedError:
            raise AbortedError(self.tid, trouble) from None
        except Error as error:
            raise self._unknown(f"{trouble}; {error.reason}") from None

    def _judge(self, reply: Proto, enough: Collection[State]) -> Proto:
        state = state_of(reply)
        reason = reply.standing.reason or f"the node says that it is {state}"
        if state is State.ABORTED:
            raise AbortedError(self.tid, reason)
        if state not in enough:
            raise OutcomeUnknownError(self.tid, reason)
        return reply.standing

    def _unknown(self, reason: str) -> Error:
        if self._prepared():
            self.doubts.add(self.tid)
        return OutcomeUnknownError(self.tid, reason)

    async def _give_up(self, reason: str) -> Error:
        """Aborts a transaction whose `Commit` was never sent."""
        # A sweep may have seen a branch, and would leave it for as long as the TID seems active.
        seen = (Progress.VOTING, Progress.PREPARED)
        if self.announced or any(branch.progress in seen for branch in self.branches):
            self.session.tell_lazily(abort=self._abort_request())
        return await self._roll_back(reason)

    async def _roll_back(self, reason: str) -> Error:
        await self._finish(commit=False)
        return self._damage() or AbortedError(self.tid, reason)

    async def _finish(self, *, commit: bool, only: Sequence[Branch] | None = None) -> None:
        deadline = after(self.link.settings.search)
        branches = self.branches if only is None else only
        live = [each for each in branches if each.progress in (Progress.OPEN, Progress.PREPARED)]
        await self.link.runtime.gather([branch.finish(deadline, commit) for branch in live])

    async def _let_readers_go(self) -> None:
        await self._finish(commit=False, only=[each for each in self.branches if each.read_only])

    def _damage(self) -> Error | None:
        reason = next((branch.damage for branch in self.branches if branch.damage), None)
        return None if reason is None else DamagedError(self.tid, reason)

    def _committed(self, pending: Sequence[str] = (), damage: Sequence[str] = ()) -> Committed:
        """Of its own branches, the SDK knows better than the node which are pending."""
        own = {branch.xid for branch in self.branches}
        pending, damage = [xid for xid in pending if xid not in own], list(damage)
        for branch in self.branches:
            if not branch.read_only and branch.progress is not Progress.OVER:
                pending.append(branch.xid)
                damage.extend([branch.damage] if branch.damage else [])
        for finding in damage:
            log.error("transaction %s committed, and is damaged: %s", self.tid, finding)
        return Committed(self.tid, tuple(pending), tuple(damage))
