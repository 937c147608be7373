"""psycopg 3, blocking and asyncio.

Statements go through libpq, since with autocommit off psycopg would put a BEGIN before them.
"""

import asyncio
from collections.abc import Sequence
from typing import NoReturn
from weakref import ref

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGresult

from .._errors import RefusedError
from .._runtime import left
from .postgres import PostgresWire, server_error
from .wire import ClosedError, Query, Row

_FIELDS = [
    pq.DiagnosticField.SEVERITY_NONLOCALIZED,
    pq.DiagnosticField.SEVERITY,
    pq.DiagnosticField.SQLSTATE,
    pq.DiagnosticField.MESSAGE_PRIMARY,
    pq.DiagnosticField.MESSAGE_DETAIL,
    pq.DiagnosticField.MESSAGE_HINT,
]
# Another thread or task may be just finishing a statement. An open stream never does.
_LOCK_PATIENCE = 1.0


def _refuse() -> NoReturn:
    raise RefusedError(
        "the connection is enlisted, so its Betroth transaction must end it; put the transaction's "
        "`with` block inside the connection's"
    )


def _unclaim(connection: object) -> None:
    if vars(connection).get("commit") is _refuse:
        del vars(connection)["commit"], vars(connection)["rollback"]


class Psycopg(PostgresWire):
    connection: "psycopg.Connection[object] | psycopg.AsyncConnection[object]"

    def is_closed(self) -> bool:
        return self.connection.closed

    def close(self) -> None:
        self.connection.pgconn.finish()

    def in_transaction(self) -> bool:
        return self.connection.pgconn.transaction_status != pq.TransactionStatus.IDLE

    def characteristics(self) -> str:
        connection, words = self.connection, []
        if connection.isolation_level is not None:
            words.append(f"ISOLATION LEVEL {connection.isolation_level.name.replace('_', ' ')}")
        if connection.read_only is not None:
            words.append("READ ONLY" if connection.read_only else "READ WRITE")
        if connection.deferrable is not None:
            words.append("DEFERRABLE" if connection.deferrable else "NOT DEFERRABLE")
        return " ".join(words)

    def claim(self) -> None:
        # Leaving `with connection:` commits and closes, and no guard can run on what is closed.
        wire, connection = ref(self), ref(self.connection)

        def rollback() -> object:
            """The way out for a connection whose transaction was dropped, and never ended."""
            if wire() is not None or (orphan := connection()) is None:
                _refuse()
            _unclaim(orphan)
            return orphan.rollback()

        vars(self.connection).update(commit=_refuse, rollback=rollback)

    def release(self) -> None:
        if self.is_closed() or not self.in_transaction():
            _unclaim(self.connection)

    async def _run(self, deadline: float, statements: Sequence[str]) -> Row:
        await self._take_lock(deadline)
        try:
            results = await self._exchange(deadline, ";".join(statements))
        finally:
            self.connection.lock.release()
        for result in results:
            if result.status == pq.ExecStatus.FATAL_ERROR:
                plain, localized, code, *texts = (
                    self._text(result.error_field(f)) for f in _FIELDS
                )
                raise server_error(plain or localized, code or "08006", *texts)
        for statement, result in zip(statements, results, strict=True):
            if isinstance(statement, Query):
                return [self._text(result.get_value(0, i)) for i in range(result.nfields)]
        return []

    async def _take_lock(self, deadline: float) -> None:
        patience = min(left(deadline), _LOCK_PATIENCE)
        if isinstance(self.connection, psycopg.Connection):
            if self.connection.lock.acquire(timeout=patience):
                return
        else:
            try:
                async with asyncio.timeout(patience):
                    await self.connection.lock.acquire()
                return
            except TimeoutError:
                pass
        raise ClosedError("the connection is in use elsewhere")

    async def _exchange(self, deadline: float, sql: str) -> list[PGresult]:
        libpq = self.connection.pgconn
        results: list[PGresult] = []
        if libpq.pipeline_status or libpq.transaction_status == pq.TransactionStatus.ACTIVE:
            raise ClosedError("the connection is in the middle of a pipeline, a stream or a COPY")
        libpq.send_query(sql.encode(self.connection.info.encoding))
        while libpq.flush():
            await self.runtime.ready(libpq.socket, deadline, write=True)
            libpq.consume_input()
        while True:
            while libpq.is_busy():
                await self.runtime.ready(libpq.socket, deadline, write=False)
                libpq.consume_input()
            if (result := libpq.get_result()) is None:
                return results
            results.append(result)

    def _text(self, value: bytes | None) -> str | None:
        encoding = "utf-8" if self.connection.closed else self.connection.info.encoding
        return None if value is None else value.decode(encoding, "replace")
