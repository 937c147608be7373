"""Keeps a lock session alive at some node, and reclaims its locks when that node fails."""

import atexit
import contextlib
import itertools
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future

from .._errors import DeniedError, Error, UnavailableError
from .._runtime import after, left
from .ledger import PER_FRAME, Ledger, Request, refusal
from .link import RETRY_AFTER
from .messages import Proto, message_class, word
from .settings import Settings, milliseconds
from .stream import Stream

_Requests, _Replies = map(message_class, ["LockRequests", "LockReplies"])

# A healthy node may itself be waiting for a silent one to be marked down.
_ATTEMPT_PATIENCE = 3.0
_LONGEST_BEAT = 0.25
# Silence is counted in beats, so that a pause of this process is not blamed on the node.
_SILENT_BEATS = 6
# The id of an `open`, or of the last part of a `reclaim`.
_ATTACH = 2**64 - 1


class _Connection:
    """Sends `first`, and lets the ledger's requests follow once the node has agreed."""

    def __init__(self, link: "LockLink", endpoint: str, first: list[Request]) -> None:
        self._ledger, self._ttl = link.ledger, link.ttl
        self.agreed: Future[int] = Future()
        self.over = threading.Event()
        self.silent_beats = 0
        self.unanswered: tuple[int, float] | None = None
        frames = self._frames(first)
        self._stream = Stream(
            link.settings, endpoint, "Locks/Session", frames, _Replies, self._heard, self._end
        )

    def _frames(self, first: list[Request]) -> Iterator[Proto]:
        ledger = self._ledger
        for request in first:
            number = _ATTACH if request is first[-1] else _ATTACH - 1
            yield _Requests(requests=[{"id": number, **request}])
        while True:
            with ledger.changed:
                ledger.changed.wait_for(
                    lambda: self.over.is_set() or (self.agreed.done() and ledger.unsent)
                )
                if self.over.is_set():
                    return
                requests, ledger.unsent = ledger.unsent[:PER_FRAME], ledger.unsent[PER_FRAME:]
            yield _Requests(requests=requests)

    def _heard(self, frame: Proto) -> None:
        with self._ledger.changed:
            self.silent_beats = 0
            for reply in frame.replies:
                # A grant that was held up for this long may be another's by now.
                if self.over.is_set() or not left(self._ledger.expires):
                    self._end(UnavailableError("it answered too late"))
                    return
                self._hear(reply)

    def _hear(self, reply: Proto) -> None:
        if not self.agreed.done() and reply.HasField("refused"):
            elsewhere = word(reply.refused, "code") in ("reclaim", "unavailable")
            self._end(
                UnavailableError(reply.refused.message) if elsewhere else refusal(reply.refused)
            )
        elif not self.agreed.done() and reply.id == _ATTACH:
            self.agreed.set_result(reply.opened)
            self._ledger.changed.notify_all()
        elif not self._ledger.hear(reply):
            self._end(UnavailableError("the node gave the session up"))
        elif self.unanswered is not None and self.unanswered[0] == reply.id:
            self._ledger.expires, self.unanswered = self.unanswered[1] + self._ttl, None

    def _end(self, why: Error) -> None:
        with self._ledger.changed:
            self.over.set()
            if not self.agreed.done():
                self.agreed.set_exception(why)
            self._ledger.changed.notify_all()

    def sever(self) -> None:
        self._end(UnavailableError("no answer"))
        self._stream.cancel()


class LockLink:
    def __init__(self, settings: Settings, ttl: float) -> None:
        self.settings, self.ttl = settings, ttl
        self.ledger = Ledger()
        self.opened: Future[None] = Future()
        self._endpoints = itertools.cycle(settings.endpoints)
        self._session = 0
        self._denials = 0
        self._attempts = itertools.count(1)
        self._thread = threading.Thread(target=self._run, name="betroth-locks", daemon=True)
        self._pid = os.getpid()
        atexit.register(self._close_at_exit)
        self._thread.start()

    def _close_at_exit(self) -> None:
        """Spares others the wait for the time to live."""
        if self._pid == os.getpid():
            with self.ledger.changed, contextlib.suppress(Error):
                self.ledger.close()
            self._thread.join(_ATTEMPT_PATIENCE)

    def _run(self) -> None:
        why = "no node answered within its session's time to live"
        try:
            connection: _Connection | None = self._open()
            self.opened.set_result(None)
            while connection is not None:
                self._serve(connection)
                connection.sever()
                connection = self._reclaim()
        except Error as error:
            why = f"its session was not reclaimed: {error}"
            if not self.opened.done():
                self.opened.set_exception(error)
        finally:
            atexit.unregister(self._close_at_exit)
            with self.ledger.changed:
                self.ledger.finish(why)

    def _attach(self, endpoint: str, first: list[Request], patience: float) -> _Connection:
        sent = time.monotonic()
        connection = _Connection(self, endpoint, first)
        try:
            session = connection.agreed.result(patience)
        except (Error, TimeoutError) as error:
            connection.sever()
            # One node's denial may be the fault of that node's certificate.
            self._denials = self._denials + 1 if isinstance(error, DeniedError) else 0
            if 0 < self._denials < len(self.settings.endpoints):
                raise UnavailableError(str(error)) from None
            raise error if isinstance(error, Error) else UnavailableError("no answer") from None
        self._session, self._denials = self._session or session, 0
        with self.ledger.changed:
            self.ledger.expires = sent + self.ttl
        return connection

    def _open(self) -> _Connection:
        give_up = after(self.settings.search)
        while True:
            endpoint = next(self._endpoints)
            try:
                first = [{"open": {"ttl_ms": milliseconds(self.ttl)}}]
                return self._attach(endpoint, first, _ATTEMPT_PATIENCE)
            except UnavailableError as error:
                if not left(give_up):
                    raise UnavailableError(
                        f"no node took the lock session ({endpoint}: {error}); check the "
                        "endpoints, and that a majority of the nodes run"
                    ) from None
            time.sleep(RETRY_AFTER)

    def _serve(self, connection: _Connection) -> None:
        """Returns when this node is of no more use."""
        ledger = self.ledger
        beat = min(_LONGEST_BEAT, self.ttl / (3 * _SILENT_BEATS))
        while not connection.over.wait(beat):
            with ledger.changed:
                connection.silent_beats += 1
                silent = connection.silent_beats > _SILENT_BEATS
                if silent or ledger.finished or left(ledger.expires) <= beat:
                    return
                if connection.unanswered is None:
                    connection.unanswered = ledger.send({"keep_alive": {}}), time.monotonic()

    def _reclaim(self) -> _Connection | None:
        ledger = self.ledger
        while not ledger.finished and left(ledger.expires):
            with ledger.changed:
                parts = ledger.start_over()
            reclaim = {"session": self._session, "attempt": next(self._attempts)}
            first = [
                {"reclaim": {**reclaim, "locks": locks, "more": locks is not parts[-1]}}
                for locks in parts
            ]
            patience = min(_ATTEMPT_PATIENCE, self.ttl / 2) + RETRY_AFTER * len(parts)
            try:
                return self._attach(
                    next(self._endpoints), first, min(patience, left(ledger.expires))
                )
            except UnavailableError:
                time.sleep(RETRY_AFTER)
        return None
