"""Branches on the application's own connections. A driver is imported only once it is met."""

import sys

from .._errors import RefusedError
from .._runtime import Runtime, Threads
from .mariadb import MariaDb
from .postgres import Postgres
from .server import Server


def _is(connection: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(connection, getattr(sys.modules[module], name))


def server_of(connection: object, runtime: Runtime) -> Server:
    blocking = isinstance(runtime, Threads)
    if _is(connection, "psycopg", "Connection") or (
        not blocking and _is(connection, "psycopg", "AsyncConnection")
    ):
        from .psycopg import Psycopg

        return Postgres(Psycopg(connection, runtime))
    if _is(connection, "pymysql", "Connection"):
        from .pymysql import PyMySql

        return MariaDb(PyMySql(connection, runtime))
    if not blocking and _is(connection, "asyncpg", "Connection"):
        from .asyncpg import Asyncpg

        return Postgres(Asyncpg(connection, runtime))
    if not blocking and _is(connection, "aiomysql", "Connection"):
        from .pymysql import AioMySql

        return MariaDb(AioMySql(connection, runtime))
    kind = type(connection)
    raise RefusedError(
        f"cannot enlist a {kind.__module__}.{kind.__qualname__}; use a connection of psycopg 3 or "
        "PyMySQL, or with betroth.aio, also one of asyncpg or aiomysql"
    )
