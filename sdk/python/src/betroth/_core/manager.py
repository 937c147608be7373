"""Answers a node's calls to a resource manager, and asks after outcomes that no call brings."""

import contextlib
import secrets
import threading
import time
from collections.abc import AsyncIterator
from concurrent.futures import Future
from typing import TYPE_CHECKING, Self

from .._errors import Error, RefusedError, UnavailableError
from .._runtime import Signal, after, log
from .._wire.leases import tid_of
from .._wire.link import Link, Purpose
from .._wire.messages import Proto, bad_reply, part, word
from .._wire.session import Session
from .holdings import Holding, Phase, ResourceManager, describe, too_late
from .standing import inquire

if TYPE_CHECKING:
    from .client import Client

_INQUIRE_EVERY = 2.0
# A younger branch is most likely about to get its call.
_YOUNG = 0.5
# How long a finished branch is kept, to answer a repeated call and to stop a late join.
_REMEMBER = 10.0


class _Server(Purpose):
    begins_transactions = False

    def __init__(self, client: "Client", name: str, store: ResourceManager) -> None:
        self.store, self.runtime = store, client._link.runtime
        self.link = Link(client._link.settings, self.runtime, self)
        self.joining: list[str] = []
        self._declare = {"name": name, "instance": secrets.randbits(63) + 1}
        self._mutex = threading.Lock()
        self.holdings: dict[str, Holding] = {}

    def greet(self, session: Session) -> Future[Proto]:
        return session.send(declare=self._declare)

    def attached(self) -> None:
        self.runtime.spawn(self._recover())

    def heard(self, session: Session, frame: Proto) -> None:
        for call in frame.calls:
            self.runtime.spawn(self._answer(session, call))
        if frame.recover:
            self.runtime.spawn(self._recover())

    def holding(self, xid: str, if_unknown: Phase) -> Holding:
        with self._mutex:
            if xid not in self.holdings:
                self.holdings[xid] = Holding(self.runtime, self.store, xid, if_unknown)
            return self.holdings[xid]

    async def adopt(self) -> None:
        for xid in await self.store.recover():
            if not isinstance(xid, str) or tid_of(xid) is None:
                raise RefusedError(f"{xid!r} is not a Betroth branch id")
            self.holding(xid, Phase.PREPARED).note_listed()

    async def _answer(self, session: Session, call: Proto) -> None:
        verb = word(call, "verb")
        # Another process may have prepared it in the same store, since we last listed that. And
        # only a branch still being joined surely has no work: another may have committed.
        joining = any(name.startswith(call.xid[:-5]) for name in self.joining.copy())
        if_unknown = {"commit": Phase.COMMITTING, "abort": Phase.ABORTING}.get(
            verb, Phase.ABORTED if joining else Phase.UNKNOWN
        )
        holding = self.holding(call.xid, if_unknown)
        try:
            async with holding.mutex:
                kind, reason = await holding.obey(verb)
        except Exception as error:
            kind, reason = "failed", describe(error)
        session.answer(call.id, kind, reason)

    async def _recover(self) -> None:
        """Lists the store again, since the name may have served another process meanwhile."""
        try:
            await self.adopt()
        except Exception as error:
            log.warning("cannot list the prepared branches: %s", describe(error))
        self._inquire(0)

    async def run(self) -> None:
        stopped = Signal()
        self.link.stopped.add_done_callback(lambda _: stopped.ring())
        while not self.link.stopped.done():
            self._inquire(_YOUNG)
            with contextlib.suppress(TimeoutError):
                look = lambda: self.link.stopped.done() or None  # noqa: E731
                await stopped.until(self.runtime, look, after(_INQUIRE_EVERY))
        for holding in self.holdings.copy().values():
            async with holding.mutex:
                if holding.phase is Phase.WORKING:
                    with contextlib.suppress(Exception):
                        await holding.abort()

    def _inquire(self, age: float) -> None:
        """Settles each branch of at least that age, and forgets those that are long over."""
        now, due = time.monotonic(), []
        with self._mutex:
            for holding in list(self.holdings.values()):
                if holding.over_at is None and now - holding.since >= age:
                    holding.inquiries += 1
                    due += [holding] * (holding.inquiries == 1)
                elif holding.over_at is not None and now - holding.over_at > _REMEMBER:
                    del self.holdings[holding.xid]
        for holding in due:
            self.runtime.spawn(self._keep_settling(holding))

    async def _keep_settling(self, holding: Holding) -> None:
        """Goes again if asked to meanwhile, since the answer on its way may predate a takeover."""
        while asked := holding.inquiries:
            try:
                await self._settle(holding)
            except Exception as error:
                if not holding.warned and self.link.is_open():
                    holding.warned = True
                    log.warning("cannot finish branch %s yet: %s", holding.xid, describe(error))
            with self._mutex:
                if holding.inquiries == asked:
                    holding.inquiries = 0
                    return

    async def _settle(self, holding: Holding) -> None:
        async with holding.mutex:
            await holding.resume()
            asked_in = holding.phase
        if asked_in not in (Phase.WORKING, Phase.PREPARED):
            return
        try:
            state = await inquire(self.link, holding.tid, asked_in is Phase.PREPARED)
        except Error:
            if asked_in is Phase.PREPARED:
                raise
            state = None
        async with holding.mutex:
            if holding.phase is asked_in:
                # With no node to ask, a branch that has not voted may abort, and free its locks.
                await (holding.abort() if state is None else holding.learn(state))


class Manager:
    """A declared resource manager. Leaving its block closes it."""

    def __init__(self, client: "Client", name: str, store: ResourceManager) -> None:
        self._client, self._name = client, name
        self._server = _Server(client, name, store)

    async def _start(self) -> None:
        try:
            await self._server.adopt()
        except Exception as error:
            why = f"{self._name} cannot list its prepared branches: {describe(error)}"
            raise UnavailableError(why) from error
        await self._server.link.open()
        self._running = self._server.runtime.spawn(self._server.run())

    async def join(self, transaction: str) -> str:
        """Gives the store a new branch in an active transaction, and returns its XID.

        `transaction` is a TID, or where this client has another token, a context. It can time out
        at any moment, so do the branch's work in `stage`.
        """
        server = self._server
        server.joining.append(transaction)
        try:
            reply = await server.link.ask(transaction, join={"tid": transaction})
            xid: str = part(reply, "joined").xid
            if tid_of(xid) is None:
                raise bad_reply()
            # A call about the branch can overtake this reply. It then leaves the branch aborted.
            holding = server.holding(xid, Phase.WORKING)
        finally:
            server.joining.remove(transaction)
        async with holding.mutex:
            holding.admit_work()
        return xid

    @contextlib.asynccontextmanager
    async def stage(self, xid: str) -> AsyncIterator[None]:
        """Keeps a branch from being prepared or aborted during the block, or raises if too late.

        An exception that leaves the block aborts the branch, since its work may be half done.
        """
        holding = self._server.holdings.get(xid)
        if holding is None:
            raise too_late(xid)
        async with holding.mutex:
            holding.admit_work()
            try:
                yield
            except BaseException:
                with contextlib.suppress(Exception):
                    await holding.abort()
                raise

    async def close(self) -> None:
        """Aborts the unprepared branches. Prepared ones wait for the name's next declaration."""
        link = self._server.link
        await link.close()
        with contextlib.suppress(TimeoutError):
            await link.runtime.wait(self._running, after(link.settings.search))
        self._client._dependants.pop(self, None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
