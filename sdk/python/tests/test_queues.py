"""Queues and topics."""

import asyncio
from collections.abc import Callable

import pytest
from conftest import Form

import betroth
from betroth import Message
from rig.drivers import settle
from rig.fixtures import Site, insert, unique
from rig.relay import Relay
from rig.waiting import PATIENCE, Address, until


async def test_a_message_keeps_what_it_was_given(form: Form, site: Site) -> None:
    queue = (await form.connect()).queue(site.new_queue())
    urgent = Message(b"\0", headers={"é": "1"}, priority=9, reply_to="me", correlation_id="7")
    ids = await settle(queue.enqueue_batch(["plain", urgent, Message("late", delay=3600), b"last"]))
    peeked = await settle(queue.peek())
    assert [message.id for message in peeked] == [ids[1], ids[0], ids[3], ids[2]]

    assert await settle(queue.dequeue(correlation_id="8")) is None
    taken = await settle(queue.dequeue(correlation_id="7"))
    assert taken == peeked[0]
    assert (taken.body, taken.headers, taken.priority, taken.reply_to) == (
        b"\0",
        {"é": "1"},
        9,
        "me",
    )
    assert [m.body for m in await settle(queue.dequeue_batch(10))] == [b"plain", b"last"]
    assert await settle(queue.dequeue(wait=0.05)) is None
    assert not await settle(queue.watch(0.01))


async def test_a_waiting_transaction_takes_what_another_publishes(form: Form, site: Site) -> None:
    client, row, topic = await form.connect(), unique(), unique("topic")
    names = [site.new_queue(), site.new_queue()]
    site.cluster.run("topic", "set", topic, *names)
    consumer = await settle(client.transaction())
    waiter = form.start(lambda: consumer.queue(names[0]).dequeue(wait=PATIENCE))
    async with form.block(client.transaction()) as tx:
        assert await settle(tx.publish(topic, row)) == sorted(names)
        await settle(tx.execute("a", insert(row)))
        assert not waiter.done()
    assert (await waiter).attempts == 0
    await settle(consumer.abort())
    again, copy = [await settle(client.queue(name).dequeue(wait=PATIENCE)) for name in names]
    assert (again.body, again.attempts, copy.body) == (row.encode(), 1, row.encode())


def test_a_refusal_says_why_and_aborts_the_transaction(client: betroth.Client, site: Site) -> None:
    small = site.new_queue("--quota", "64KiB")
    for name, body, error in [
        (small, b"x" * 100_000, betroth.QueueFullError),
        ("absent", b"", betroth.RefusedError),
        (small, 7, betroth.RefusedError),
        (small, Message(b"", priority=-1), betroth.RefusedError),
    ]:
        tx = client.transaction()
        tx.queue(small).enqueue("beside")
        for scope in [client, tx]:
            with pytest.raises(error):
                scope.queue(name).enqueue(body)
        with pytest.raises(betroth.AbortedError):
            tx.commit()
    assert client.queue(small).dequeue() is None


async def test_a_lost_reply_is_unknown_and_never_repeated_but_a_wait_moves_on(
    form: Form, site: Site, relay_to: Callable[[Address], Relay]
) -> None:
    relay, name = relay_to(site.cluster.nodes[0].address), site.new_queue()
    client = await form.connect([relay.endpoint, site.cluster.endpoints[1]])
    queue, reply = client.queue(name), relay.hold_answer_to("once")
    waiter = form.start(lambda: queue.watch(PATIENCE, correlation_id="later"))
    enqueue = form.start(lambda: queue.enqueue("once"))
    await asyncio.to_thread(reply.wait)
    await until("it is in", lambda: site.cluster.run("queue", "peek", name)["messages"])
    reply.cut()
    with pytest.raises(betroth.OutcomeUnknownError):
        await enqueue
    await settle(queue.enqueue(Message("twice", correlation_id="later")))
    assert await waiter
    assert [message.body for message in await settle(queue.peek())] == [b"once", b"twice"]
