"""A transaction while it takes work."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, TypeVar

from .._databases import server_of
from .._databases.wire import BrokenError, RejectedError
from .._errors import (
    AbortedError,
    Error,
    LockBusyError,
    OutcomeUnknownError,
    RefusedError,
    UnavailableError,
)
from .._runtime import after, left
from .._values import Body, Committed, Grant, Message, Mode, Rows, Value, as_bytes
from .._wire.leases import Ticket
from .._wire.messages import Proto, accepted, part, word
from .._wire.settings import LONGEST_WAIT, milliseconds
from . import services, statements
from .branch import Branch, Progress
from .ending import TIMED_OUT, Ending
from .locks import ask
from .queues import Queue

if TYPE_CHECKING:
    from .client import Client

T = TypeVar("T")

_MAX_BRANCHES = 256


class Part(ABC):
    """What a `Transaction` and a `Subordinate` have in common: the work."""

    def __init__(self, client: "Client", ticket: Ticket, timeout: float) -> None:
        self._client, self._link, self._runtime = client, client._link, client._link.runtime
        self._ticket, self._tid, self._session = ticket, ticket.tid, ticket.session
        self._deadline = after(timeout)
        self._branches: list[Branch] = []
        self._branch_count = 0
        self._announced = False
        self._holds_locks = False
        self._context: str | None = None
        self._calls_under_way = 0
        self._doom: str | None = None
        self._rollback_only = False
        self._ending = False
        self._error: Error | None = None

    @property
    def tid(self) -> str:
        """The transaction's id. Once it has been read, the commit always goes through the node."""
        if not self._announced and not self._ending:
            self._announced = True
            self._session.tell(announce=self._announcement())
        return self._tid

    def _announcement(self) -> dict[str, object]:
        return {"tid": self._tid, "timeout_ms": milliseconds(left(self._deadline))}

    async def context(self) -> str:
        """A short ASCII string for another service to `attach` with, any number of times."""
        self._check_alive()
        if self._context is None:
            self._announced = True
            reply = await self._ask_in_time(announce=self._announcement())
            self._context = reply.announced.context or self._tid
        return self._context

    async def _ask_in_time(self, **kind: Any) -> Proto:
        """The TID dies with the session, so there is no other node to ask."""
        try:
            reply = await self._runtime.wait(self._session.send(**kind), self._deadline)
        except TimeoutError:
            raise AbortedError(self._tid, TIMED_OUT) from None
        return accepted(reply, self._tid)

    def set_rollback_only(self) -> None:
        """Rules out a commit of the whole tree, and lets the work go on until one is asked for."""
        if self._ending and not isinstance(self._error, AbortedError):
            raise RefusedError("the transaction has ended")
        self._rollback_only = True

    def _check_alive(self) -> None:
        self._link.check()
        if self._ending:
            raise RefusedError("the transaction has ended; begin another")
        if (reason := self._why_dead()) is not None:
            raise AbortedError(self._tid, reason)

    def _why_dead(self) -> str | None:
        if self._doom is None and not left(self._deadline):
            return f"{TIMED_OUT}; if it was waiting for a lock, suspect a deadlock across databases"
        return self._doom

    def _objection(self) -> str | None:
        if self._calls_under_way:
            return "another call on it was still under way"
        return self._why_dead() or ("it was marked rollback-only" if self._rollback_only else None)

    def _fail(self, what: str, cause: BaseException) -> None:
        """Rules out a commit, since part of the work is missing or may be."""
        reason = cause.reason if isinstance(cause, Error) else f"{what} was interrupted: {cause!r}"
        self._doom = self._doom or reason

    async def enlist(self, resource: str, connection: object, *, read_only: bool = False) -> None:
        """Begins a branch on `connection`, which must lead to the database called `resource`.

        Until the transaction ends, what you run on the connection is part of it, and no statement
        waits for a row for longer than the transaction has left now. A `read_only` branch is never
        prepared. If this fails, the transaction can only abort.
        """
        self._check_alive()
        self._calls_under_way += 1
        try:
            await self._enlist(resource, connection, read_only)
        except BaseException as error:
            self._fail("a call to enlist", error)
            raise
        finally:
            self._calls_under_way -= 1

    async def _enlist(self, resource: str, connection: object, read_only: bool) -> None:
        server = server_of(connection, self._runtime)
        for old in self._branches:
            same = old.resource == resource and old.read_only == read_only
            if same and old.server.wire.owner is server.wire.owner:
                return
        if self._branch_count >= _MAX_BRANCHES:
            raise RefusedError(f"a transaction has at most {_MAX_BRANCHES} branches")
        branch = Branch(f"{self._tid}-{self._branch_count:04x}", resource, server, read_only)
        self._branch_count += 1
        try:
            await branch.admit(self._link, self._deadline)
            self._check_alive()
            remaining, own = left(self._deadline), branch.admission.identity.lock_timeout
            limit = remaining if own is None or remaining < own else None
            await server.begin(self._deadline, branch.xid, read_only, limit)
            branch.progress = Progress.OPEN
            if self._ending:
                await branch.finish(after(self._link.settings.search), commit=False)
                self._check_alive()
            self._branches.append(branch)
        except BaseException as error:
            branch.release()
            if isinstance(error, BrokenError | RejectedError):
                kind = UnavailableError if isinstance(error, BrokenError) else RefusedError
                raise kind(f"{resource} could not begin: {error}") from error
            raise

    async def _at_node(
        self, build: Callable[[str], dict[str, Any]], read: Callable[[Proto], T]
    ) -> T:
        """Has the node do some of the work. Unless that succeeds, the transaction aborts."""
        return await self._await_node(self._send_to_node(build), read)

    def _send_to_node(self, build: Callable[[str], dict[str, Any]]) -> Future[Proto]:
        self._check_alive()
        try:
            return self._session.send(**build(self.tid))
        except BaseException as error:
            self._fail("a call to the node", error)
            if isinstance(error, UnavailableError):
                raise AbortedError(self._tid, error.reason) from None
            raise

    async def _await_node(self, reply: Future[Proto], read: Callable[[Proto], T]) -> T:
        self._calls_under_way += 1
        try:
            try:
                # At the deadline the node aborts, and can say better why.
                patience = self._deadline + self._link.settings.search
                return read(accepted(await self._runtime.wait(reply, patience), self._tid))
            except UnavailableError as error:
                raise AbortedError(self._tid, error.reason) from None
            except TimeoutError:
                raise AbortedError(self._tid, TIMED_OUT) from None
        except BaseException as error:
            self._fail("a call to the node", error)
            raise
        finally:
            self._calls_under_way -= 1

    async def execute(self, resource: str, sql: str, params: Sequence[Value] = ()) -> Rows:
        """Has the node run one statement on a resource that was added with `--allow-sql`.

        `$1`, `$2` and so on stand for `params`, or on MariaDB `?`.
        """
        return await self._at_node(
            lambda tid: statements.request(tid, resource, sql, params), statements.rows
        )

    def queue(self, name: str) -> Queue:
        """A queue whose enqueues and dequeues are part of this transaction."""
        return Queue(self._link, name, self)

    async def publish(self, topic: str, message: Message | Body) -> list[str]:
        """Enqueues the message in each of the topic's queues, and gives their names."""
        return await self.queue(topic)._publish(message)

    async def lock(
        self, name: str | Sequence[str], mode: Mode = Mode.EX, *, wait: float | None = None
    ) -> Grant:
        """Takes a lock that is held until the transaction ends.

        A list of names is a path from the root down. After `wait` seconds, which may be 0, it
        raises `LockBusyError`, and the transaction goes on. A deadlock aborts it.
        """

        def build(tid: str) -> dict[str, Any]:
            path = [name] if isinstance(name, str) else list(name)
            return {"lock": {"tid": tid, "path": path, **ask(mode, wait).fields()}}

        self._holds_locks = True
        answer = await self._at_node(build, lambda reply: part(reply, "lock"))
        if not answer.HasField("granted"):
            raise LockBusyError("the lock was not free in time")
        granted = answer.granted
        value = granted.value if granted.HasField("value") else None
        return Grant(mode=Mode(word(granted, "mode")), token=granted.token, value=value)

    async def call(self, service: str, body: Body = b"") -> bytes:
        """Calls a service, whose work becomes part of this transaction, and gives its reply."""
        return await self.start_call(service, body).result()

    def start_call(self, service: str, body: Body = b"") -> "Call":
        """As `call`, without waiting. The commit waits for the call, and aborts if it fails."""

        def build(tid: str) -> dict[str, Any]:
            return {"service": {"invoke": {"service": service, "tid": tid, "body": as_bytes(body)}}}

        return Call(self, self._send_to_node(build))

    async def submit(
        self,
        service: str,
        request_id: str,
        body: Body = b"",
        *,
        max_attempts: int | None = None,
        timeout: float | None = None,
        keep: float | None = None,
    ) -> bool:
        """As `Client.submit`, but the request is queued only if this transaction commits."""
        return await self._at_node(
            lambda tid: services.submission(
                service, request_id, body, max_attempts, timeout, keep, tid
            ),
            services.was_new,
        )

    async def abort(self) -> None:
        """Rolls back every branch, which needs no node. It may raise `DamagedError`."""

        async def abort(ending: Ending) -> None:
            await ending.abort()
            self._error = AbortedError(self._tid, "the application aborted it")

        if not self._ending:
            await self._end(abort)
        elif self._error is None:
            raise RefusedError("it is too late to abort the transaction")
        elif isinstance(self._error, OutcomeUnknownError):
            raise self._error

    async def _end(self, how: Callable[[Ending], Awaitable[T]]) -> T:
        self._link.check_process()
        self._ending = True
        ending = Ending(
            self._link,
            self._session,
            self._client._doubts,
            self._tid,
            self._deadline,
            list(self._branches),
            self._announced,
            self._holds_locks,
        )

        async def carry_out() -> T:
            try:
                return await how(ending)
            except Error as error:
                self._error = error
                raise
            except BaseException as error:
                self._error = ending.interrupted(error)
                if isinstance(error, Exception):
                    raise self._error from error
                raise
            finally:
                for branch in self._branches:
                    branch.release()
                self._branches.clear()
                self._ticket.give_back()

        # A pool could otherwise lend the connections out while the ending still used them.
        return await self._runtime.see_through(carry_out())

    @abstractmethod
    async def _conclude(self) -> None:
        """What leaving its block does."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if not self._ending:
            await (self._conclude() if error is None else self.abort())


class Call:
    """A call to a service that is under way."""

    def __init__(self, caller: Part, reply: Future[Proto]) -> None:
        self._caller, self._reply = caller, reply

    async def result(self) -> bytes:
        """Waits for the service's reply."""
        return await self._caller._await_node(self._reply, services.returned)


class Transaction(Part):
    """Leaving its block commits it, and an exception aborts it."""

    _committed: Committed | None = None

    @property
    def outcome(self) -> Committed | Error | None:
        """What its commit gave or raised, even if the caller was cancelled. `None` until then."""
        return self._committed or self._error

    async def commit(self) -> Committed:
        """Commits every branch or none, and frees the enlisted connections.

        It raises `AbortedError`, `OutcomeUnknownError` or `DamagedError`.
        """

        async def commit(ending: Ending) -> None:
            self._committed = await ending.commit(objection)

        objection = self._objection()
        if not self._ending:
            await self._end(commit)
        if self._committed is None:
            raise self._error or RefusedError("the transaction is ending already")
        return self._committed

    async def _conclude(self) -> None:
        await self.commit()


class Subordinate(Part):
    """This process's part of a transaction that another began.

    Leaving its block says that its work is done, and an exception aborts the whole tree.
    """

    _handed_in = False

    async def _attach(self, context: str, read_only: bool) -> None:
        self._announced = True
        attach = {"tid": self._tid, "context": context, "read_only": read_only}
        try:
            attached = part(await self._ask_in_time(attach=attach), "attached")
        except BaseException:
            # It may have reached the superior, which would otherwise wait for it.
            self._session.tell(abort={"tid": self._tid})
            self._ticket.give_back()
            raise
        self._deadline = after(min(attached.time_left_ms / 1000, LONGEST_WAIT))
        self._context = attached.context or self._tid

    async def done(self) -> None:
        """Prepares the branches, frees their connections, and leaves the rest to the cluster.

        Returning does not mean committed. After an error, tell the caller that its call failed.
        """

        async def hand_in(ending: Ending) -> None:
            await ending.hand_in(objection)
            self._handed_in = True

        objection = self._objection()
        if not self._ending:
            await self._end(hand_in)
        if not self._handed_in:
            raise self._error or RefusedError("the transaction is ending already")

    async def _conclude(self) -> None:
        await self.done()
