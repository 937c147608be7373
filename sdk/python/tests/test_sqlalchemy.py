"""A session over several engines."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import pytest
import sqlalchemy
from conftest import Form
from sqlalchemy import orm, text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

import betroth
import betroth.sqlalchemy
from rig.databases import Database
from rig.drivers import settle
from rig.fixtures import Site, insert, unique
from rig.relay import Relay
from rig.waiting import Address


def mapped() -> type:
    class Base(orm.DeclarativeBase):
        pass

    class Move(Base):
        __tablename__ = "moves"
        id: orm.Mapped[str] = orm.mapped_column(primary_key=True)

    return Move


InPostgres, InMariaDb = mapped(), mapped()

each_stack = pytest.mark.parametrize(
    ("form", "dialects"),
    [
        ("blocking", ["postgresql+psycopg", "mysql+pymysql"]),
        ("asyncio", ["postgresql+psycopg", "mysql+aiomysql"]),
        ("asyncio", ["postgresql+asyncpg", "mysql+aiomysql"]),
    ],
    ids=["blocking", "psycopg", "asyncpg"],
    indirect=["form"],
)


async def sessions(
    form: Form, dialects: list[str], databases: dict[str, Database] | None = None, **options: Any
) -> Any:
    """Each pool has one connection, so a test meets whatever the last session left on it."""
    engines = {}
    for name, dialect in zip("am", dialects, strict=True):
        url = sqlalchemy.make_url((databases or form.site.databases)[name].url).set(
            drivername=dialect
        )
        create = sqlalchemy.create_engine if form.blocking else create_async_engine
        engines[name] = create(url, pool_size=1, max_overflow=0, pool_pre_ping=True, **options)
        form.opened.push_async_callback(lambda engine=engines[name]: settle(engine.dispose()))
    common = {"client": await form.connect(), "resources": engines}
    common["binds"] = {InPostgres: engines["a"], InMariaDb: engines["m"]}
    if form.blocking:
        return orm.sessionmaker(class_=betroth.sqlalchemy.Session, **common)
    return async_sessionmaker(sync_session_class=betroth.sqlalchemy.Session, **common)


def on(table: type, session: Any, sql: str) -> Any:
    return settle(session.execute(text(sql), bind_arguments={"mapper": table}))


@each_stack
async def test_a_session_commits_in_all_its_engines_or_none(
    form: Form, site: Site, dialects: list[str]
) -> None:
    factory, before = await sessions(form, dialects), site.commit_records()
    rows = committed, rolled_back, closed, failed, spoiled, last = [unique() for _ in range(6)]
    async with form.block(factory.begin()) as session:
        session.add_all([InPostgres(id=committed), InMariaDb(id=committed)])
    assert site.commit_records() == before + 1

    async with form.block(factory()) as session:
        session.add_all([InPostgres(id=rolled_back), InMariaDb(id=rolled_back)])
        await settle(session.flush())
        await settle(session.rollback())

        session.add_all([InPostgres(id=failed), InMariaDb(id=failed), InMariaDb(id=committed)])
        with pytest.raises(sqlalchemy.exc.IntegrityError):
            await settle(session.commit())
        await settle(session.rollback())

        session.add_all([InPostgres(id=spoiled), InMariaDb(id=spoiled)])
        await on(InPostgres, session, "NOTIFY spoiler")
        with pytest.raises(betroth.AbortedError, match="cannot PREPARE"):
            await settle(session.commit())
        await settle(session.rollback())

        session.add_all([InPostgres(id=last), InMariaDb(id=last)])
        await settle(session.commit())
        session.add_all([InPostgres(id=closed), InMariaDb(id=closed)])
        await settle(session.flush())
    assert [site.settled(row) for row in rows] == ["am", "", "", "", "", "am"]


@each_stack
async def test_savepoints_and_isolation_levels_work(
    form: Form, site: Site, dialects: list[str]
) -> None:
    factory = await sessions(form, dialects, isolation_level="SERIALIZABLE")
    kept, undone = unique(), unique()
    async with form.block(factory.begin()) as session:
        async with form.block(session.begin_nested()):
            session.add_all([InPostgres(id=kept), InMariaDb(id=kept)])
        with contextlib.suppress(sqlalchemy.exc.IntegrityError):
            async with form.block(session.begin_nested()):
                await on(InMariaDb, session, insert(undone))
                await on(InPostgres, session, insert(kept))
        level = (await on(InPostgres, session, "SHOW transaction_isolation")).scalar()
    assert (level, site.holders(kept), site.holders(undone)) == ("serializable", "am", "")


@each_stack
async def test_a_session_shares_its_transaction_and_can_be_a_subordinate(
    form: Form, site: Site, dialects: list[str]
) -> None:
    factory, row, alone = await sessions(form, dialects), unique(), unique()

    async def transaction_of(session: Any) -> Any:
        if form.blocking:
            return session.betroth()
        return await session.run_sync(betroth.sqlalchemy.Session.betroth)

    async with form.block(factory.begin()) as root:
        root.add(InPostgres(id=row))
        context = await settle((await transaction_of(root)).context())
        async with form.block(factory(context=context)) as service:
            service.add(move := InMariaDb(id=row))
            await settle(service.commit())
            assert move.id == row
            with pytest.raises(betroth.RefusedError, match="ended its part"):
                await on(InMariaDb, service, "SELECT 1")
        assert site.holders(row) == ""
    async with form.block(factory.begin()) as session:
        await settle((await transaction_of(session)).execute("b", insert(alone)))
        await settle(session.begin_nested())
    assert (site.settled(row), site.holders(alone)) == ("am", "b")


@pytest.mark.parametrize("form", ["blocking"], indirect=True)
async def test_an_engine_that_is_no_resource_rules_out_the_commit(form: Form, site: Site) -> None:
    factory, row = await sessions(form, ["postgresql+psycopg", "mysql+pymysql"]), unique()
    with factory(resources={"a": factory.kw["resources"]["a"]}) as session:
        session.add(InPostgres(id=row))
        session.flush()
        with pytest.raises(betroth.RefusedError, match="not among"):
            await on(InMariaDb, session, insert(row))
        with pytest.raises(betroth.RefusedError, match="could not be enlisted"):
            session.commit()
    assert site.settled(row) == ""


@each_stack
async def test_a_commit_returns_though_a_connection_breaks_after_the_decision(
    form: Form, site: Site, dialects: list[str], relay_to: Callable[[Address], Relay]
) -> None:
    relay, row = relay_to(site.databases["a"].address), unique()
    databases = site.databases | {"a": site.databases["a"].but(address=relay.address)}
    factory, hold = await sessions(form, dialects, databases), relay.hold_request("COMMIT PREPARED")
    threading.Thread(target=lambda: (hold.wait(), hold.cut())).start()
    async with form.block(factory.begin()) as session:
        session.add_all([InPostgres(id=row), InMariaDb(id=row)])
    await settle(factory.kw["client"].close())
    assert site.settled(row) == "am"


@pytest.mark.parametrize("form", ["blocking"], indirect=True)
async def test_work_that_a_session_drops_is_never_taken_for_committed(form: Form) -> None:
    factory = await sessions(form, ["postgresql+psycopg", "mysql+pymysql"])
    root = factory.kw["client"].transaction()
    with factory(context=root.context()) as service:
        service.add(InPostgres(id=unique()))
    with pytest.raises(betroth.AbortedError):
        root.commit()

    with (
        factory.kw["resources"]["a"].begin() as outer,
        factory(binds={InPostgres: outer}) as session,
    ):
        session.add(InPostgres(id=unique()))
        with pytest.raises(betroth.RefusedError, match="bind the session to engines"):
            session.commit()
