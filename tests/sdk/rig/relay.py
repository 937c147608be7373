"""A TCP relay that stops a conversation at a chosen message, so that a test can strike there."""

import contextlib
import socket
import threading
from collections.abc import Callable

from .waiting import PATIENCE, Address, fresh_address, text


class Hold:
    """Keeps what it has caught until it is released or cut."""

    def __init__(self, sign: str, answers: bool) -> None:
        self.sign, self.answers = sign.encode(), answers
        self.caught, self.settled = threading.Event(), threading.Event()
        self._passes = False

    def wait(self) -> None:
        assert self.caught.wait(PATIENCE), f"the relay saw no {self.sign!r}"

    def release(self) -> None:
        """Delivers it, even if its sender has died since."""
        self._passes = True
        self.settled.set()

    def cut(self) -> None:
        """Loses it, with the connection that carried it."""
        self.settled.set()

    def passes(self) -> bool:
        self.caught.set()
        self.settled.wait()
        return self._passes


def _shut(end: socket.socket, how: int = socket.SHUT_RDWR) -> None:
    with contextlib.suppress(OSError):
        end.shutdown(how)


class Relay:
    def __init__(self, server: Address, address: Address | None = None) -> None:
        self._listener = socket.create_server(address or fresh_address())
        self.address: Address = self._listener.getsockname()
        self.endpoint = text(self.address)
        self._server = server
        self._holds: list[Hold] = []
        self._ends: list[socket.socket] = []
        self._refusing = False
        self._mutex = threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def hold_request(self, sign: str) -> Hold:
        """Holds each request that contains `sign`, before the server sees it."""
        self._holds.append(Hold(sign, answers=False))
        return self._holds[-1]

    def hold_answer_to(self, sign: str) -> Hold:
        """Lets each request that contains `sign` through, and holds what the server says next."""
        self._holds.append(Hold(sign, answers=True))
        return self._holds[-1]

    def cut(self) -> None:
        """Breaks every connection, and each new one until `mend`."""
        with self._mutex:
            self._refusing = True
            for end in self._ends:
                _shut(end)
        for hold in self._holds:
            hold.cut()

    def mend(self) -> None:
        self._refusing = False

    def close(self) -> None:
        self.cut()
        for end in (self._listener, *self._ends):
            _shut(end)
            end.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                with self._mutex:
                    try:
                        if self._refusing:
                            raise ConnectionRefusedError
                        self._join(client, socket.create_connection(self._server))
                    except OSError:
                        client.close()

    def _join(self, client: socket.socket, server: socket.socket) -> None:
        awaited: list[Hold] = []

        def request_passes(data: bytes) -> bool:
            holds = [h for h in self._holds if h.sign in data and not h.settled.is_set()]
            awaited.extend(hold for hold in holds if hold.answers)
            return all(hold.passes() for hold in holds if not hold.answers)

        def answer_passes(_: bytes) -> bool:
            return not awaited or awaited.pop().passes()

        self._ends += [client, server]
        for ends in ((client, server, request_passes), (server, client, answer_passes)):
            ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=_pump, args=ends, daemon=True).start()


def _pump(source: socket.socket, sink: socket.socket, passes: Callable[[bytes], bool]) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            if not passes(data):
                _shut(source)
                break
            sink.sendall(data)
    _shut(sink, socket.SHUT_WR)
