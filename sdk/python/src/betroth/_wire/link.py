"""Keeps a session open with some node, moving to another when it ends or falls silent."""

import atexit
import contextlib
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from .._errors import DeniedError, Error, RefusedError, UnavailableError
from .._runtime import Runtime, Signal, after, left, log
from .leases import Leases
from .messages import Proto, accepted, message_class
from .session import Session
from .settings import Settings
from .stream import Stream

T = TypeVar("T")

_NodeFrame = message_class("NodeFrame")

# A node sends a frame at least this often.
_TICK = 0.25
# Silence is counted in ticks, so that a pause of this process is not blamed on the node.
_SILENT_TICKS = 6
_SILENCE = _TICK * _SILENT_TICKS
RETRY_AFTER = 0.025


class Purpose:
    """What a link is for. Its methods run on the link's threads, and must not block."""

    begins_transactions = True
    """Such a session keeps TIDs in stock, and leaves a draining node."""

    def is_wanted(self) -> bool:
        """Once it is not, the link closes."""
        return True

    def greet(self, session: Session) -> Future[Proto] | None:
        """Sends what the node must accept before the session is of use."""
        return None

    def attached(self) -> None:
        """The link has a new session."""

    def heard(self, session: Session, frame: Proto) -> None:
        """Takes what a frame holds besides replies."""


class _Attachment:
    """A session and its stream."""

    def __init__(
        self, settings: Settings, endpoint: str, purpose: Purpose, bell: threading.Event
    ) -> None:
        self.session = Session(endpoint)
        self.leases = Leases(self.session)
        self.draining = False
        self.answered: Future[None] = Future()
        self.ended: Future[Error] = Future()
        self._purpose, self._bell = purpose, bell
        self._silent_ticks = 0
        self._slack = 0.0
        frames = self.session.frames()
        self._stream = Stream(
            settings, endpoint, "Transactions/Session", frames, _NodeFrame, self._heard, self._end
        )

    def _heard(self, frame: Proto) -> None:
        self._silent_ticks, self._slack = 0, frame.slack_ms / 1000
        self.session.deliver(frame.replies)
        self._purpose.heard(self.session, frame)
        if frame.draining and not self.draining:
            self.draining = True
            self._bell.set()
        if not self.answered.done():
            self.answered.set_result(None)

    def _end(self, why: Error) -> None:
        self.ended.set_result(why)
        self.session.sever()
        if not self.answered.done():
            self.answered.set_exception(why)
        self._bell.set()

    def tick(self) -> Error | None:
        """Tells why it is of no more use."""
        self._silent_ticks += 1
        if self.ended.done():
            return self.ended.result()
        if self._silent_ticks * _TICK > _SILENCE + self._slack:
            return UnavailableError(f"silent for {_SILENCE + self._slack} s")
        return None

    def close(self) -> None:
        """The node ends its half once it has read all of ours."""
        self.session.close()
        try:
            self.ended.result(_SILENCE)
        except TimeoutError:
            log.info("%s did not answer the close of the session", self.session.endpoint)
        self.sever()

    def sever(self) -> None:
        self.session.sever()
        self._stream.cancel()


class Link:
    def __init__(self, settings: Settings, runtime: Runtime, purpose: Purpose) -> None:
        self.settings, self.runtime = settings, runtime
        self._purpose = purpose
        self._pid = os.getpid()
        self._current: _Attachment | None = None
        self._problem: Error = UnavailableError(f"{settings.endpoints[0]}: no answer")
        self._changed = Signal()
        self._bell = threading.Event()
        self._stopping = threading.Event()
        self.stopped: Future[None] = Future()

    async def open(self) -> None:
        def settled() -> bool | None:
            if self._current is None and isinstance(self._problem, UnavailableError):
                return None
            return self._current is not None

        _running.add(self)
        threading.Thread(target=self._run, name="betroth-link", daemon=True).start()
        try:
            if not await self._changed.until(self.runtime, settled, after(self.settings.search)):
                raise self._explain()
        except BaseException as error:
            problem = self._explain() if isinstance(error, TimeoutError) else error
            self.stop()
            raise problem from None

    def stop(self) -> None:
        self._stopping.set()
        self._bell.set()
        self._changed.ring()

    async def close(self) -> None:
        if self._pid == os.getpid():
            self.stop()
            await self.runtime.wait(self.stopped, None)

    def is_open(self) -> bool:
        return self._pid == os.getpid() and not self._stopping.is_set()

    def check_process(self) -> None:
        # A child would use its parent's TIDs a second time.
        if self._pid != os.getpid():
            raise RefusedError("a client does not survive a fork; connect in the child")

    def check(self) -> None:
        self.check_process()
        if self._stopping.is_set():
            raise RefusedError("the client is closed; connect again")

    def current(self) -> Leases | None:
        attachment = self._current
        if attachment is None or attachment.session.closed:
            return None
        return attachment.leases

    def _usable(self) -> Leases | None:
        self.check()
        if self._current is None and isinstance(self._problem, DeniedError):
            raise self._explain()
        return self.current()

    def _explain(self) -> Error:
        if (leases := self.current()) is not None:
            return UnavailableError(f"the node at {leases.session.endpoint} did not answer in time")
        if not isinstance(self._problem, UnavailableError):
            return type(self._problem)(*self._problem.args)
        return UnavailableError(
            f"no node took the session ({self._problem}); check the endpoints, and that a "
            "majority of the nodes run"
        )

    async def retry(
        self, attempt: Callable[[Leases, float], Awaitable[T]], deadline: float | None = None
    ) -> T:
        """Repeats `attempt` on whichever session is current, for as long as it is unavailable."""
        deadline = after(self.settings.search) if deadline is None else deadline
        last = None
        try:
            while True:
                leases = await self._changed.until(self.runtime, self._usable, deadline)
                try:
                    return await attempt(leases, deadline)
                except UnavailableError as error:
                    last = None if leases.session.closed else error
                if last is not None:
                    await self.runtime.sleep(RETRY_AFTER)
                if not left(deadline):
                    break
        except TimeoutError:
            pass
        raise last or self._explain()

    async def ask(self, about: str | None = None, **kind: Any) -> Proto:
        """Asks any node. The request must be safe to repeat."""

        async def attempt(leases: Leases, deadline: float) -> Proto:
            return accepted(await self.runtime.wait(leases.session.send(**kind), deadline), about)

        return await self.retry(attempt)

    def _publish(self, attachment: _Attachment | None, problem: Error | None = None) -> None:
        self._current, self._problem = attachment, problem or self._problem
        self._changed.ring()

    def _run(self) -> None:
        first = 0
        leaving: list[threading.Thread] = []
        try:
            while (found := self._search(first)) is not None:
                index, attachment = found
                # The node just lost goes last: if it is paused, trying it costs a second silence.
                first = index + 1
                why = self._serve(attachment)
                lost = UnavailableError(f"{attachment.session.endpoint}: {why}")
                self._publish(None, why if isinstance(why, DeniedError) else lost)
                if why is None:
                    attachment.close()
                elif attachment.draining:
                    leaving = [thread for thread in leaving if thread.is_alive()]
                    leaving.append(
                        threading.Thread(target=self._see_out, args=(attachment,), daemon=True)
                    )
                    leaving[-1].start()
                else:
                    log.info("lost the session with %s: %s", attachment.session.endpoint, why)
                    attachment.sever()
                if len(self.settings.endpoints) == 1:
                    self._stopping.wait(RETRY_AFTER)
            for thread in leaving:
                thread.join()
        finally:
            self.stop()
            _running.discard(self)
            self.stopped.set_result(None)

    def _is_over(self) -> bool:
        return self._stopping.is_set() or not self._purpose.is_wanted()

    def _search(self, first: int) -> tuple[int, _Attachment] | None:
        endpoints = self.settings.endpoints
        problems: dict[int, str] = {}
        pause = RETRY_AFTER
        while True:
            denials = 0
            for step in range(len(endpoints)):
                index = (first + step) % len(endpoints)
                if self._is_over():
                    return None
                try:
                    return index, self._attach(endpoints[index])
                except Error as error:
                    problems[index] = f"{endpoints[index]}: {error}"
                    # One node's denial may be the fault of that node's certificate.
                    denials += isinstance(error, DeniedError)
                    if isinstance(error, UnavailableError | DeniedError) and denials < len(
                        endpoints
                    ):
                        self._publish(None, UnavailableError("; ".join(problems.values())))
                    else:
                        log.info("refused a session by %s", problems[index])
                        self._publish(None, error)
                        self._stopping.wait(_SILENCE)
            self._stopping.wait(pause)
            pause = min(pause * 2, _TICK)

    def _attach(self, endpoint: str) -> _Attachment:
        attachment = _Attachment(self.settings, endpoint, self._purpose, self._bell)
        try:
            attachment.answered.result(_SILENCE)
            if attachment.draining and self._purpose.begins_transactions:
                raise UnavailableError("it is draining")
            if (greeting := self._purpose.greet(attachment.session)) is not None:
                accepted(greeting.result(_SILENCE))
        except (Error, TimeoutError) as error:
            attachment.sever()
            raise error if isinstance(error, Error) else UnavailableError("no answer") from None
        return attachment

    def _serve(self, attachment: _Attachment) -> Error | None:
        """Tells why the node is of no more use, or returns `None` once told to stop."""
        self._publish(attachment)
        self._purpose.attached()
        while not self._is_over():
            if (why := attachment.tick()) is not None:
                return why
            if self._purpose.begins_transactions:
                if attachment.draining:
                    return UnavailableError("it is draining")
                attachment.leases.tend()
            self._bell.wait(_TICK)
            self._bell.clear()
        return None

    def _see_out(self, attachment: _Attachment) -> None:
        """Keeps a session with a draining node for as long as the transactions begun on it last."""
        while not attachment.leases.wind_down() and not self._stopping.wait(_TICK):
            if attachment.tick() is not None:
                attachment.sever()
                return
        attachment.close()


_running: set[Link] = set()


@atexit.register
def _close_all() -> None:
    """Sends the last reports, and leaves no thread inside gRPC as the interpreter ends."""
    links = [link for link in _running.copy() if link._pid == os.getpid()]
    for link in links:
        link.stop()
    for link in links:
        with contextlib.suppress(TimeoutError):
            link.stopped.result(2 * _SILENCE)
