"""PyMySQL, and aiomysql, which is built on it."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any

import pymysql

from .._runtime import left
from .mariadb import server_error
from .wire import Query, Row, Wire


def _text(row: Any) -> Row:
    """Whatever the application's converters and cursor class made of it."""
    cells = row.values() if isinstance(row, dict) else row
    return [x if x is None else x.decode() if isinstance(x, bytes) else str(x) for x in cells]


class PyMySql(Wire):
    @property
    def login(self) -> object:
        return getattr(self.connection, "server_thread_id", None), self.connection.host

    def is_closed(self) -> bool:
        return not self.connection.open

    def close(self) -> None:
        with contextlib.suppress(pymysql.Error, OSError):
            self.connection.close()

    async def _run(self, deadline: float, statements: Sequence[str]) -> Row:
        return await self.runtime.offload(lambda: self._run_blocking(deadline, statements))

    def _run_blocking(self, deadline: float, statements: Sequence[str]) -> Row:
        connection = self.connection
        row: Row = []
        # The driver takes its timeouts only when it connects.
        own = connection._read_timeout
        connection._read_timeout = min(left(deadline) + 0.001, own or float("inf"))
        try:
            cursor = connection.cursor(pymysql.cursors.Cursor)
            for statement in statements:
                cursor.execute(statement)
                if isinstance(statement, Query):
                    row = _text(cursor.fetchone())
        except pymysql.Error as error:
            raise server_error(error) from error
        finally:
            connection._read_timeout = own
        return row


class AioMySql(Wire):
    @property
    def login(self) -> object:
        return getattr(self.connection, "server_thread_id", None), self.connection.host

    def is_closed(self) -> bool:
        return bool(self.connection.closed)

    def close(self) -> None:
        self.connection.close()

    async def _run(self, deadline: float, statements: Sequence[str]) -> Row:
        row: Row = []
        try:
            async with asyncio.timeout(left(deadline)):
                for statement in statements:
                    if not isinstance(statement, Query):
                        await self.connection.query(statement)
                        continue
                    async with self.connection.cursor() as cursor:
                        await cursor.execute(statement)
                        row = _text(await cursor.fetchone())
        except pymysql.Error as error:
            raise server_error(error) from error
        return row
