"""A branch on PostgreSQL.

The application can fail or end the transaction behind the SDK's back, and `PREPARE TRANSACTION` and
`COMMIT` then report no error. So `begin` leaves a marker that lasts exactly as long as the
transaction, and whatever ends the transaction goes out behind a guard that fails without it.
"""

from abc import abstractmethod

from .._errors import RefusedError
from .server import Identity, LostError, RolledBackError, Server, TamperedError, ended
from .wire import BrokenError, ClosedError, Query, RejectedError, Row, Wire

_NO_SUCH_GID = "42704"
_IN_FAILED_TRANSACTION = "25P02"
_XID_IN_THE_FUTURE = "22023"

_IDENTITY = Query(
    "SELECT (SELECT system_identifier FROM pg_catalog.pg_control_system())::text || '/' || "
    "(SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())::text,"
    "(extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::int8::text,"
    "current_user::text,(SELECT setting FROM pg_catalog.pg_settings WHERE name = 'lock_timeout')"
)
_LOCAL_ID = Query("SELECT pg_catalog.pg_current_xact_id_if_assigned()::text")
_MARKER = "pg_catalog.current_setting('betroth.branch', true)"
# Makes a plain COMMIT wait for the disk, as COMMIT PREPARED always does.
_DURABLY = (
    "CASE pg_catalog.current_setting('synchronous_commit') "
    "WHEN 'off' THEN pg_catalog.set_config('synchronous_commit', 'on', true) END"
)
# A guard fails by casting one of these to an integer, which puts it in the error's message.
_ENDED = "betroth: transaction ended"
_ROLE_CHANGED = "betroth: role changed"


def server_error(severity: str | None, code: str, *texts: str | None) -> Exception:
    """A session can be ended just after its commit, and a pooler's lost server is in class 08."""
    message = f"{'; '.join(text.rstrip('.') for text in texts if text)} (SQLSTATE {code})"
    if severity != "ERROR" or (code.startswith("08") and code != "08P01") or code == "40003":
        return BrokenError(message)
    return RejectedError(code, message)


class PostgresWire(Wire):
    @abstractmethod
    def in_transaction(self) -> bool: ...

    def characteristics(self) -> str:
        """What the driver would put after its own BEGIN."""
        return ""

    @abstractmethod
    def claim(self) -> None:
        """Tells the driver that a transaction is open, and that it must not end it."""

    @abstractmethod
    def release(self) -> None: ...


def _guard(xid: str, more: str = "") -> str:
    return f"SELECT CASE WHEN {_MARKER} IS DISTINCT FROM '{xid}' THEN '{_ENDED}' {more}END::int"


class Postgres(Server):
    wire: PostgresWire

    def __init__(self, wire: PostgresWire) -> None:
        self.wire = wire

    async def identify(self, deadline: float) -> Identity:
        database, server, role, wait_ms = (
            x or "" for x in await self.wire.run(deadline, _IDENTITY)
        )
        return Identity(database, server, role, int(wait_ms) / 1000 or None)

    async def begin(self, deadline: float, xid: str, read_only: bool, limit: float | None) -> None:
        # The plain SET shows only if the transaction commits. That gives away a COMMIT which was
        # followed by a BEGIN and an error, where no guard can run.
        statements = [f"SET betroth.branch='-{xid}'", f"SET LOCAL betroth.branch='{xid}'"]
        if read_only:
            statements.append("SET TRANSACTION READ ONLY")
        if limit is not None:
            statements.append(f"SET LOCAL lock_timeout={min(int(limit * 1000) + 1, 2**31 - 1)}")
        # With autocommit off, any query leaves a transaction open. The branch continues it.
        if not self.wire.in_transaction():
            statements.insert(0, f"BEGIN {self.wire.characteristics()}")
        elif (await self.wire.run(deadline, _LOCAL_ID))[0] is not None:
            raise RefusedError("the connection has uncommitted changes; commit or roll back first")
        try:
            await self.wire.run(deadline, *statements)
        except RejectedError:
            await self.wire.run(deadline, "ROLLBACK")
            raise
        self.wire.claim()

    def release(self) -> None:
        self.wire.release()

    async def prepare(self, deadline: float, xid: str, identity: Identity) -> int | None:
        role = identity.role.replace("\\", "\\\\").replace("'", "''")
        guard = _guard(xid, f"WHEN current_user<>E'{role}' THEN '{_ROLE_CHANGED}' ")
        row = await self._guarded(deadline, xid, _LOCAL_ID, guard, f"PREPARE TRANSACTION '{xid}'")
        return None if row[0] is None else int(row[0])

    async def confirm_read_only(self, deadline: float, xid: str) -> None:
        if (await self._guarded(deadline, xid, _LOCAL_ID, _guard(xid)))[0] is not None:
            await self.roll_back(deadline, xid)
            raise RolledBackError("it was enlisted as read-only, but wrote")

    async def commit(self, deadline: float, xid: str) -> None:
        await self._guarded(deadline, xid, f"{_guard(xid)},{_DURABLY}", "COMMIT")

    async def roll_back(self, deadline: float, xid: str) -> None:
        await self._guarded(deadline, xid, _guard(xid), "ROLLBACK")

    async def _guarded(self, deadline: float, xid: str, *statements: str) -> Row:
        try:
            return await self.wire.run(deadline, *statements)
        except ClosedError as error:
            raise RolledBackError(error) from None
        except BrokenError as error:
            raise LostError(error) from None
        except RejectedError as error:
            code, reason = error.code, str(error)
        try:
            (marker,) = await self.wire.run(deadline, "ROLLBACK", Query(f"SELECT {_MARKER}"))
        except (BrokenError, RejectedError):
            marker = None
        if marker == f"-{xid}" or _ENDED in reason:
            raise ended()
        if _ROLE_CHANGED in reason:
            reason = (
                "the connection's role is not the one that the node admitted, so a node might be "
                "unable to finish its branch; restore the role before the commit"
            )
        elif code == _IN_FAILED_TRANSACTION:
            reason = f"an earlier statement on the connection failed: {reason}"
        raise RolledBackError(reason)

    async def finish(self, deadline: float, xid: str, commit: bool, local_id: int | None) -> None:
        try:
            await self.wire.run(deadline, f"{'COMMIT' if commit else 'ROLLBACK'} PREPARED '{xid}'")
        except (BrokenError, RejectedError) as error:
            if not isinstance(error, RejectedError) or error.code != _NO_SUCH_GID:
                raise LostError(error) from None
            if local_id is not None:
                await self._check_fate(deadline, "committed" if commit else "aborted", local_id)

    async def _check_fate(self, deadline: float, wanted: str, local_id: int) -> None:
        """Judges a branch that is no longer prepared."""
        try:
            query = Query(f"SELECT pg_catalog.pg_xact_status('{local_id}')")
            (found,) = await self.wire.run(deadline, query)
        except (BrokenError, RejectedError) as error:
            if not isinstance(error, RejectedError) or error.code != _XID_IN_THE_FUTURE:
                raise LostError(error) from None
            found = None
        if found == wanted or (found is None and wanted == "aborted"):
            return
        if found is None:
            raise TamperedError(
                "the branch is gone, and the server cannot tell how; check its data"
            )
        if found not in ("committed", "aborted"):
            raise LostError("another session is finishing it")
        raise TamperedError(
            f"the transaction {wanted}, but someone else {found} this branch; repair its data"
        )
