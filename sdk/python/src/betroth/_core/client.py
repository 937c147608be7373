"""The handle on a cluster."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, Self
from weakref import ref

from .._runtime import EventLoop, Opening, Runtime
from .._values import Body, Message, State
from .._wire.leases import Ticket
from .._wire.link import Link, Purpose
from .._wire.settings import File, Settings, seconds, settings
from . import services
from .holdings import ResourceManager
from .locks import LockSession
from .manager import Manager
from .queues import Queue
from .services import Handler, Server
from .standing import Doubts, inquire
from .transaction import Subordinate, Transaction


def connect(
    endpoints: str | Iterable[str] | None = None,
    *,
    timeout: float = 30.0,
    search_timeout: float = 10.0,
    tls_ca: File | None = None,
    token: str | None = None,
) -> Opening["Client"]:
    """As `betroth.connect`. The client belongs to the running event loop."""

    async def start() -> Client:
        chosen = settings(endpoints, timeout, search_timeout, tls_ca, token)
        return await Client._open(chosen, EventLoop())

    return Opening(start())


class _Transactions(Purpose):
    def __init__(self, client: "Client") -> None:
        self._client = ref(client)

    def is_wanted(self) -> bool:
        return self._client() is not None


class Client:
    """A session with a cluster, which moves to another node when its node fails.

    Make one for the process, and share it. Leaving its block closes it.
    """

    def __init__(self, chosen: Settings, runtime: Runtime) -> None:
        self._link = Link(chosen, runtime, _Transactions(self))
        self._doubts = Doubts()
        self._dependants: dict[object, Callable[[], Awaitable[None]]] = {}

    @classmethod
    async def _open(cls, chosen: Settings, runtime: Runtime) -> Self:
        client = cls(chosen, runtime)
        await client._link.open()
        return client

    @property
    def endpoint(self) -> str | None:
        """Where the session is attached. `None` while it looks for a node."""
        leases = self._link.current()
        return None if leases is None else leases.session.endpoint

    def transaction(self, *, timeout: float | None = None) -> Opening[Transaction]:
        """Begins a transaction, as a rule with no round trip."""

        async def begin() -> Transaction:
            limit = self._link.settings.timeout if timeout is None else seconds("timeout", timeout)
            return Transaction(self, await self._ticket(), limit)

        return Opening(begin())

    def attach(self, context: str, *, read_only: bool = False) -> Opening[Subordinate]:
        """Begins this process's part of the transaction that `context` came from.

        `read_only` is a hint that can save a log write. A part that writes anyway commits as usual.
        """

        async def begin() -> Subordinate:
            subordinate = Subordinate(self, await self._ticket(), self._link.settings.search)
            await subordinate._attach(context, read_only)
            return subordinate

        return Opening(begin())

    async def _ticket(self) -> Ticket:
        link = self._link
        return await link.retry(lambda leases, deadline: leases.take(link.runtime, deadline))

    async def state(self, tid: str) -> State:
        """Asks how any transaction of this cluster stands, and leaves it be.

        After an `OutcomeUnknownError`, ask the client that made the commit: it knows whether a
        branch was prepared, and so can tell an abort from a commit that left no record.
        """
        return await inquire(self._link, tid, tid in self._doubts)

    def queue(self, name: str) -> Queue:
        """A queue whose enqueues and dequeues each commit by themselves."""
        return Queue(self._link, name, None)

    async def publish(self, topic: str, message: Message | Body) -> list[str]:
        """Enqueues the message in all of the topic's queues or none, and gives their names."""
        return await self.queue(topic)._publish(message)

    def declare(self, name: str, store: ResourceManager) -> Opening[Manager]:
        """Makes `store` the resource manager called `name`, and finishes what it had prepared."""

        async def start() -> Manager:
            self._link.check()
            manager = Manager(self, name, store)
            await manager._start()
            self._dependants[manager] = manager.close
            return manager

        return Opening(start())

    def lock_session(self, *, ttl: float = 10.0) -> Opening[LockSession]:
        """Opens a session, whose locks are lost once no node has heard from it for `ttl`."""

        async def start() -> LockSession:
            self._link.check()
            session = LockSession(self, ttl)
            await session._start()
            self._dependants[session] = session.close
            return session

        return Opening(start())

    def offer(
        self,
        name: str,
        handler: Handler,
        *,
        schema: str | Mapping[str, Any] | None = None,
        workers: int = 4,
    ) -> Opening[Server]:
        """Serves `name` in the background, with at most `workers` calls at once.

        The handler gets its part of the caller's transaction and the request, and returns the
        reply. If it raises, the transaction aborts. `schema` is a JSON Schema for requests.
        """

        async def start() -> Server:
            server = Server(self, name, handler)
            await server._start(schema, workers)
            self._dependants[server] = server.stop
            return server

        return Opening(start())

    async def call(self, service: str, body: Body = b"") -> bytes:
        """Calls a service in a transaction of its own, and gives the reply once that commits."""
        async with self.transaction() as transaction:
            return await transaction.call(service, body)

    async def submit(
        self,
        service: str,
        request_id: str,
        body: Body = b"",
        *,
        max_attempts: int | None = None,
        timeout: float | None = None,
        keep: float | None = None,
    ) -> bool:
        """Queues a request, which will run in a transaction of its own. It is safe to repeat.

        Returns `False` if the id was known already, perhaps from this call's own retry. By
        default `max_attempts` is 5, each has the node's `timeout`, and the reply is kept a day.
        """
        request = services.submission(service, request_id, body, max_attempts, timeout, keep, "")
        return services.was_new(await self._link.ask(**request))

    async def reply(self, service: str, request_id: str, *, wait: float = 0.0) -> bytes | None:
        """Reads a submitted request's reply. `None` if it is still pending after `wait`.

        It raises `RequestFailedError` if every attempt aborted.
        """
        return await services.fetch(self._link, service, request_id, wait)

    async def close(self) -> None:
        """Closes its servers, managers and lock sessions too. Undecided transactions abort."""
        if not self._link.is_open():
            return
        try:
            # A server's last calls may need any of the others.
            for _, close in sorted(
                self._dependants.items(), key=lambda x: type(x[0]) is not Server
            ):
                await close()
        finally:
            await self._link.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
