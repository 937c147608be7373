"""A SQLAlchemy session whose commit is atomic over several engines.

```python
Session = sessionmaker(
    class_=betroth.sqlalchemy.Session,
    client=client,
    resources={"orders": orders_engine, "billing": billing_engine},
    binds={Order: orders_engine, Invoice: billing_engine},
)
```

For asyncio, give `async_sessionmaker` a client of `betroth.aio`, and `sync_session_class` in place
of `class_`.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from sqlalchemy import Connection, Engine, event, orm
from sqlalchemy.util import await_only

from ._blocking import client as blocking
from ._blocking import transaction as blocking_transaction
from ._core import client as core
from ._core.transaction import Part
from ._errors import Error, RefusedError
from ._runtime import Work, run

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncEngine

__all__ = ["Session"]

T = TypeVar("T")


class Session(orm.Session):
    """Each of its transactions is a Betroth transaction, in which it enlists every connection.

    `resources` gives the engine of each resource's name. With a `context`, it has just one
    transaction, a subordinate: `commit` hands its work in, and any other end aborts the tree.
    """

    def __init__(
        self,
        *arguments: Any,
        client: blocking.Client | core.Client,
        resources: "Mapping[str, Engine | AsyncEngine]",
        context: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        if self.twophase:
            raise RefusedError("Betroth runs the two phases; leave twophase off")
        if not resources:
            raise RefusedError("resources names no engine")
        self._blocking = isinstance(client, blocking.Client)
        self._client = client._core if isinstance(client, blocking.Client) else client
        self._resources = {name: getattr(e, "sync_engine", e) for name, e in resources.items()}
        self._context, self._attached = context, False
        # Until the root commits, there is nothing to load again.
        self.expire_on_commit = self.expire_on_commit and context is None
        self._part: Part | None = None
        self._failure: BaseException | None = None
        self._begun: set[Connection] = set()
        self._committed = False
        self._listeners = contextlib.ExitStack()
        self._adapters = contextlib.ExitStack()

    def get_bind(self, *arguments: Any, **options: Any) -> Engine:
        bind = super().get_bind(*arguments, **options)
        if isinstance(bind, Connection):
            raise RefusedError("bind the session to engines: a Connection has its own transaction")
        return bind

    def betroth(self) -> Any:
        """The current transaction, for queues, services and contexts. Let the session end it.

        It is a `Part` of the client's form. On an `AsyncSession`, call this through `run_sync`.
        """
        if not self.in_transaction():
            self.begin()
        part = self._current()
        return blocking_transaction.Part(part) if self._blocking else part

    def _wait(self, work: Work[T]) -> T:
        return run(work) if self._blocking else await_only(work)

    def _current(self) -> Part:
        if self._part is None:
            if self._context is None:
                self._part = self._wait(self._client.transaction().work)
            elif self._attached:
                # Closing the session would roll a second part back, and the whole tree with it.
                raise RefusedError("the session has ended its part of the context's transaction")
            else:
                self._attached = True
                self._part = self._wait(self._client.attach(self._context).work)
        return self._part

    def _enlist(self, connection: Connection) -> None:
        if connection in self._begun:  # A savepoint begins.
            return
        self._begun.add(connection)
        self._listen(connection, "commit", self._commit)
        self._listen(connection, "rollback", self._abort)
        try:
            self._begin_branch(connection)
        except BaseException as error:
            # The session keeps the connection, and its statements would be in no branch.
            self._failure = error
            connection.invalidate()
            raise

    def _begin_branch(self, connection: Connection) -> None:
        part, pool = self._current(), connection.engine.pool
        name = next((name for name, e in self._resources.items() if e.pool is pool), None)
        if name is None:
            raise RefusedError(f"{connection.engine} is not among the session's resources")
        pooled = connection.connection
        self._wait(part.enlist(name, pooled.driver_connection))
        # The dialect's own commit comes after ours, and its failure would pass for an abort.
        vars(pooled)["commit"] = lambda: None
        if connection.dialect.driver == "asyncpg":
            self._adapters.enter_context(_without_own_transaction(connection))

    def _listen(self, connection: Connection, name: str, action: Callable[[], None]) -> None:
        def listener(_: Connection) -> None:
            action()

        event.listen(connection, name, listener)
        self._listeners.callback(event.remove, connection, name, listener)

    def _commit(self) -> None:
        """Runs in place of each connection's own commit."""
        with self._adapters:
            if self._failure is not None:
                self._abort()
                why = "a connection could not be enlisted; roll back"
                raise RefusedError(why) from self._failure
            if self._part is not None:
                self._wait(self._part._conclude())
        self._committed = True

    def _abort(self) -> None:
        with self._adapters:
            if self._part is not None and not self._part._ending:
                self._wait(self._part.abort())

    def _forget(self) -> None:
        try:
            if self._context is not None and not self._attached and not self._committed:
                # Its work never reached a database, and the root must not commit without it.
                with contextlib.suppress(Error):
                    self._current()
            self._abort()
        finally:
            self._attached = True
            self._part = self._failure = None
            self._committed = False
            self._begun.clear()
            self._listeners.close()


@contextlib.contextmanager
def _without_own_transaction(connection: Connection) -> Iterator[None]:
    """The asyncpg dialect would open a transaction at the first statement, and commit it later."""
    adapter: Any = connection.connection.dbapi_connection
    level, adapter.isolation_level = adapter.isolation_level, "autocommit"
    try:
        if level not in (None, "autocommit"):
            connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {level.replace('_', ' ')}")
        if adapter.readonly:
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
        yield
    finally:
        adapter.isolation_level = level


@event.listens_for(Session, "after_begin")
def _after_begin(session: Session, _: orm.SessionTransaction, connection: Connection) -> None:
    session._enlist(connection)


@event.listens_for(Session, "before_commit")
def _before_commit(session: Session) -> None:
    """A connection's commit is the one hook that follows the last flush, and may still fail."""
    if session._part is not None and not session._begun:
        session.flush()
        if not session._begun:
            session.connection({"bind": next(iter(session._resources.values()))})


@event.listens_for(Session, "after_commit")
def _after_commit(session: Session) -> None:
    """However the session got here, its commit never returns with the work uncommitted."""
    if not session.in_nested_transaction():
        session._commit()


@event.listens_for(Session, "after_transaction_end")
def _after_end(session: Session, transaction: orm.SessionTransaction) -> None:
    if transaction.parent is None:
        session._forget()
