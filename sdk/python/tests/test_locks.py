"""Locks of sessions, and of transactions."""

import asyncio
from collections.abc import Callable

import pytest
from conftest import Form

import betroth
from betroth import Mode
from rig.drivers import settle
from rig.fixtures import Site, unique
from rig.relay import Relay
from rig.waiting import PATIENCE, Address


def test_modes_agree_with_the_nodes(client: betroth.Client) -> None:
    with client.lock_session() as session:
        for held in Mode:
            for wanted in Mode:
                name = unique()
                session.lock(name, held)
                try:
                    granted = session.lock(name, wanted, wait=0).mode is wanted
                except betroth.LockBusyError:
                    granted = False
                assert granted == held.compatible_with(wanted), (held, wanted)


async def test_a_holder_hears_of_a_waiter_and_passes_it_a_value(form: Form) -> None:
    client, name = await form.connect(), unique()
    ours, theirs = [await settle(client.lock_session()) for _ in range(2)]
    async with form.block(ours.lock(name)) as lock:
        assert await settle(lock.blocking(0)) is None
        with pytest.raises(betroth.LockBusyError):
            await settle(theirs.lock(name, Mode.PR, wait=0.01))
        waiter = form.start(lambda: theirs.lock(name, Mode.CR))
        while await settle(lock.blocking()) is not Mode.CR:
            pass
        lock.set_value(b"seven")
        await settle(lock.convert(Mode.PR))
        reader = await waiter
        assert (reader.value, reader.token > 0, lock.mode) == (b"seven", True, Mode.PR)
        with pytest.raises(betroth.RefusedError):
            lock.set_value(b"eight")
        with pytest.raises(betroth.LockBusyError):
            await settle(lock.convert(Mode.EX, wait=0))
        child = await settle(lock.child("row"))
        assert not await settle(child.lost(0))
    assert await settle(child.lost())
    before = reader.token
    await settle(reader.convert(Mode.EX))
    assert reader.token > before


async def test_one_wait_of_a_deadlock_fails(form: Form) -> None:
    client, names = await form.connect(), [unique(), unique()]
    sessions = [await settle(client.lock_session()) for _ in names]
    for session, name in zip(sessions, names, strict=True):
        await settle(session.lock(name))
    waits = [form.start(lambda i=i: sessions[i].lock(names[1 - i])) for i in range(2)]
    (victim,), (survivor,) = await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    assert isinstance(victim.exception(), betroth.DeadlockError)
    await settle(sessions[waits.index(victim)].close())
    assert (await survivor).mode is Mode.EX


@pytest.mark.parametrize("form", ["asyncio"], indirect=True)
async def test_a_cancelled_wait_is_withdrawn(form: Form) -> None:
    client, name = await form.connect(), unique()
    ours, theirs = await client.lock_session(), await client.lock_session()
    held, other = await ours.lock(name, Mode.PR), await theirs.lock(name, Mode.CR)
    for call in [lambda: theirs.lock(name), lambda: other.convert(Mode.PW)]:
        waiter = form.start(call)
        await held.blocking()
        waiter.cancel()
        await asyncio.wait([waiter])
    assert other.mode is Mode.CR
    await held.convert(Mode.NL)
    assert (await ours.lock(name, Mode.PW, wait=PATIENCE)).mode is Mode.PW


@pytest.mark.parametrize("name", ["", "x" * 256, "\ud800", "a\nb", 7])
def test_a_bad_name_is_refused_and_the_session_lives_on(client: betroth.Client, name: str) -> None:
    with client.lock_session() as session, session.lock(unique()):
        with pytest.raises(betroth.RefusedError):
            session.lock(name)
        assert session.lock(unique()).token


async def test_locks_and_waits_are_reclaimed_or_else_reported_lost(
    form: Form, site: Site, relay_to: Callable[[Address], Relay]
) -> None:
    relays = [relay_to(node.address) for node in site.cluster.nodes[:2]]
    client, rival = await form.connect([relay.endpoint for relay in relays]), await form.connect()
    mine, awaited = unique(), unique()
    session, other = await settle(client.lock_session(ttl=3)), await settle(rival.lock_session())
    lock, blocker = await settle(session.lock(mine)), await settle(other.lock(awaited))
    waiter = form.start(lambda: session.lock(awaited))
    await form.start(blocker.blocking)

    relays[0].cut()
    await form.start(blocker.blocking)
    await settle(blocker.release())
    assert (await waiter).mode is Mode.EX
    with pytest.raises(betroth.LockBusyError):
        await settle(other.lock(mine, wait=0))
    lock.check()

    relays[1].cut()
    successor = await settle(other.lock(mine))
    assert successor.token > lock.token
    with pytest.raises(betroth.LockLostError):
        lock.check()
    with pytest.raises(betroth.LockLostError):
        await settle(lock.release())


async def test_a_transaction_holds_its_locks_until_it_ends(form: Form) -> None:
    client, name = await form.connect(), unique()
    async with form.block(client.transaction()) as second:
        async with form.block(client.transaction()) as first:
            grant = await settle(first.lock([name, "7"]))
            assert (await settle(first.lock([name, "7"], Mode.PR))).mode is grant.mode is Mode.EX
            with pytest.raises(betroth.LockBusyError):
                await settle(second.lock([name, "7"], Mode.PR, wait=0))
            await settle(second.lock([name, "8"]))
            waiter = form.start(lambda: second.lock([name, "7"]))
        assert (await waiter).token > grant.token
