"""How a transaction stands, as a node tells it."""

import threading

from .._values import State
from .._wire.link import Link
from .._wire.messages import Proto, bad_reply, part, word

_DOUBTS_KEPT = 1 << 16


def state_of(reply: Proto) -> State:
    try:
        return State(word(part(reply, "standing"), "state"))
    except ValueError:
        raise bad_reply() from None


async def inquire(link: Link, tid: str, prepared: bool) -> State:
    """`prepared` says that the caller knows of a prepared branch."""
    return state_of(await link.ask(tid, inquire={"tid": tid, "prepared": prepared}))


class Doubts:
    """The transactions that had a branch prepared, and whose outcome a commit could not find.

    Only a caller that knows of such a branch is told "aborted" where the log has no record.
    """

    def __init__(self) -> None:
        self._tids: dict[str, None] = {}
        self._mutex = threading.Lock()

    def add(self, tid: str) -> None:
        with self._mutex:
            if len(self._tids) >= _DOUBTS_KEPT:
                del self._tids[next(iter(self._tids))]
            self._tids[tid] = None

    def __contains__(self, tid: str) -> bool:
        return tid in self._tids
