"""What a lock session holds and waits for. After its node dies, this is the only record.

A lock's mode here is never more than its node guards: it rises when a grant arrives, and falls
before the node is asked. Callers hold `changed` around every call.
"""

import math
import threading
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from .._errors import (
    DeadlockError,
    DeniedError,
    Error,
    FullError,
    LockBusyError,
    LockLostError,
    RefusedError,
)
from .._runtime import Signal, left
from .._values import Mode
from .messages import Proto, word
from .settings import milliseconds

# Keeps a frame of the longest names well within what a node takes.
PER_FRAME = 4096
_MAX_NAME_BYTES = 255

Request = dict[str, Any]


def wire_mode(mode: Mode) -> str:
    return f"LOCK_MODE_{mode.name}"


def refusal(refused: Proto) -> Error:
    match word(refused, "code"):
        case "busy":
            return LockBusyError("the lock is not free")
        case "timed_out":
            return LockBusyError("the lock was not granted in time")
        case "deadlock":
            return DeadlockError(
                "the wait was part of a deadlock; release the locks, and try again"
            )
        case "expired":
            return LockLostError("the lock is lost: its session expired")
        case "denied":
            return DeniedError(refused.message)
        case "full":
            return FullError(refused.message)
    return RefusedError(refused.message)


@dataclass(frozen=True)
class Ask:
    mode: Mode
    at_once: bool = False
    deadline: float | None = None

    def fields(self) -> Request:
        wait_ms = None if self.deadline is None else milliseconds(left(self.deadline))
        return {"mode": wire_mode(self.mode), "wait_ms": 0 if self.at_once else wait_ms}


@dataclass(eq=False)
class Entry:
    number: int
    parent: "Entry | None"
    name: str
    held: Mode | None = None
    token: int = 0
    value: bytes | None = None
    blocking: Mode | None = None
    call: int | None = None
    """The id of its request or conversion that waits."""
    children: "set[Entry]" = field(default_factory=set)

    def doubt(self, wanted: Mode) -> None:
        """The node may have granted a conversion between CW and PR, and let the old mode go."""
        if self.held is not None and not self.held.covers(wanted) and not wanted.covers(self.held):
            self.held = Mode.CR

    def place(self) -> Request:
        parent = None if self.parent is None else self.parent.number
        return {"lock": self.number, "parent": parent, "name": self.name}

    def request(self, ask: Ask, value: bytes | None = None) -> Request:
        if self.held is None:
            return {"acquire": self.place() | ask.fields()}
        return {"convert": {"lock": self.number, "value": value, **ask.fields()}}


@dataclass(frozen=True)
class _Call:
    done: Future[None]
    asks: tuple[Entry, Ask] | None


class Ledger:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        """Notified when there is something to send."""
        self.news = Signal()
        """Rung when a lock is blocking, or lost."""
        self.unsent: list[Request] = []
        self.expires = math.inf
        """Counted from when an answered request was sent, so no later than the cluster's time."""
        self.finished = False
        """Nothing more is to be sent or heard."""
        self._last_id = 0
        self._locks: dict[int, Entry] = {}
        self._calls: dict[int, _Call] = {}
        self._ended: str | None = None
        self._closing: int | None = None

    def _next_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def send(self, request: Request) -> int:
        self.unsent.append({"id": self._next_id(), **request})
        self.changed.notify_all()
        return self._last_id

    def _call(self, request: Request, asks: tuple[Entry, Ask] | None = None) -> Future[None]:
        number, call = self.send(request), _Call(Future(), asks)
        self._calls[number] = call
        if asks is not None:
            asks[0].call = number
        return call.done

    def check(self, entry: Entry | None = None) -> None:
        if self._ended is None and not left(self.expires):
            self.finish("no node answered within its session's time to live")
        if self._ended is not None:
            raise LockLostError(f"the lock is lost: {self._ended}")
        if entry is not None and entry.number not in self._locks:
            raise LockLostError("the lock is lost: it or its parent was released")

    def acquire(self, parent: Entry | None, name: str, ask: Ask) -> tuple[Entry, Future[None]]:
        self.check(parent)
        # What cannot be encoded would take the whole stream down with it.
        encoded = name.encode(errors="replace") if isinstance(name, str) else b""
        if not 0 < len(encoded) <= _MAX_NAME_BYTES or encoded.decode() != name:
            raise RefusedError(f"a lock's name has 1 to {_MAX_NAME_BYTES} bytes of UTF-8")
        entry = Entry(self._next_id(), parent, name)
        self._locks[entry.number] = entry
        if parent is not None:
            parent.children.add(entry)
        return entry, self._call(entry.request(ask), (entry, ask))

    def convert(self, entry: Entry, ask: Ask, write: bytes | None) -> Future[None]:
        self.check(entry)
        if entry.call is not None:
            raise RefusedError("the lock is being converted already")
        if entry.held is not None and entry.held.covers(ask.mode):
            entry.held = ask.mode
            entry.value = entry.value if write is None else write
            if entry.blocking is not None and ask.mode.compatible_with(entry.blocking):
                entry.blocking = None
        return self._call(entry.request(ask, write), (entry, ask))

    def abandon_conversion(self, entry: Entry) -> None:
        """The node may have granted it already, so it is converted back as well as cancelled."""
        call, entry.call = self._calls.pop(entry.call or 0, None), None
        if call is None or call.asks is None or entry.held is None:
            return
        entry.doubt(call.asks[1].mode)
        cancel = {"cancel": entry.number}
        for request in (cancel, entry.request(Ask(entry.held)), cancel):
            self.send(request)

    def release(self, entry: Entry, value: bytes | None) -> Future[None]:
        self.check(entry)
        self._forget(entry)
        self.news.ring()
        return self._call({"release": {"lock": entry.number, "value": value}})

    def _forget(self, entry: Entry) -> None:
        for child in list(entry.children):
            self._forget(child)
        del self._locks[entry.number]
        if entry.parent is not None:
            entry.parent.children.discard(entry)
        if (call := self._calls.pop(entry.call or 0, None)) is not None:
            call.done.set_exception(
                LockLostError("the lock is lost: it or its parent was released")
            )

    def close(self) -> Future[None]:
        self.check()
        self._end("its session was closed")
        done = self._call({"close": {}})
        self._closing = self._last_id
        return done

    def _end(self, why: str) -> None:
        self._ended = self._ended or why
        calls, self._calls = self._calls, {}
        for call in calls.values():
            call.done.set_exception(LockLostError(f"the lock is lost: {why}"))
        self._locks.clear()
        self.news.ring()

    def finish(self, why: str) -> None:
        self.finished = True
        self._end(why)

    def start_over(self) -> list[list[Request]]:
        """The locks to reclaim, in parts. From here on, what is unsent is for the next node."""
        self.unsent = []
        for number, call in self._calls.items():
            if call.asks is not None:
                entry, ask = call.asks
                entry.doubt(ask.mode)
                request = entry.request(ask)
            else:
                # The reclaim leaves a released lock out, and that is its release.
                request = {"close" if number == self._closing else "keep_alive": {}}
            self.unsent.append({"id": number, **request})
        held = [
            {**entry.place(), "mode": wire_mode(entry.held), "value": entry.value}
            for entry in self._locks.values()
            if entry.held is not None
        ]
        return [held[at : at + PER_FRAME] for at in range(0, len(held), PER_FRAME)] or [[]]

    def hear(self, reply: Proto) -> bool:
        """Tells whether the connection is still of use."""
        kind = reply.WhichOneof("kind")
        if kind == "blocking":
            if (blocker := self._locks.get(reply.blocking.lock)) is not None:
                blocker.blocking = Mode(word(reply.blocking, "mode"))
                self.news.ring()
            return True
        code = word(reply.refused, "code") if kind == "refused" else None
        if code in ("reclaim", "unavailable"):
            return False
        if code == "expired" and not (self._closing is not None and self._closing < reply.id):
            self.finish("its session expired")
        elif (call := self._calls.pop(reply.id, None)) is not None:
            if call.asks is not None:
                entry, ask = call.asks
                entry.call = None
                if kind == "granted":
                    entry.held, entry.token = ask.mode, reply.granted.token
                    entry.value = reply.granted.value if reply.granted.HasField("value") else None
            if kind == "refused":
                call.done.set_exception(refusal(reply.refused))
            else:
                call.done.set_result(None)
            self.finished |= reply.id == self._closing
        return not self.finished
