"""One way to connect and to run a statement, whichever Python driver it is."""

import inspect
from typing import Any

import aiomysql
import asyncpg
import psycopg

from .databases import Database


async def settle(value: Any) -> Any:
    """Lets one piece of code drive both forms of the SDK."""
    return await value if inspect.isawaitable(value) else value


async def connect(driver: str, database: Database, *, autocommit: bool) -> Any:
    match driver:
        case "psycopg" | "pymysql":
            return database.connect(autocommit=autocommit)
        case "psycopg-async":
            return await psycopg.AsyncConnection.connect(database.url, autocommit=autocommit)
        case "asyncpg":
            return await asyncpg.connect(database.url, ssl=False)
    assert driver == "aiomysql"
    return await aiomysql.connect(**database.login(), db=database.name, autocommit=autocommit)


async def run(connection: Any, sql: str) -> None:
    await settle((getattr(connection, "execute", None) or connection.query)(sql))


async def scalar(connection: Any, sql: str) -> Any:
    if hasattr(connection, "fetchval"):
        return await connection.fetchval(sql)
    cursor = await settle(connection.cursor())
    await settle(cursor.execute(sql))
    return (await settle(cursor.fetchone()))[0]


async def close(connection: Any) -> None:
    if getattr(connection, "open", True):
        await settle(getattr(connection, "terminate", connection.close)())
