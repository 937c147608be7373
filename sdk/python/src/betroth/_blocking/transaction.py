"""Transactions and their parts."""

from collections.abc import Sequence

from .._core import transaction as core
from .._errors import Error
from .._runtime import run
from .._values import Body, Committed, Grant, Message, Mode, Rows, Value
from .handle import Handle, Twin
from .queues import Queue


class Call(Twin[core.Call], twin=core.Call):
    def result(self) -> bytes:
        return run(self._core.result())


class Part(Handle[core.Part], twin=core.Part):
    @property
    def tid(self) -> str:
        return self._core.tid

    def context(self) -> str:
        return run(self._core.context())

    def set_rollback_only(self) -> None:
        self._core.set_rollback_only()

    def enlist(self, resource: str, connection: object, *, read_only: bool = False) -> None:
        run(self._core.enlist(resource, connection, read_only=read_only))

    def execute(self, resource: str, sql: str, params: Sequence[Value] = ()) -> Rows:
        return run(self._core.execute(resource, sql, params))

    def queue(self, name: str) -> Queue:
        return Queue(self._core.queue(name))

    def publish(self, topic: str, message: Message | Body) -> list[str]:
        return run(self._core.publish(topic, message))

    def lock(
        self, name: str | Sequence[str], mode: Mode = Mode.EX, *, wait: float | None = None
    ) -> Grant:
        return run(self._core.lock(name, mode, wait=wait))

    def call(self, service: str, body: Body = b"") -> bytes:
        return run(self._core.call(service, body))

    def start_call(self, service: str, body: Body = b"") -> Call:
        return Call(self._core.start_call(service, body))

    def submit(
        self,
        service: str,
        request_id: str,
        body: Body = b"",
        *,
        max_attempts: int | None = None,
        timeout: float | None = None,
        keep: float | None = None,
    ) -> bool:
        return run(
            self._core.submit(
                service, request_id, body, max_attempts=max_attempts, timeout=timeout, keep=keep
            )
        )

    def abort(self) -> None:
        run(self._core.abort())


class Transaction(Part, twin=core.Transaction):
    _core: core.Transaction

    @property
    def outcome(self) -> Committed | Error | None:
        return self._core.outcome

    def commit(self) -> Committed:
        return run(self._core.commit())


class Subordinate(Part, twin=core.Subordinate):
    _core: core.Subordinate

    def done(self) -> None:
        run(self._core.done())
