"""The handle on a cluster."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .._core import client as core
from .._core import services
from .._core.transaction import Subordinate as CoreSubordinate
from .._runtime import Threads, run
from .._values import Body, Message, Request, State
from .._wire.settings import File, settings
from .handle import Handle
from .locks import LockSession
from .manager import AsCoroutines, Manager, ResourceManager
from .queues import Queue
from .transaction import Subordinate, Transaction


def connect(
    endpoints: str | Iterable[str] | None = None,
    *,
    timeout: float = 30.0,
    search_timeout: float = 10.0,
    tls_ca: File | None = None,
    token: str | None = None,
) -> "Client":
    """Attaches to the first of the endpoints, each a node's `HOST:PORT`, that takes the session.

    `timeout` is how long a transaction has from its begin to its commit. `search_timeout` bounds
    the search for a node, or for the outcome of a commit whose reply was lost. `tls_ca` names the
    PEM file of the authority that signed the nodes' certificates, and turns TLS on.

    What is left out comes from `BETROTH_ENDPOINTS`, `BETROTH_TLS_CA`, and `BETROTH_TOKEN` or
    `BETROTH_TOKEN_FILE`.
    """
    chosen = settings(endpoints, timeout, search_timeout, tls_ca, token)
    return Client(run(core.Client._open(chosen, Threads())))


class Server(Handle[services.Server], twin=services.Server):
    def wait(self) -> None:
        run(self._core.wait())

    def stop(self) -> None:
        run(self._core.stop())


class Client(Handle[core.Client], twin=core.Client):
    @property
    def endpoint(self) -> str | None:
        return self._core.endpoint

    def transaction(self, *, timeout: float | None = None) -> Transaction:
        return Transaction(run(self._core.transaction(timeout=timeout).work))

    def attach(self, context: str, *, read_only: bool = False) -> Subordinate:
        return Subordinate(run(self._core.attach(context, read_only=read_only).work))

    def state(self, tid: str) -> State:
        return run(self._core.state(tid))

    def queue(self, name: str) -> Queue:
        return Queue(self._core.queue(name))

    def publish(self, topic: str, message: Message | Body) -> list[str]:
        return run(self._core.publish(topic, message))

    def declare(self, name: str, store: ResourceManager) -> Manager:
        return Manager(run(self._core.declare(name, AsCoroutines(store)).work))

    def lock_session(self, *, ttl: float = 10.0) -> LockSession:
        return LockSession(run(self._core.lock_session(ttl=ttl).work))

    def offer(
        self,
        name: str,
        handler: Callable[[Subordinate, Request], Body | None],
        *,
        schema: str | Mapping[str, Any] | None = None,
        workers: int = 4,
    ) -> Server:
        async def handle(part: CoreSubordinate, request: Request) -> Body | None:
            return handler(Subordinate(part), request)

        return Server(run(self._core.offer(name, handle, schema=schema, workers=workers).work))

    def call(self, service: str, body: Body = b"") -> bytes:
        return run(self._core.call(service, body))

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

    def reply(self, service: str, request_id: str, *, wait: float = 0.0) -> bytes | None:
        return run(self._core.reply(service, request_id, wait=wait))

    def close(self) -> None:
        run(self._core.close())
