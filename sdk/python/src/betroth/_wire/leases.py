"""A session's stock of TIDs, which lets a transaction begin with no round trip."""

import contextlib
import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from weakref import WeakSet

from .._errors import Error
from .._runtime import Runtime, after, left
from .messages import Proto, accepted, bad_reply, part
from .session import Session

_COUNT = 1024
# An open lease holds back its log's history.
_RETIRE_AFTER = 600.0
_TID = re.compile(r"(bt1-[0-9a-f]{16}-[0-9a-f]{4}-[0-9a-f]{12}-)([0-9a-f]{12})([or])")


def tid_of(xid: str) -> str | None:
    """`None` if it is no XID."""
    return xid[:-5] if re.fullmatch(_TID.pattern + "-[0-9a-f]{4}", xid) else None


@dataclass(frozen=True)
class Ticket:
    """A leased TID. Its lease stays open until it is given back, or collected as garbage."""

    tid: str
    session: Session
    lease: "_Lease"

    def give_back(self) -> None:
        self.lease.tickets.discard(self)


class _Lease:
    def __init__(self, reply: Proto) -> None:
        leased = part(accepted(reply), "leased")
        first = _TID.fullmatch(leased.first_tid)
        if first is None or not leased.count:
            raise bad_reply()
        self.first = first
        self.unused = range(int(first[2], 16), int(first[2], 16) + leased.count)
        self.retire_at = after(_RETIRE_AFTER)
        self.tickets: WeakSet[Ticket] = WeakSet()


class Leases:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._mutex = threading.Lock()
        self._open: list[_Lease] = []
        self._order: Future[Proto] | None = None
        self._winding_down = False
        self._users = 0

    async def take(self, runtime: Runtime, deadline: float) -> Ticket:
        while True:
            with self._mutex:
                if self.session.closed or self._winding_down:
                    raise self.session.lost()
                if (ticket := self._take()) is not None:
                    return ticket
                order = self._place_order()
            await runtime.wait(order, deadline)

    def _take(self) -> Ticket | None:
        if not any(lease.unused for lease in self._open):
            self._collect()
        lease = next((lease for lease in self._open if lease.unused), None)
        if lease is None:
            return None
        sequence, lease.unused = lease.unused[0], lease.unused[1:]
        ticket = Ticket(f"{lease.first[1]}{sequence:012x}{lease.first[3]}", self.session, lease)
        lease.tickets.add(ticket)
        if len(lease.unused) == _COUNT // 2 and lease is self._open[-1]:
            self._place_order()
        return ticket

    def _place_order(self) -> Future[Proto]:
        if self._order is None:
            self._order = self.session.send(lease={"count": _COUNT})
        return self._order

    def _collect(self) -> None:
        if self._order is not None and self._order.done():
            order, self._order = self._order, None
            self._open.append(_Lease(order.result()))

    def tend(self) -> None:
        """Releases the leases that are spent or old, and keeps one in stock."""
        with self._mutex, contextlib.suppress(Error):
            for lease in list(self._open):
                if not left(lease.retire_at):
                    lease.unused = range(0)
                if not lease.unused and not lease.tickets:
                    self._open.remove(lease)
                    self.session.tell_lazily(release={"first_tid": lease.first[0]})
            self._collect()
            if not any(lease.unused for lease in self._open):
                self._place_order()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keeps the session with a draining node open, as a transaction does."""
        with self._mutex:
            self._users += 1
        try:
            yield
        finally:
            with self._mutex:
                self._users -= 1

    def wind_down(self) -> bool:
        """Gives out no more TIDs, and tells whether every transaction is over."""
        with self._mutex:
            self._winding_down = True
            return not self._users and not any(lease.tickets for lease in self._open)
