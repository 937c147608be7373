"""Queued requests to services, and a server's workers."""

import contextlib
import json
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, Self

from .._errors import Error, RefusedError, RequestFailedError, UnavailableError
from .._runtime import Signal, after, left, log
from .._values import Body, Request, as_bytes
from .._wire.leases import Leases
from .._wire.link import Link
from .._wire.messages import Proto, accepted, part, word
from .._wire.session import Session
from .._wire.settings import milliseconds, seconds

if TYPE_CHECKING:
    from .client import Client
    from .transaction import Subordinate

Handler = Callable[["Subordinate", Request], Awaitable[Body | None]]

_MAX_WORKERS = 1024
_MAX_REPLY_BYTES = 1 << 20
_LONGEST_FETCH = 30.0
# Lets a wait for a row fail by itself at the deadline, with better words.
_GRACE = 2.0


def submission(
    service: str,
    request_id: str,
    body: Body,
    max_attempts: int | None,
    timeout: float | None,
    keep: float | None,
    tid: str,
) -> dict[str, Any]:
    submit = {
        "service": service,
        "request_id": request_id,
        "body": as_bytes(body),
        "tid": tid,
        "max_attempts": max_attempts,
        "timeout_ms": None if timeout is None else milliseconds(seconds("timeout", timeout)),
        "keep_ms": None if keep is None else milliseconds(seconds("keep", keep)),
    }
    return {"service": {"submit": submit}}


def returned(reply: Proto) -> bytes:
    return bytes(part(part(reply, "service"), "returned").body)


def was_new(reply: Proto) -> bool:
    return not part(part(reply, "service"), "submitted").duplicate


async def fetch(link: Link, service: str, request_id: str, wait: float) -> bytes | None:
    until = after(seconds("wait", wait, zero=True))

    async def attempt(leases: Leases, deadline: float) -> Proto:
        wait_ms = int(min(left(until), _LONGEST_FETCH) * 1000)
        call = {"fetch": {"service": service, "request_id": request_id, "wait_ms": wait_ms}}
        reply = await link.runtime.wait(leases.session.send(service=call), deadline)
        return part(part(accepted(reply), "service"), "fetched")

    while True:
        patience = min(left(until), _LONGEST_FETCH) + link.settings.search
        fetched = await link.retry(attempt, after(patience))
        match word(fetched, "state"):
            case "done":
                return bytes(fetched.body)
            case "failed":
                raise RequestFailedError(fetched.reason)
            case "pending" if not left(until):
                return None
            case "pending":
                continue
        raise RefusedError(f"request {request_id!r} was never submitted, or its reply has expired")


class Server:
    """Serves calls until it is stopped. Leaving its block stops it."""

    def __init__(self, client: "Client", name: str, handler: Handler) -> None:
        self._client, self._link, self._name, self._handler = client, client._link, name, handler
        self._stopping = False
        self._refusal: Error | None = None
        self._workers: list[Future[None]] = []
        self._changed = Signal()

    async def _start(self, schema: str | Mapping[str, Any] | None, workers: int) -> None:
        if not 1 <= workers <= _MAX_WORKERS:
            raise RefusedError(f"a server has 1 to {_MAX_WORKERS} workers")
        text = schema if schema is None or isinstance(schema, str) else json.dumps(schema)
        await self._link.ask(service={"offer": {"service": self._name, "schema": text}})
        self._workers = [self._link.runtime.spawn(self._work()) for _ in range(workers)]
        for worker in self._workers:
            worker.add_done_callback(lambda _: self._changed.ring())

    async def _work(self) -> None:
        while not self._stopping and self._link.is_open():
            try:
                await self._link.retry(self._accept)
            except UnavailableError as error:
                log.warning("service %s can take no calls for now: %s", self._name, error)
            except Error as error:
                if self._link.is_open():
                    log.error("service %s has stopped: %s", self._name, error)
                    self._stopping, self._refusal = True, error

    async def _accept(self, leases: Leases, deadline: float) -> None:
        if self._stopping:
            return
        with leases.in_use():
            # It ends with the session at the latest. Given up sooner, it could swallow a call.
            asked = leases.session.send(service={"accept": {"service": self._name}})
            answer = accepted(await self._link.runtime.wait(asked, None)).service
            if answer.HasField("work"):
                await self._serve(leases.session, answer.work)

    async def _serve(self, session: Session, work: Proto) -> None:
        request = Request(work.body, work.caller, work.request_id or None)
        subordinate = None
        try:
            subordinate = await self._client.attach(work.context)
            handled = self._handler(subordinate, request)
            reply = await self._link.runtime.bound(handled, subordinate._deadline + _GRACE)
            body = b"" if reply is None else as_bytes(reply)
            if len(body) > _MAX_REPLY_BYTES:
                raise RefusedError("the reply is larger than 1 MiB")
            await subordinate.done()
        except BaseException as error:
            log.warning("a call to service %s failed", self._name, exc_info=error)
            failure = f"{type(error).__name__}: {error}"[:1024].encode(errors="replace").decode()
            await self._fail(session, {"id": work.id, "failure": failure}, subordinate)
            if not isinstance(error, Exception):
                raise
        else:
            session.tell(service={"respond": {"id": work.id, "body": body}})

    async def _fail(
        self, session: Session, respond: dict[str, object], subordinate: "Subordinate | None"
    ) -> None:
        """In this order, the transaction aborts with the handler's words as its reason."""
        with contextlib.suppress(Error, TimeoutError):
            heard = session.send(service={"respond": respond})
            await self._link.runtime.wait(heard, after(self._link.settings.search))
        if subordinate is not None:
            try:
                await subordinate.abort()
            except Error as error:
                log.error("a failed call to service %s left work behind: %s", self._name, error)

    async def wait(self) -> None:
        """Waits until it has stopped. It raises what stopped it, such as a revoked token."""
        await self._workers_end()
        if self._refusal is not None:
            raise self._refusal

    async def _workers_end(self) -> None:
        await self._changed.until(
            self._link.runtime, lambda: all(worker.done() for worker in self._workers) or None
        )

    async def stop(self) -> None:
        """Takes no more calls, and waits for those that it has."""
        self._stopping = True
        await self._workers_end()
        self._client._dependants.pop(self, None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()
