"""A resource manager of the user's own."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Protocol

from .._core import manager as core
from .._runtime import Work, run
from .._values import Vote
from .handle import Handle


class ResourceManager(Protocol):
    """As `betroth.aio.ResourceManager`, with plain methods that run on the SDK's threads."""

    def prepare(self, xid: str, /) -> Vote:
        """Makes the branch's work durable, and keeps its locks. To raise is to vote no."""

    def commit(self, xid: str, /) -> None:
        """Durably commits a prepared branch."""

    def abort(self, xid: str, /) -> None:
        """Discards a branch, prepared or not."""

    def recover(self) -> Iterable[str]:
        """Lists every branch that the store holds prepared."""


class AsCoroutines:
    """Has the methods that the store has, as coroutines that block."""

    def __init__(self, store: ResourceManager) -> None:
        self._store = store

    def __getattr__(self, name: str) -> Callable[..., Work[Any]]:
        method = getattr(self._store, name)

        async def call(*arguments: str) -> Any:
            return method(*arguments)

        return call


class _Stage(Handle[Any]):
    def __enter__(self) -> Any:
        run(self._core.__aenter__())


class Manager(Handle[core.Manager], twin=core.Manager):
    def join(self, transaction: str) -> str:
        return run(self._core.join(transaction))

    def stage(self, xid: str) -> AbstractContextManager[None]:
        return _Stage(self._core.stage(xid))

    def close(self) -> None:
        run(self._core.close())
