"""Queues, inside a transaction or outside any."""

from collections.abc import Iterable

from .._core import queues as core
from .._runtime import run
from .._values import Body, Delivery, Message
from .handle import Twin


class Queue(Twin[core.Queue], twin=core.Queue):
    def enqueue(self, message: Message | Body) -> int:
        return run(self._core.enqueue(message))

    def enqueue_batch(self, messages: Iterable[Message | Body]) -> list[int]:
        return run(self._core.enqueue_batch(messages))

    def dequeue(self, *, wait: float = 0.0, correlation_id: str | None = None) -> Delivery | None:
        return run(self._core.dequeue(wait=wait, correlation_id=correlation_id))

    def dequeue_batch(
        self, limit: int, *, wait: float = 0.0, correlation_id: str | None = None
    ) -> list[Delivery]:
        return run(self._core.dequeue_batch(limit, wait=wait, correlation_id=correlation_id))

    def watch(self, wait: float, *, correlation_id: str | None = None) -> bool:
        return run(self._core.watch(wait, correlation_id=correlation_id))

    def peek(self, limit: int = 100, *, correlation_id: str | None = None) -> list[Delivery]:
        return run(self._core.peek(limit, correlation_id=correlation_id))
