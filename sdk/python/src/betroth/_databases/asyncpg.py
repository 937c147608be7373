"""asyncpg, with or without its pool."""

import asyncio
from collections.abc import Sequence
from typing import Any

import asyncpg

from .._runtime import Runtime, left
from .postgres import PostgresWire, server_error
from .wire import Query, Row


class Asyncpg(PostgresWire):
    def __init__(self, connection: Any, runtime: Runtime) -> None:
        super().__init__(connection, runtime)
        self._raw = getattr(connection, "_con", None) or connection
        self._claim: object = None

    @property
    def owner(self) -> object:
        return self._raw

    def is_closed(self) -> bool:
        try:
            return bool(self.connection.is_closed())
        except asyncpg.InterfaceError:  # It has gone back to its pool, which rolled it back.
            return True

    def close(self) -> None:
        if not self.is_closed():
            self.connection.terminate()

    def in_transaction(self) -> bool:
        return not self.is_closed() and self.connection.is_in_transaction()

    def claim(self) -> None:
        # This makes `connection.transaction()` a savepoint, and not an error.
        if self._raw._top_xact is None:
            self._claim = self._raw._top_xact = self._raw.transaction()

    def release(self) -> None:
        if self._claim is not None and self._raw._top_xact is self._claim:
            self._raw._top_xact = None

    async def _run(self, deadline: float, statements: Sequence[str]) -> Row:
        row: Row = []
        batch: list[str] = []
        try:
            async with asyncio.timeout(left(deadline)):
                # A string of several statements gives no rows.
                for statement in [*statements, None]:
                    if statement is not None and not isinstance(statement, Query):
                        batch.append(statement)
                        continue
                    if batch:
                        await self.connection.execute(";".join(batch))
                        batch.clear()
                    if statement is not None:
                        row = list(await self.connection.fetchrow(str(statement)))
        except asyncpg.PostgresError as error:
            fields = error.as_dict()
            severity = fields.get("severity_en") or fields.get("severity")
            raise server_error(severity, fields.get("sqlstate", "08006"), str(error)) from error
        return row
