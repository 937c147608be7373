"""One session with one node: what waits to be sent, and who waits for a reply."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from .._errors import RefusedError, UnavailableError
from .._runtime import after, left
from .messages import MAX_REQUEST_BYTES, Proto, message_class

_Request, _Answer, _Frame = map(message_class, ["Request", "Answer", "ClientFrame"])

_LAZY_DELAY = 0.005
# Requests and answers share a frame, and each adds a tag and a length to it.
_FRAME_BYTES = MAX_REQUEST_BYTES - 1024
_FRAMING_BYTES = 16


class Session:
    """A request is a keyword that names its kind, such as `lease={"count": 1}`."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self.closed = False
        self._changed = threading.Condition()
        self._outbox: deque[Proto] = deque()
        self._send_at: float | None = None
        self._last_id = 0
        self._waiting: dict[int, Future[Proto]] = {}

    def lost(self) -> UnavailableError:
        return UnavailableError(f"the session with the node at {self.endpoint} ended")

    def send(self, **kind: Any) -> Future[Proto]:
        """Queues a request. If this raises, the request will never be sent."""
        try:
            request = _Request(**kind)
        except (TypeError, ValueError) as error:
            raise RefusedError(f"an argument has the wrong type or size: {error}") from None
        if request.ByteSize() + 2 * _FRAMING_BYTES > _FRAME_BYTES:
            raise RefusedError(
                f"the request is larger than {MAX_REQUEST_BYTES >> 20} MiB; split it"
            )
        reply: Future[Proto] = Future()
        with self._changed:
            if self.closed:
                raise self.lost()
            request.id = self._last_id = self._last_id + 1
            self._waiting[request.id] = reply
            self._queue(request, 0)
        return reply

    def tell(self, **kind: Any) -> None:
        """Sends a request that wants no reply."""
        self._queue(_Request(**kind), 0)

    def tell_lazily(self, **kind: Any) -> None:
        """As `tell`, but waits a moment for a frame to ride with."""
        self._queue(_Request(**kind), _LAZY_DELAY)

    def answer(self, call: int, kind: str, reason: str) -> None:
        reason = reason[:1024].encode(errors="replace").decode()
        self._queue(_Answer(id=call, kind=f"KIND_{kind.upper()}", reason=reason), 0)

    def _queue(self, message: Proto, delay: float) -> None:
        with self._changed:
            if self.closed:
                return
            self._outbox.append(message)
            if self._send_at is None or not delay:
                self._send_at = after(delay)
                self._changed.notify()

    def frames(self) -> Iterator[Proto]:
        """Each has whatever is waiting. They end once the session is closed and drained."""
        while (frame := self._next_frame()) is not None:
            yield frame

    def _next_frame(self) -> Proto | None:
        with self._changed:
            while not self.closed and (self._send_at is None or left(self._send_at)):
                self._changed.wait(None if self._send_at is None else left(self._send_at))
            if not self._outbox:
                return None
            frame, room = _Frame(), _FRAME_BYTES
            while (
                self._outbox and (room := room - self._outbox[0].ByteSize() - _FRAMING_BYTES) >= 0
            ):
                message = self._outbox.popleft()
                (frame.answers if isinstance(message, _Answer) else frame.requests).append(message)
            if not self._outbox:
                self._send_at = None
            return frame

    def deliver(self, replies: list[Proto]) -> None:
        for reply in replies:
            with self._changed:
                waiter = self._waiting.pop(reply.id, None)
            if waiter is not None:
                waiter.set_result(reply)

    def close(self) -> None:
        """Takes no more requests, and ends the stream after those that are queued."""
        with self._changed:
            self.closed = True
            self._changed.notify()

    def sever(self) -> None:
        """Sends nothing more, and fails all who wait."""
        with self._changed:
            self.close()
            self._outbox.clear()
            waiting, self._waiting = self._waiting, {}
        for waiter in waiting.values():
            waiter.set_exception(self.lost())
