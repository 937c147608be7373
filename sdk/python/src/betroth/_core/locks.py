"""Locks that belong to a session."""

import contextlib
from types import TracebackType
from typing import TYPE_CHECKING, Self

from .._errors import Error, LockLostError, RefusedError
from .._runtime import Opening, after
from .._values import Mode
from .._wire.ledger import Ask, Entry
from .._wire.lock_link import LockLink
from .._wire.settings import seconds

if TYPE_CHECKING:
    from .client import Client

_MAX_VALUE_BYTES = 64


def ask(mode: Mode, wait: float | None) -> Ask:
    if mode not in list(Mode):
        raise RefusedError(f"{mode!r} is not a Mode")
    deadline = None if wait is None else after(seconds("wait", wait, zero=True))
    return Ask(Mode(mode), wait == 0, deadline)


class LockSession:
    """An owner of locks, which keeps itself alive and moves to another node when its node fails.

    The search for deadlocks takes it to release nothing while it waits, so give each independent
    thread or task its own. Leaving its block closes it.
    """

    def __init__(self, client: "Client", ttl: float) -> None:
        self._client, self._runtime = client, client._link.runtime
        self._link = LockLink(client._link.settings, seconds("ttl", ttl))
        self._ledger = self._link.ledger

    async def _start(self) -> None:
        try:
            await self._runtime.wait(self._link.opened, None)
        except BaseException:
            with self._ledger.changed, contextlib.suppress(Error):
                self._ledger.close()
            raise

    def lock(
        self, name: str, mode: Mode = Mode.EX, *, wait: float | None = None
    ) -> Opening["Lock"]:
        """Takes a lock. After `wait` seconds, which may be 0, it raises `LockBusyError`."""
        return Opening(self._acquire(None, name, mode, wait))

    async def _acquire(
        self, parent: Entry | None, name: str, mode: Mode, wait: float | None
    ) -> "Lock":
        self._client._link.check_process()
        with self._ledger.changed:
            entry, granted = self._ledger.acquire(parent, name, ask(mode, wait))
        try:
            await self._runtime.wait(granted, None)
        except BaseException:
            with self._ledger.changed, contextlib.suppress(LockLostError):
                self._ledger.release(entry, None)
            raise
        return Lock(self, entry)

    async def close(self) -> None:
        """Releases every lock. If no node hears of it, they go when the time to live runs out."""
        self._client._dependants.pop(self, None)
        with contextlib.suppress(Error, TimeoutError):
            self._client._link.check_process()
            with self._ledger.changed:
                closed = self._ledger.close()
            await self._runtime.wait(closed, after(self._link.settings.search))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Lock:
    """A granted lock. Leaving its block releases it, and raises if it had been lost."""

    def __init__(self, session: LockSession, entry: Entry) -> None:
        self._session, self._entry = session, entry
        self._ledger, self._runtime = session._ledger, session._runtime
        self._write: bytes | None = None
        self._released = False

    @property
    def mode(self) -> Mode:
        """The mode that it is held in."""
        return self._entry.held or Mode.NL

    @property
    def token(self) -> int:
        """The fencing token of its latest grant, greater than all before it on this name."""
        return self._entry.token

    @property
    def value(self) -> bytes | None:
        """The value block, as read at its latest grant. `None` if it is invalid."""
        return self._entry.value

    def set_value(self, value: bytes) -> None:
        """Sets what the release, or the next conversion down, writes to the value block."""
        fits = isinstance(value, bytes) and len(value) <= _MAX_VALUE_BYTES
        if not fits or not self.mode.covers(Mode.PW):
            raise RefusedError("a value block has up to 64 bytes, and is written under PW or EX")
        self._write = value

    def check(self) -> None:
        """Raises `LockLostError` if it is lost. It asks no node."""
        with self._ledger.changed:
            self._ledger.check(self._entry)

    def child(
        self, name: str, mode: Mode = Mode.EX, *, wait: float | None = None
    ) -> Opening["Lock"]:
        """Takes a lock on a name within this lock's."""
        return Opening(self._session._acquire(self._entry, name, mode, wait))

    async def convert(self, mode: Mode, *, wait: float | None = None) -> None:
        """Changes the mode. A failure keeps the old one, or between CW and PR may leave CR."""
        wanted, write = ask(mode, wait), None
        if self.mode.covers(wanted.mode):
            write, self._write = self._write, None
        with self._ledger.changed:
            converted = self._ledger.convert(self._entry, wanted, write)
        try:
            await self._runtime.wait(converted, None)
        finally:
            with self._ledger.changed:
                self._ledger.abandon_conversion(self._entry)

    async def release(self) -> None:
        """Releases it and its children. `LockLostError` says that it may have been lost before."""
        if not self._released:
            self._released = True
            with self._ledger.changed:
                released = self._ledger.release(self._entry, self._write)
            await self._runtime.wait(released, None)

    async def blocking(self, wait: float | None = None) -> Mode | None:
        """Waits until it keeps out another request, and gives that one's mode, or else `None`."""

        def look() -> Mode | None:
            with self._ledger.changed:
                self._ledger.check(self._entry)
                mode, self._entry.blocking = self._entry.blocking, None
                return mode

        try:
            return await self._ledger.news.until(self._runtime, look, ask(Mode.NL, wait).deadline)
        except TimeoutError:
            return None

    async def lost(self, wait: float | None = None) -> bool:
        """Waits until it is lost, and tells whether it is. Stop the work that it guards then."""
        try:
            await self._ledger.news.until(self._runtime, self.check, ask(Mode.NL, wait).deadline)
        except TimeoutError:
            return False
        except LockLostError:
            pass
        return True

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            await self.release()
            return
        self._write = None
        with contextlib.suppress(LockLostError):
            await self.release()
