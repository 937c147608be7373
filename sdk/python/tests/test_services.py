"""Offering and calling services."""

import asyncio
import threading
from typing import Any

import pytest
from conftest import Form

import betroth
from rig.drivers import settle
from rig.fixtures import Site, insert, unique
from rig.waiting import PATIENCE


async def record(part: Any, request: betroth.Request) -> str:
    await settle(part.execute("a", insert(request.body.decode())))
    if request.body.startswith(b"bad"):
        raise ValueError("no stock")
    return f"{request.caller} {request.request_id}"


async def offer(form: Form, handler: Any, **options: Any) -> tuple[str, Any]:
    name, client = unique("service"), await form.connect(form.site.cluster.endpoints[1:])
    return name, await settle(client.offer(name, form.callback(handler), **options))


async def test_a_services_work_shares_its_callers_fate(form: Form, site: Site) -> None:
    client, (name, _) = await form.connect(), await offer(form, record)
    rows = alone, awaited, unawaited, undone = [unique() for _ in range(4)]
    assert await settle(client.call(name, alone)) == b"anonymous None"
    async with form.block(client.transaction()) as tx:
        call = tx.start_call(name, awaited)
        tx.start_call(name, unawaited)
        assert await settle(call.result()) == b"anonymous None"

    tx = await settle(client.transaction())
    await settle(tx.call(name, undone))
    with pytest.raises(betroth.AbortedError, match="ValueError: no stock"):
        await settle(tx.call(name, "bad"))
    with pytest.raises(betroth.AbortedError):
        await settle(tx.commit())

    tx = await settle(client.transaction())
    tx.start_call(name, "bad")
    with pytest.raises(betroth.AbortedError):
        await settle(tx.commit())
    assert [site.settled(row) for row in [*rows, "bad"]] == ["a", "a", "a", "", ""]


async def test_bad_requests_and_replies_are_refused(form: Form) -> None:
    async def reply(part: Any, request: betroth.Request) -> object:
        if request.body == b"4" and not form.blocking:
            raise asyncio.CancelledError
        return {b"1": 7, b"2": b"x" * (2 << 20), b"3": None}[request.body]

    client, (name, _) = (
        await form.connect(),
        await offer(form, reply, schema={"type": "integer"}, workers=1),
    )
    for service, body, error in [
        (name, "{}", betroth.RefusedError),
        ("absent", "1", betroth.RefusedError),
        (name, "1", betroth.AbortedError),
        (name, "2", betroth.AbortedError),
        (name, "4", betroth.AbortedError),
    ]:
        with pytest.raises(error):
            await settle(client.call(service, body))
    assert await settle(client.call(name, "3")) == b""


async def test_a_server_that_stops_finishes_the_call_that_it_has(form: Form, site: Site) -> None:
    entered, go_on, row = threading.Event(), threading.Event(), unique()

    async def slow(part: Any, request: betroth.Request) -> str:
        entered.set()
        await asyncio.to_thread(go_on.wait, PATIENCE)
        return await record(part, request)

    client, (name, server) = await form.connect(), await offer(form, slow, workers=1)
    call = form.start(lambda: client.call(name, row))
    await asyncio.to_thread(entered.wait, PATIENCE)
    stop = form.start(server.stop)
    assert not (await asyncio.wait([stop], timeout=0.05))[0]
    go_on.set()
    await asyncio.gather(stop, call)
    assert site.settled(row) == "a"


async def test_a_submitted_request_runs_once_and_its_reply_waits(form: Form, site: Site) -> None:
    client, (name, _) = await form.connect(), await offer(form, record)
    row, undone = unique(), unique()
    assert await settle(client.submit(name, "one", row))
    assert not await settle(client.submit(name, "one", row))
    async with form.block(client.transaction()) as tx:
        await settle(tx.submit(name, "two", "bad", max_attempts=1))
    async with form.block(client.transaction()) as tx:
        await settle(tx.submit(name, "three", undone))
        await settle(tx.abort())

    assert await form.start(lambda: client.reply(name, "one", wait=PATIENCE)) == b"anonymous one"
    with pytest.raises(betroth.RequestFailedError, match="no stock"):
        await form.start(lambda: client.reply(name, "two", wait=PATIENCE))
    with pytest.raises(betroth.RefusedError, match="never submitted"):
        await settle(client.reply(name, "never"))
    assert (site.settled(row), site.settled(undone)) == ("a", "")
