"""What the blocking objects have in common."""

from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

from .._runtime import run

Core = TypeVar("Core")
Scoped = TypeVar("Scoped", bound=AbstractAsyncContextManager[Any, None])


class Twin(Generic[Core]):
    """The blocking face of an asyncio object, from which it takes its documentation."""

    def __init__(self, core: Core) -> None:
        self._core = core

    def __init_subclass__(cls, twin: type | None = None) -> None:
        super().__init_subclass__()
        if twin is not None:
            cls.__doc__ = twin.__doc__
            for name, member in vars(cls).items():
                if not name.startswith("_"):
                    member.__doc__ = getattr(twin, name).__doc__


class Handle(Twin[Scoped]):
    """A twin that has a `with` block."""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        run(self._core.__aexit__(kind, error, traceback))
