"""Ordinary connections of each driver, as their users open them."""

import asyncpg
import psycopg
import psycopg_pool
import pymysql
import pytest
from conftest import Form

import betroth
from rig.drivers import run, scalar, settle
from rig.fixtures import Site, insert, unique

asyncio_only = pytest.mark.parametrize("form", ["asyncio"], indirect=True)
WAIT = {"a": "SHOW lock_timeout", "m": "SELECT @@innodb_lock_wait_timeout"}


@pytest.mark.parametrize("autocommit", [True, False])
@pytest.mark.parametrize(
    ("form", "postgres", "mariadb"),
    [
        ("blocking", "psycopg", "pymysql"),
        ("asyncio", "psycopg-async", "pymysql"),
        ("asyncio", "asyncpg", "aiomysql"),
    ],
    indirect=["form"],
)
async def test_a_connection_is_as_it_was_after_each_outcome(
    form: Form, site: Site, postgres: str, mariadb: str, autocommit: bool
) -> None:
    client = await form.connect(timeout=45)
    connections = {
        "a": await form.open(postgres, site.databases["a"], autocommit=autocommit),
        "m": await form.open(mariadb, site.databases["m"], autocommit=autocommit),
    }
    for names in ["am", "a", "m"]:
        for fails in [False, True]:
            row = unique()
            try:
                async with form.block(client.transaction()) as tx:
                    for name in names:
                        await settle(tx.enlist(name, connections[name]))
                        await run(connections[name], insert(row))
                        assert await scalar(connections[name], WAIT[name]) not in ("0", 50)
                    if fails:
                        raise KeyError
            except KeyError:
                assert isinstance(tx.outcome, betroth.AbortedError)
            else:
                assert tx.outcome == betroth.Committed(tx.tid)
            assert site.holders(row) == ("" if fails else names)
            assert not site.ours_prepared()
            assert [await scalar(connections[name], WAIT[name]) for name in "am"] == ["0", 50]

    row = unique()
    for connection in connections.values():
        await run(connection, insert(row))
    assert site.holders(row) == ("am" if autocommit else "a" * (postgres == "asyncpg"))
    assert await scalar(connections["m"], "SELECT @@pseudo_slave_mode") == 0


def test_row_factories_and_isolation_levels_are_respected(
    client: betroth.Client, site: Site
) -> None:
    row = unique()
    with (
        site.databases["a"].connect(row_factory=psycopg.rows.dict_row) as postgres,
        site.databases["m"].connect(
            cursorclass=pymysql.cursors.SSDictCursor, use_unicode=False
        ) as mariadb,
    ):
        postgres.isolation_level = psycopg.IsolationLevel.SERIALIZABLE
        with client.transaction() as tx:
            tx.enlist("a", postgres)
            tx.enlist("m", mariadb)
            tx.enlist("m", mariadb)
            level = postgres.execute("SHOW transaction_isolation").fetchone()
            with postgres.transaction():
                postgres.execute(insert(row))
            with pytest.raises(psycopg.errors.UniqueViolation), postgres.transaction():
                postgres.execute(insert(row))
            mariadb.query(insert(row))
    assert level == {"transaction_isolation": "serializable"}
    assert site.holders(row) == "am"


def test_an_open_transaction_is_continued_only_if_it_is_known_to_have_written_nothing(
    client: betroth.Client, site: Site
) -> None:
    row = unique()
    with site.databases["a"].connect() as postgres:
        postgres.execute("SELECT count(*) FROM moves")
        with client.transaction() as tx:
            tx.enlist("a", postgres)
            postgres.execute(insert(row))
            tx.execute("b", insert(row))
    assert site.holders(row) == "ab"

    for name in "am":
        row = unique()
        with site.databases[name].connect() as connection:
            connection.cursor().execute(insert(row))
            for read_only in [False, True]:
                tx = client.transaction()
                with pytest.raises(betroth.RefusedError, match="commit or roll back first"):
                    tx.enlist(name, connection, read_only=read_only)
                with pytest.raises(betroth.AbortedError):
                    tx.commit()
            assert site.holders(row) == ""
            connection.commit()
        assert site.holders(row) == name


def test_leaving_a_connections_block_first_commits_nothing(
    client: betroth.Client, site: Site
) -> None:
    row = unique()

    def misnest(connection_block: psycopg.Connection) -> None:
        with client.transaction() as tx, connection_block as connection:
            tx.enlist("a", connection)
            connection.execute(insert(row))

    with psycopg_pool.ConnectionPool(site.databases["a"].url, min_size=1) as pool:
        for connection_block in [site.databases["a"].connect(), pool.connection()]:
            with pytest.raises(betroth.RefusedError, match="enlisted"):
                misnest(connection_block)
            assert site.settled(row) == ""
        with pool.connection() as connection, client.transaction() as tx:
            tx.enlist("a", connection)
            connection.execute(insert(row))
    assert site.holders(row) == "a"


@pytest.mark.parametrize("autocommit", [True, False])
@pytest.mark.parametrize("others", ["", "a"])
def test_a_mariadb_connection_that_logs_in_again_is_damage(
    client: betroth.Client, site: Site, autocommit: bool, others: str
) -> None:
    row, tx = unique(), client.transaction()
    with site.databases["m"].connect(autocommit=autocommit) as mariadb:
        tx.enlist("m", mariadb)
        for name in others:
            tx.execute(name, insert(row))
        mariadb.close()
        mariadb.connect()
        mariadb.query(insert(row))
        with pytest.raises(betroth.DamagedError):
            tx.commit()
        assert site.settled(row) == "m" * autocommit


def test_a_connection_that_is_closed_or_busy_at_the_commit_aborts(
    client: betroth.Client, site: Site
) -> None:
    for name, spoil in [
        ("a", lambda connection: connection.close()),
        ("m", lambda connection: connection.close()),
        ("a", lambda connection: connection.pgconn.enter_pipeline_mode()),
        ("a", lambda connection: connection.pgconn.send_query(b"COPY moves FROM STDIN")),
    ]:
        row, tx, connection = unique(), client.transaction(), site.databases[name].connect()
        tx.enlist(name, connection)
        connection.cursor().execute(insert(row))
        spoil(connection)
        with pytest.raises(betroth.AbortedError):
            tx.commit()
        assert site.settled(row) == ""


def test_a_connection_serves_one_transaction_at_a_time(client: betroth.Client, site: Site) -> None:
    row = unique()
    with site.databases["a"].connect() as connection, client.transaction() as tx:
        tx.enlist("a", connection)
        connection.execute(insert(row))
        with pytest.raises(betroth.RefusedError, match="enlisted already"):
            client.transaction().enlist("a", connection)
        with pytest.raises(betroth.RefusedError, match=r"cannot enlist a psycopg\.Cursor"):
            client.transaction().enlist("a", connection.cursor())
    assert site.holders(row) == "a"


def test_the_connection_of_a_dropped_transaction_can_only_roll_back(
    client: betroth.Client, site: Site
) -> None:
    row = unique()
    with site.databases["a"].connect() as connection:
        client.transaction().enlist("a", connection)
        connection.execute(insert(row))
        with pytest.raises(betroth.RefusedError, match="roll back first"):
            client.transaction().enlist("a", connection)
        with pytest.raises(betroth.RefusedError):
            connection.commit()
        connection.rollback()
    assert site.settled(row) == ""


@asyncio_only
async def test_asyncpg_works_from_its_pool_and_nests_savepoints(form: Form, site: Site) -> None:
    client, row, undone = await form.connect(), unique(), unique()
    async with asyncpg.create_pool(site.databases["a"].url, min_size=1, max_size=1) as pool:
        async with pool.acquire() as connection:
            async with client.transaction() as tx:
                await tx.enlist("a", connection)
                async with connection.transaction():
                    await connection.execute(insert(row))
                await tx.execute("m", insert(row))
            own = connection.transaction()
            await own.start()
            await connection.execute(insert(undone))
            await own.rollback()

        tx = await client.transaction()
        async with pool.acquire() as connection:
            await tx.enlist("a", connection)
            await connection.execute(insert(undone))
        with pytest.raises(betroth.AbortedError):
            await tx.commit()
        assert await pool.fetchval("SELECT 1") == 1
    assert [site.holders(row), site.holders(undone)] == ["am", ""]
