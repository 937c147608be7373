"""What the SDK needs of a database driver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from .._runtime import Runtime

Row = Sequence[str | None]


class Query(str):
    """A statement that gives one row of text, and whose wording never varies."""

    __slots__ = ()


class RejectedError(Exception):
    """The server rejected a statement, which proves that it had no effect."""

    def __init__(self, code: str | int, message: str) -> None:
        super().__init__(message[:2048])
        self.code = code


class BrokenError(Exception):
    """The connection broke, before or after the server did as asked. It is closed now."""


class ClosedError(BrokenError):
    """The connection is closed, and nothing was sent."""


class Wire(ABC):
    """One of the application's connections, for one transaction."""

    def __init__(self, connection: Any, runtime: Runtime) -> None:
        self.connection = connection
        self.runtime = runtime
        self._running = False

    @property
    def owner(self) -> object:
        """What stays the same from one loan of a pool's connection to the next."""
        return self.connection

    @property
    def login(self) -> object:
        """What changes if the driver connects again."""
        return None

    async def run(self, deadline: float, *statements: str) -> Row:
        """Runs statements up to the first that fails, and gives the row of the one `Query`.

        A call that ends in any other way closes the connection, which rolls back what is open.
        """
        if self.is_closed():
            raise ClosedError("the connection is closed")
        try:
            if self._running:
                raise ClosedError("the connection is in use elsewhere")
            self._running = True
            return await self._run(deadline, statements)
        except RejectedError:
            raise
        except BaseException as error:
            self.close()
            if isinstance(error, BrokenError) or not isinstance(error, Exception):
                raise
            cause = "no answer in time" if isinstance(error, TimeoutError) else error
            raise BrokenError(f"the connection failed: {cause}") from error
        finally:
            self._running = False

    @abstractmethod
    async def _run(self, deadline: float, statements: Sequence[str]) -> Row: ...

    @abstractmethod
    def is_closed(self) -> bool: ...

    @abstractmethod
    def close(self) -> None:
        """Never waits, and never raises."""
