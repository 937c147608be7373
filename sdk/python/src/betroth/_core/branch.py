"""A branch on one of the application's connections, and how far it has got."""

import threading
from dataclasses import dataclass, field
from enum import Enum, auto
from weakref import WeakKeyDictionary, ref

from .._databases.server import (
    BranchError,
    Identity,
    LostError,
    RolledBackError,
    Server,
    TamperedError,
)
from .._errors import RefusedError
from .._runtime import log
from .._wire.link import Link


@dataclass(frozen=True)
class Admission:
    """A node's word that it can finish what a connection with this identity prepares."""

    identity: Identity
    address: str


@dataclass
class _Record:
    """What is known of a connection between its transactions."""

    admissions: dict[object, Admission] = field(default_factory=dict)
    branch: "ref[Branch] | None" = None


_records: WeakKeyDictionary[object, _Record] = WeakKeyDictionary()
_records_mutex = threading.Lock()


class Progress(Enum):
    BEGINNING = auto()
    OPEN = auto()
    VOTING = auto()
    """Its vote was asked for and not heard. It may be open, or prepared."""
    PREPARED = auto()
    OVER = auto()
    DAMAGED = auto()


class Branch:
    """It has its connection to itself from its making until `release`."""

    admission: Admission

    def __init__(self, xid: str, resource: str, server: Server, read_only: bool) -> None:
        self.xid, self.resource, self.server, self.read_only = xid, resource, server, read_only
        self.progress = Progress.BEGINNING
        self.local_id: int | None = None
        self.damage = ""
        with _records_mutex:
            self._record = _records.setdefault(server.wire.owner, _Record())
            if self._record.branch is not None and self._record.branch() is not None:
                raise RefusedError(
                    "the connection is enlisted already; end that transaction first, or use "
                    "another connection"
                )
            self._claim = self._record.branch = ref(self)

    async def admit(self, link: Link, deadline: float) -> None:
        cluster = self.xid.split("-")[1]
        key = (cluster, self.resource, self.server.wire.login)
        admission = self._record.admissions.get(key)
        if admission is None:
            identity = await self.server.identify(deadline)
            admit = {
                "database": identity.database,
                "server": identity.server,
                "role": identity.role,
            }
            reply = await link.ask(admit={"resource": self.resource, **admit})
            admission = Admission(identity, reply.admitted.address)
            self._record.admissions = {key: admission}
        self.admission = admission

    def forget_admission(self) -> None:
        """Makes the next enlistment ask again, in case the role or the resource has changed."""
        self._record.admissions = {}

    def release(self) -> None:
        """No connection goes back to the application inside a transaction."""
        if self.progress in (Progress.OPEN, Progress.VOTING):
            self.server.wire.close()
        if self._record.branch is self._claim:
            self.server.release()
            self._record.branch = None

    def note(self, failure: BranchError) -> str:
        """Takes in what a failure says of the branch, and words it."""
        blame = f"{self.resource}: {failure}"
        if isinstance(failure, RolledBackError):
            self.progress = Progress.OVER
        elif isinstance(failure, TamperedError):
            self.progress, self.damage = Progress.DAMAGED, blame
        return blame

    async def vote(self, deadline: float) -> str | None:
        """Gives its objection, if it has one."""
        self.progress = Progress.VOTING
        try:
            if self.read_only:
                await self.server.confirm_read_only(deadline, self.xid)
            else:
                identity = self.admission.identity
                self.local_id = await self.server.prepare(deadline, self.xid, identity)
        except BranchError as failure:
            self.forget_admission()
            return self.note(failure)
        self.progress = Progress.OPEN if self.read_only else Progress.PREPARED
        return None

    async def finish(self, deadline: float, commit: bool) -> None:
        """Leaves a prepared branch as it is if it cannot be finished."""
        progress = self.progress
        try:
            if progress is Progress.PREPARED:
                await self.server.finish(deadline, self.xid, commit, self.local_id)
            elif progress is Progress.OPEN:
                # Only a read-only branch is still open at a commit.
                await (self.server.commit if commit else self.server.roll_back)(deadline, self.xid)
            else:
                return
            self.progress = Progress.OVER
        except LostError as failure:
            log.info("left branch %s to its database and the cluster: %s", self.xid, failure)
        except BranchError as failure:
            self.note(failure)

    def listing(self) -> dict[str, object]:
        """As a PreparedBranch."""
        return {
            "number": int(self.xid[-4:], 16),
            "resource": self.resource,
            "local_id": self.local_id,
            "database": self.admission.identity.database,
            "address": self.admission.address,
        }
