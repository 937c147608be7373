"""Queues and topics, inside a transaction or outside any."""

import functools
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from .._errors import (
    Error,
    OutcomeUnknownError,
    QueueFullError,
    RefusedError,
    UnavailableError,
)
from .._runtime import after, left
from .._values import Body, Delivery, Message, as_bytes
from .._wire.leases import Leases
from .._wire.link import Link
from .._wire.messages import Proto, accepted, bad_reply, part, word
from .._wire.settings import milliseconds, seconds

if TYPE_CHECKING:
    from .transaction import Part

_LONGEST_WATCH = 2.0
_PAGE = 1000


def _answer(reply: Proto, kind: str) -> Proto:
    answer = part(reply, "queue")
    if not answer.HasField("failure"):
        return part(answer, kind)
    match word(answer.failure, "code"):
        case "queue_full" | "volume_full":
            raise QueueFullError(answer.failure.message)
        case "outcome_unknown":
            raise OutcomeUnknownError("", answer.failure.message)
    raise RefusedError(answer.failure.message)


def _to_wire(message: Message | Body) -> dict[str, Any]:
    if not isinstance(message, Message):
        return {"body": as_bytes(message)}
    delay = seconds("delay", message.delay, zero=True)
    return {
        "body": as_bytes(message.body),
        "headers": dict(message.headers),
        "priority": message.priority,
        "delay_ms": milliseconds(delay) if delay else 0,
        "reply_to": message.reply_to,
        "correlation_id": message.correlation_id,
    }


def _from_wire(delivery: Proto) -> Delivery:
    message = delivery.message
    return Delivery(
        id=delivery.id,
        body=message.body,
        headers=dict(message.headers),
        priority=message.priority,
        reply_to=message.reply_to or None,
        correlation_id=message.correlation_id or None,
        enqueued_at=datetime.fromtimestamp(delivery.enqueued_ms / 1000, UTC),
        attempts=delivery.attempts,
        dead_from=delivery.dead_from or None,
    )


class Queue:
    """A queue, as seen from a transaction or from a client.

    In a transaction, an enqueue or dequeue that fails aborts it. Outside any, each commits by
    itself, and raises `OutcomeUnknownError` if its reply is lost.
    """

    def __init__(self, link: Link, name: str, within: "Part | None") -> None:
        self._link, self._name, self._within = link, name, within

    async def _change(self, kind: str, verb: str, build: Callable[[], object]) -> Proto:
        def request(tid: str) -> dict[str, Any]:
            return {"queue": {"name": self._name, "tid": tid, verb: build()}}

        if self._within is not None:
            return await self._within._at_node(request, lambda reply: _answer(reply, kind))

        async def attempt(leases: Leases, deadline: float) -> Proto:
            with leases.in_use():
                asked = leases.session.send(**request(""))
                try:
                    reply = await self._link.runtime.wait(asked, after(self._link.settings.search))
                except (UnavailableError, TimeoutError) as error:
                    why = error.reason if isinstance(error, Error) else "the node did not answer"
                    raise OutcomeUnknownError("", f"{verb} on {self._name}: {why}") from None
            return _answer(accepted(reply), kind)

        return await self._link.retry(attempt)

    async def _publish(self, message: Message | Body) -> list[str]:
        answer = await self._change(
            "published", "publish", lambda: {"messages": [_to_wire(message)]}
        )
        return list(answer.queues)

    async def enqueue(self, message: Message | Body) -> int:
        """Puts a message in, and gives its id."""
        ids = await self.enqueue_batch([message])
        if len(ids) != 1:
            raise bad_reply()
        return ids[0]

    async def enqueue_batch(self, messages: Iterable[Message | Body]) -> list[int]:
        """Puts all of up to 1,000 messages in, or none."""

        def build() -> dict[str, Any]:
            if isinstance(messages, Body):
                raise RefusedError("a batch is a list of messages; use enqueue for one")
            return {"messages": [_to_wire(message) for message in messages]}

        return list((await self._change("enqueued", "enqueue", functools.cache(build))).ids)

    async def dequeue(
        self, *, wait: float = 0.0, correlation_id: str | None = None
    ) -> Delivery | None:
        """Takes the next message. `None` if there is none within `wait` seconds."""
        taken = await self.dequeue_batch(1, wait=wait, correlation_id=correlation_id)
        return taken[0] if taken else None

    async def dequeue_batch(
        self, limit: int, *, wait: float = 0.0, correlation_id: str | None = None
    ) -> list[Delivery]:
        """Takes up to `limit` messages, and waits only for the first."""
        if limit < 1:
            raise RefusedError("limit is at least 1")
        until = after(seconds("wait", wait, zero=True))
        dequeue = {"max": min(limit, _PAGE), "correlation_id": correlation_id}
        while True:
            taken = (await self._change("messages", "dequeue", lambda: dequeue)).messages
            # The wait takes nothing, so no failure or cancellation during it can lose a message.
            if taken or not left(until) or not await self._watch(until, correlation_id):
                return [_from_wire(delivery) for delivery in taken]

    async def watch(self, wait: float, *, correlation_id: str | None = None) -> bool:
        """Waits until a dequeue might find a message, and tells whether it might."""
        return await self._watch(after(seconds("wait", wait, zero=True)), correlation_id)

    async def _watch(self, until: float, correlation_id: str | None) -> bool:
        async def attempt(leases: Leases, deadline: float) -> Proto:
            wait_ms = milliseconds(min(left(until), _LONGEST_WATCH))
            watch = {"wait_ms": wait_ms, "correlation_id": correlation_id}
            asked = leases.session.send(queue={"name": self._name, "watch": watch})
            return _answer(accepted(await self._link.runtime.wait(asked, deadline)), "ready")

        while not await self._link.retry(
            attempt, after(_LONGEST_WATCH + self._link.settings.search)
        ):
            if self._within is not None:
                self._within._check_alive()
            if not left(until):
                return False
        return True

    async def peek(self, limit: int = 100, *, correlation_id: str | None = None) -> list[Delivery]:
        """Reads without taking: the ready messages in their order, and then the others."""
        found: list[Delivery] = []
        cursor = None
        while (wanted := min(limit - len(found), _PAGE)) > 0:
            peek = {"max": wanted, "correlation_id": correlation_id, "after": cursor}
            page = _answer(
                await self._link.ask(queue={"name": self._name, "peek": peek}), "messages"
            )
            found.extend(map(_from_wire, page.messages))
            if not page.HasField("next"):
                break
            cursor = page.next
        return found
