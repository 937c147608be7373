"""Locks that belong to a session."""

from .._core import locks as core
from .._runtime import run
from .._values import Mode
from .handle import Handle


class Lock(Handle[core.Lock], twin=core.Lock):
    @property
    def mode(self) -> Mode:
        return self._core.mode

    @property
    def token(self) -> int:
        return self._core.token

    @property
    def value(self) -> bytes | None:
        return self._core.value

    def set_value(self, value: bytes) -> None:
        self._core.set_value(value)

    def check(self) -> None:
        self._core.check()

    def child(self, name: str, mode: Mode = Mode.EX, *, wait: float | None = None) -> "Lock":
        return Lock(run(self._core.child(name, mode, wait=wait).work))

    def convert(self, mode: Mode, *, wait: float | None = None) -> None:
        run(self._core.convert(mode, wait=wait))

    def release(self) -> None:
        run(self._core.release())

    def blocking(self, wait: float | None = None) -> Mode | None:
        return run(self._core.blocking(wait))

    def lost(self, wait: float | None = None) -> bool:
        return run(self._core.lost(wait))


class LockSession(Handle[core.LockSession], twin=core.LockSession):
    def lock(self, name: str, mode: Mode = Mode.EX, *, wait: float | None = None) -> Lock:
        return Lock(run(self._core.lock(name, mode, wait=wait).work))

    def close(self) -> None:
        run(self._core.close())
