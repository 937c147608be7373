"""The two ways to wait, which are all that differs between the blocking and the asyncio forms.

The SDK's logic is written once, as coroutines that wait only through a `Runtime`. Under `Threads`
each wait blocks, so a coroutine never suspends and `run` takes it to its end in the calling thread.
Deadlines are in `time.monotonic()`, and a wait that reaches its deadline raises `TimeoutError`.
"""

import asyncio
import contextlib
import logging
import os
import selectors
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Generator, Sequence
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager
from queue import Empty, SimpleQueue
from types import TracebackType
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Work = Coroutine[Any, Any, T]

log = logging.getLogger("betroth")

_IDLE_THREAD_SECONDS = 30.0
# Unlike select(), poll() takes any descriptor, and unlike epoll it needs none of its own.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


def after(seconds: float) -> float:
    return time.monotonic() + seconds


def left(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.0)


class Runtime(ABC):
    @abstractmethod
    async def wait(self, future: Future[T], deadline: float | None) -> T:
        """Gives the future's result. Giving up leaves the future be."""

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    async def ready(self, descriptor: int, deadline: float, *, write: bool) -> None:
        """Waits until the socket can be read, or with `write`, either read or written."""

    @abstractmethod
    async def gather(self, works: Sequence[Work[T]]) -> list[T]:
        """Runs them at once. None of them is running by the time that it returns or raises."""

    @abstractmethod
    async def see_through(self, work: Work[T]) -> T:
        """Holds a cancellation back until the work, which must be bounded, is over."""

    @abstractmethod
    async def bound(self, work: Awaitable[T], deadline: float) -> T:
        """Cancels the application's own code at the deadline, where that can be done."""

    @abstractmethod
    async def offload(self, blocking: Callable[[], T]) -> T: ...

    @abstractmethod
    def spawn(self, work: Work[T]) -> Future[T]:
        """Starts the work in the background, from any thread."""


def run(work: Work[T]) -> T:
    """Takes a coroutine that waits through `Threads` to its end."""
    try:
        work.send(None)
    except StopIteration as stop:
        result: T = stop.value
        return result
    work.close()
    raise RuntimeError("a blocking client met a coroutine; use betroth.aio")


class _Pool:
    """Daemon threads, made as needed. The standard pool takes no work once `main` has returned."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()

        def carry_out() -> None:
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name="betroth-worker", daemon=True).start()
        self._jobs.put(carry_out)
        return future

    def _serve(self) -> None:
        while True:
            try:
                self._jobs.get(timeout=_IDLE_THREAD_SECONDS)()
            except Empty:
                if self._idle.acquire(blocking=False):
                    return
            else:
                self._idle.release()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget)


class Threads(Runtime):
    async def wait(self, future: Future[T], deadline: float | None) -> T:
        return future.result(None if deadline is None else left(deadline))

    async def sleep(self, seconds: float) -> None:
        threading.Event().wait(seconds)

    async def ready(self, descriptor: int, deadline: float, *, write: bool) -> None:
        with _Selector() as selector:
            selector.register(descriptor, selectors.EVENT_READ | selectors.EVENT_WRITE * write)
            # poll() counts its milliseconds in 32 bits.
            while not selector.select(min(left(deadline), 3600)):
                if not left(deadline):
                    raise TimeoutError

    async def gather(self, works: Sequence[Work[T]]) -> list[T]:
        others = [self.spawn(work) for work in works[1:]]
        try:
            return [run(work) for work in works[:1]] + [other.result() for other in others]
        finally:
            for other in others:
                other.exception()

    async def see_through(self, work: Work[T]) -> T:
        return await work

    async def bound(self, work: Awaitable[T], deadline: float) -> T:
        return await work

    async def offload(self, blocking: Callable[[], T]) -> T:
        return blocking()

    def spawn(self, work: Work[T]) -> Future[T]:
        return _pool.submit(lambda: run(work))


class EventLoop(Runtime):
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        # The loop itself holds its tasks only weakly.
        self._spawned: set[Future[Any]] = set()

    async def wait(self, future: Future[T], deadline: float | None) -> T:
        if not future.done():
            loop, bell = asyncio.get_running_loop(), asyncio.Event()

            def ring(_: object) -> None:
                with contextlib.suppress(RuntimeError):  # The loop has closed.
                    loop.call_soon_threadsafe(bell.set)

            future.add_done_callback(ring)
            try:
                async with asyncio.timeout(None if deadline is None else left(deadline)):
                    await bell.wait()
            except TimeoutError:
                if not future.done():
                    raise
        return future.result()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def ready(self, descriptor: int, deadline: float, *, write: bool) -> None:
        loop, bell = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(descriptor, bell.set)
        if write:
            loop.add_writer(descriptor, bell.set)
        try:
            async with asyncio.timeout(left(deadline)):
                await bell.wait()
        finally:
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)

    async def gather(self, works: Sequence[Work[T]]) -> list[T]:
        if len(works) <= 1:
            return [await work for work in works]
        tasks = [asyncio.create_task(work) for work in works]
        await _outlast(tasks)
        return [task.result() for task in tasks]

    async def see_through(self, work: Work[T]) -> T:
        task = asyncio.create_task(work)
        await _outlast([task])
        return task.result()

    async def bound(self, work: Awaitable[T], deadline: float) -> T:
        try:
            async with asyncio.timeout(left(deadline)):
                return await work
        except asyncio.CancelledError as error:
            task = asyncio.current_task()
            if task is None or task.cancelling():
                raise
            raise RuntimeError("something that it awaited was cancelled") from error

    async def offload(self, blocking: Callable[[], T]) -> T:
        return await self.see_through(self.wait(_pool.submit(blocking), None))

    def spawn(self, work: Work[T]) -> Future[T]:
        try:
            future = asyncio.run_coroutine_threadsafe(work, self._loop)
        except RuntimeError:  # The loop has closed.
            work.close()
            future = Future()
            future.cancel()
        self._spawned.add(future)
        future.add_done_callback(self._spawned.discard)
        return future


async def _outlast(tasks: list[asyncio.Task[T]]) -> None:
    cancellation = None
    while not all(task.done() for task in tasks):
        try:
            await asyncio.wait(tasks)
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation is not None:
        for task in tasks:
            if not task.cancelled():
                task.exception()  # Or the loop would log that nobody looked at it.
        raise cancellation


class Signal:
    """Lets threads and tasks wait for a condition that any thread may bring about."""

    def __init__(self) -> None:
        self._bells: set[Future[None]] = set()

    def ring(self) -> None:
        for bell in self._bells.copy():
            # Whoever removes a bell rings it.
            with contextlib.suppress(KeyError):
                self._bells.remove(bell)
                bell.set_result(None)

    async def until(
        self, runtime: Runtime, look: Callable[[], T | None], deadline: float | None = None
    ) -> T:
        """Gives the first thing other than `None` that `look` finds."""
        found = look()
        while found is None:
            bell: Future[None] = Future()
            self._bells.add(bell)
            try:
                if (found := look()) is None:
                    await runtime.wait(bell, deadline)
            finally:
                self._bells.discard(bell)
        return found


class Mutex:
    """A lock that can be held across waits, under either runtime."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._held = threading.Lock()
        self._freed = Signal()

    async def __aenter__(self) -> None:
        await self._freed.until(self._runtime, lambda: self._held.acquire(blocking=False) or None)

    async def __aexit__(self, *_: object) -> None:
        self._held.release()
        self._freed.ring()


Opened = TypeVar("Opened", bound=AbstractAsyncContextManager[Any, None])


class Opening(Generic[Opened]):
    """Something to `await`, or to enter with `async with`."""

    def __init__(self, work: Work[Opened]) -> None:
        self.work = work

    def __await__(self) -> Generator[Any, None, Opened]:
        return self.work.__await__()

    async def __aenter__(self) -> Opened:
        self._opened = await self.work
        return self._opened

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._opened.__aexit__(kind, error, traceback)
