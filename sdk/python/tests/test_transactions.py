"""What is Python's own in a transaction: blocks, threads, cancellation, signals and forks."""

import asyncio
import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import Form

import betroth
from rig.drivers import run, settle
from rig.fixtures import Site, insert, unique
from rig.relay import Relay
from rig.waiting import PATIENCE, Address, wait_for

RelayTo = Callable[[Address], Relay]


async def test_the_node_runs_statements_with_every_kind_of_value(form: Form, site: Site) -> None:
    client, row = await form.connect(), unique()
    values = (True, -1, 0.5, "é", b"\0", None)
    async with form.block(client.transaction()) as tx:
        sql = "SELECT $1::bool a, $2::int8, $3::float8, $4::text, $5::bytea, $6::int"
        found = await settle(tx.execute("a", sql, values))
        assert (await settle(tx.execute("m", "INSERT INTO moves VALUES (?)", [row]))).affected == 1
        assert await settle(client.state(tx.tid)) is betroth.State.ACTIVE
    assert (found.columns[0], found.rows, site.holders(row)) == ("a", [values], "m")


@pytest.mark.parametrize(
    ("sql", "params", "error"),
    [
        ("SELECT 1/0", [], "division by zero"),
        ("SELECT $1", [b"x" * (5 << 20)], "4 MiB"),
        ("SELECT $1", [2**70], "wrong type or size"),
        ("SELECT $1", [{}], "cannot be a dict"),
    ],
    ids=["failing", "huge", "overflowing", "foreign"],
)
def test_a_statement_that_fails_aborts_though_its_error_is_ignored(
    client: betroth.Client, site: Site, sql: str, params: list[betroth.Value], error: str
) -> None:
    row, tx = unique(), client.transaction()
    tx.execute("m", insert(row))
    with pytest.raises(betroth.Error, match=error):
        tx.execute("a", sql, params)
    with pytest.raises(betroth.AbortedError, match=error):
        tx.commit()
    assert site.settled(row) == ""


def test_an_ended_transaction_repeats_its_outcome_and_takes_no_work(client: betroth.Client) -> None:
    with client.transaction() as tx:
        assert tx.outcome is None
        assert tx.commit() is tx.commit()
    for late in [tx.abort, tx.context, tx.set_rollback_only, lambda: tx.execute("a", "SELECT 1")]:
        with pytest.raises(betroth.RefusedError):
            late()

    with client.transaction() as tx:
        tx.abort()
    tx.abort()
    with pytest.raises(betroth.AbortedError) as caught:
        tx.commit()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.tid, str(copy)) == (betroth.AbortedError, tx.tid, str(caught.value))


async def test_a_subordinates_block_hands_its_work_in(form: Form, site: Site) -> None:
    client, row = await form.connect(), unique()
    service = await form.connect(site.cluster.endpoints[1:])
    async with form.block(client.transaction()) as tx:
        context = await settle(tx.context())
        async with form.block(service.attach(context)) as part:
            await settle(part.execute("a", insert(row)))
            async with form.block(client.attach(await settle(part.context()))) as leaf:
                await settle(leaf.execute("m", insert(row)))
        assert site.holders(row) == ""
    assert site.settled(row) == "am"
    for bad, problem in [(context, "finished"), ("nonsense", "malformed")]:
        with pytest.raises(betroth.ContextError) as caught:
            await settle(service.attach(bad))
        assert caught.value.problem == problem


async def test_branches_are_prepared_at_once_and_decided_in_one_request(
    form: Form, site: Site, relay_to: RelayTo
) -> None:
    node = relay_to(site.cluster.nodes[0].address)
    client, row, holds = await form.connect([node.endpoint]), unique(), []
    tx = await settle(client.transaction())
    for name, driver in zip("amn", ["psycopg", "pymysql", "pymysql"], strict=True):
        relay = relay_to(site.databases[name].address)
        driver += "-async" * (name == "a" and not form.blocking)
        connection = await form.open(driver, site.databases[name].but(address=relay.address))
        await settle(tx.enlist(name, connection))
        await run(connection, insert(row))
        holds.append(relay.hold_request("PREPARE"))
    decision = node.hold_request("bt1-")
    commit = form.start(tx.commit)
    for hold in holds:
        await asyncio.to_thread(hold.wait)
    assert not decision.caught.is_set()
    for hold in holds:
        hold.release()
    await asyncio.to_thread(decision.wait)
    assert len(site.ours_prepared()) == 3
    later = node.hold_request("bt1-")
    decision.release()
    assert (await commit).pending == ()
    later.release()
    assert site.holders(row) == "amn"


@pytest.mark.parametrize("form", ["asyncio"], indirect=True)
async def test_cancellation_aborts_work_but_waits_out_a_commit(
    form: Form, site: Site, relay_to: RelayTo
) -> None:
    client, relay = await form.connect(), relay_to(site.databases["a"].address)
    connection = await form.open("asyncpg", site.databases["a"].but(address=relay.address))

    async def transfer(tx: betroth.aio.Transaction, row: str, sql: str) -> None:
        async with tx:
            await tx.execute("m", insert(row))
            await tx.enlist("a", connection)
            await connection.execute(f"{insert(row)};{sql}")

    for sign, left in [("'work'", ""), ("PREPARE TRANSACTION", "am"), ("BEGIN", "")]:
        tx, row, hold = await client.transaction(), unique(), relay.hold_answer_to(sign)
        task = asyncio.create_task(transfer(tx, row, "SELECT 'work'"))
        await asyncio.to_thread(hold.wait)
        task.cancel()
        await asyncio.sleep(0)
        hold.release()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert isinstance(tx.outcome, betroth.Committed if left else betroth.AbortedError)
        assert connection.is_closed() or not connection.is_in_transaction()
        assert site.settled(row) == left


@pytest.mark.parametrize("form", ["asyncio"], indirect=True)
async def test_an_abort_that_is_cancelled_is_still_an_abort(form: Form) -> None:
    client = await form.connect()
    root = await client.transaction()
    part = await client.attach(await root.context())
    abort = asyncio.create_task(part.abort())
    await asyncio.sleep(0)
    abort.cancel()
    with pytest.raises(betroth.Error):
        await part.done()
    await asyncio.wait([abort])
    with pytest.raises(betroth.AbortedError):
        await part.done()


@pytest.mark.parametrize(("sign", "left"), [("PREPARE TRANSACTION", ""), ("COMMIT PREPARED", "am")])
def test_an_interrupt_in_a_commit_splits_nothing(
    client: betroth.Client, site: Site, relay_to: RelayTo, sign: str, left: str
) -> None:
    relay, row, tx = relay_to(site.databases["a"].address), unique(), client.transaction()
    hold = relay.hold_request(sign)
    postgres = site.databases["a"].but(address=relay.address).connect()
    with site.databases["m"].connect() as mariadb:
        for name, connection in [("a", postgres), ("m", mariadb)]:
            tx.enlist(name, connection)
            connection.cursor().execute(insert(row))

        def interrupt() -> None:
            hold.wait()
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

        previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            tx.commit()
        signal.signal(signal.SIGUSR1, previous)
    hold.cut()
    assert isinstance(tx.outcome, betroth.OutcomeUnknownError)
    with pytest.raises(betroth.OutcomeUnknownError):
        tx.abort()
    assert site.settled(row) == left
    assert client.state(tx.tid) == ("committed" if left else "aborted")


def test_a_commit_tells_of_a_branch_that_someone_else_rolled_back(
    client: betroth.Client, site: Site, relay_to: RelayTo
) -> None:
    relay, row, tx = relay_to(site.databases["a"].address), unique(), client.transaction()
    hold = relay.hold_answer_to("PREPARE TRANSACTION")
    with (
        site.databases["a"].but(address=relay.address).connect() as postgres,
        ThreadPoolExecutor() as pool,
    ):
        tx.enlist("a", postgres)
        postgres.execute(insert(row))
        tx.execute("m", insert(row))
        commit = pool.submit(tx.commit)
        (xid,) = wait_for("it is prepared", site.databases["a"].prepared)
        site.databases["a"].sql(f"ROLLBACK PREPARED '{xid}'")
        hold.release()
        committed = commit.result()
    assert committed.pending == (xid,)
    assert "someone else aborted this branch" in committed.damage[-1]
    assert site.holders(row) == "m"


def test_a_process_that_just_exits_gives_up_its_locks(client: betroth.Client, site: Site) -> None:
    name = unique()
    program = f"import betroth; betroth.connect().lock_session(ttl=300).lock('{name}')"
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, env=site.cluster.environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert client.lock_session().lock(name, wait=PATIENCE).token


def test_threads_share_a_client(client: betroth.Client, site: Site) -> None:
    stem = unique("shared") + "-"

    def work(worker: int) -> list[str]:
        tids = []
        with site.databases["a"].connect() as postgres, site.databases["m"].connect() as mariadb:
            for turn in range(400):
                with client.transaction() as tx:
                    for name, connection in [("a", postgres), ("m", mariadb)] * (turn % 20 == 0):
                        tx.enlist(name, connection)
                        connection.cursor().execute(insert(f"{stem}{worker}-{turn}"))
                tids.append(tx.tid)
        return tids

    with ThreadPoolExecutor(8) as pool:
        tids = [tid for some in pool.map(work, range(8)) for tid in some]
    assert len(set(tids)) == 3200
    count = f"SELECT count(*) FROM moves WHERE id LIKE '{stem}%'"
    assert [site.databases[name].sql(count) for name in "am"] == [[160], [160]]


def test_a_lease_outlasts_its_slowest_transaction(client: betroth.Client, site: Site) -> None:
    row = unique()
    with client.transaction() as slow:
        unused = [client.transaction() for _ in range(2100)][1500]
        tid = unused.tid
        del unused
        wait_for("a spent lease is released", lambda: client.state(tid) != "active")
        slow.execute("a", insert(row))
    assert site.holders(row) == "a"


def test_a_forked_child_cannot_use_its_parents_client(client: betroth.Client) -> None:
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if child == 0:
        try:
            client.transaction()
        except betroth.RefusedError:
            client.close()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    with client.transaction() as tx:
        assert tx.execute("a", "SELECT 1").rows == [(1,)]


def test_a_client_that_is_closed_or_forgotten_leaves_no_thread(site: Site) -> None:
    before = set(threading.enumerate())
    client = betroth.connect(site.cluster.endpoints)
    client.lock_session().lock(unique())
    client.close()
    with pytest.raises(betroth.RefusedError, match="closed"):
        client.transaction()
    betroth.connect(site.cluster.endpoints)
    gc.collect()
    wait_for("the threads end", lambda: set(threading.enumerate()) <= before)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"endpoints": []}, "no endpoint"),
        ({"endpoints": ["localhost"]}, "HOST:PORT"),
        ({"endpoints": "127.0.0.1:99999"}, "HOST:PORT"),
        ({"timeout": float("nan")}, "positive"),
        ({"token": "secret"}, "in the clear"),
        ({"token": "two\nlines", "tls_ca": __file__}, "malformed"),
        ({"tls_ca": "/nonexistent"}, "cannot read"),
        ({"tls_ca": os.devnull}, "no certificate"),
    ],
)
def test_bad_settings_are_refused(site: Site, settings: dict[str, object], error: str) -> None:
    with pytest.raises(betroth.RefusedError, match=error):
        betroth.connect(**{"endpoints": site.cluster.endpoints} | settings)
