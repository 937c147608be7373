"""A branch on MariaDB or MySQL, with the mark and the handover of docs/mariadb.md.

The drivers send one statement at a time, so each SET does as much as it can. Only MariaDB reads
`/*M! */`, and only MySQL `/*!80029 */`.
"""

import contextlib

from .._errors import RefusedError
from .server import BranchError, Identity, LostError, RolledBackError, Server, ended
from .wire import BrokenError, ClosedError, Query, RejectedError, Wire

_UNKNOWN_XID, _WRONG_STATE, _OUTSIDE = 1397, 1399, 1400
# Of a commit in one phase, these prove that nothing was committed.
_NOT_COMMITTED = {_UNKNOWN_XID, _WRONG_STATE, 1213, 1402, 1613, 1614}
# SQLSTATE class 08, a failure within the commit, and a connection that was killed or timed out.
_LOST = {1040, 1042, 1043, 1047, 1053, 1080, 1081, *range(1152, 1162), 1180, 1184, 1927, 4031}
_DRIVERS_OWN = range(2000, 3000)
_MARKED = 1

_IDENTITY = Query(
    "SELECT (SELECT CONCAT(SUBSTRING(table_comment, 9), '/', table_schema) "
    "FROM information_schema.tables WHERE table_schema = DATABASE() "
    "AND table_name = 'betroth_branches' AND table_comment LIKE 'Betroth %'),"
    "CONCAT_WS(' ', @@hostname, @@port, @@server_id, HEX(@@datadir)), @@innodb_lock_wait_timeout"
)
_RESTORE = (
    "SET innodb_lock_wait_timeout="
    "CAST(COALESCE(@betroth_wait,@@innodb_lock_wait_timeout) AS UNSIGNED),@betroth_wait=NULL"
)


def server_error(error: Exception) -> Exception:
    """Sorts an error of PyMySQL's, which aiomysql shares."""
    match error.args:
        case (int(code), str(text)) if code >= 1000 and code not in _DRIVERS_OWN:
            message = f"error {code}: {text}"
            return BrokenError(message) if code in _LOST else RejectedError(code, message)
    return BrokenError(f"the connection failed: {error}")


def _after_prepare(xid: str) -> str:
    return f"SET @betroth_lock=RELEASE_LOCK('{xid}')/*M! ,pseudo_slave_mode=0*/"


class MariaDb(Server):
    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self._restore: list[str] = []

    async def identify(self, deadline: float) -> Identity:
        database, server, wait = await self.wire.run(deadline, _IDENTITY)
        if database is None:
            raise RefusedError(
                "the connection's database has no table betroth_branches that its user can see; "
                "connect to the database in the resource's URL, and GRANT the user INSERT on it"
            )
        return Identity(database, server or "", "", float(wait) if wait else None)

    async def begin(self, deadline: float, xid: str, read_only: bool, limit: float | None) -> None:
        statements = ["SET TRANSACTION READ ONLY"] * read_only + [f"XA START '{xid}'"]
        settings = "SET @betroth_wait=NULL"
        if limit is not None:
            self._restore = [_RESTORE]
            settings = (
                "SET @betroth_wait=@@innodb_lock_wait_timeout,"
                f"innodb_lock_wait_timeout=LEAST(@@innodb_lock_wait_timeout,{int(limit) + 1})"
            )
        try:
            await self.wire.run(deadline, f"{settings}/*!80029 ,xa_detach_on_prepare=ON*/")
            await self.wire.run(deadline, *statements)
        except RejectedError as error:
            await self.wire.run(deadline, *self._restore)
            if error.code in (_OUTSIDE, 1568):
                raise RefusedError(
                    "the connection is in a transaction, which with autocommit off even a SELECT "
                    "begins; commit or roll back first"
                ) from None
            raise

    async def prepare(self, deadline: float, xid: str, identity: Identity) -> int | None:
        schema = identity.database.partition("/")[2].replace("`", "``")
        await self._step(
            deadline,
            xid,
            f"INSERT INTO `{schema}`.betroth_branches(xid)VALUES('{xid}')",
            f"XA END '{xid}'",
            f"{_RESTORE},@betroth_lock=GET_LOCK('{xid}',0)/*M! ,pseudo_slave_mode=1*/",
            f"XA PREPARE '{xid}'",
            _after_prepare(xid),
        )
        return _MARKED

    async def confirm_read_only(self, deadline: float, xid: str) -> None:
        await self._step(deadline, xid, f"XA END '{xid}'", f"XA START '{xid}' RESUME")

    async def commit(self, deadline: float, xid: str) -> None:
        try:
            await self._step(deadline, xid, *self._restore, f"XA END '{xid}'")
        except LostError as error:
            raise RolledBackError(error) from None
        try:
            await self.wire.run(deadline, f"XA COMMIT '{xid}' ONE PHASE")
        except (BrokenError, RejectedError) as error:
            if isinstance(error, RejectedError) and error.code in _NOT_COMMITTED:
                raise await self._clear_up(deadline, xid, error) from None
            self.wire.close()
            raise LostError(error) from None

    async def roll_back(self, deadline: float, xid: str) -> None:
        await self._step(deadline, xid, *self._restore, f"XA END '{xid}'", f"XA ROLLBACK '{xid}'")

    async def finish(self, deadline: float, xid: str, commit: bool, local_id: int | None) -> None:
        # Without autocommit, the server takes the session to be in a transaction of its own.
        lend = [] if self.wire.connection.get_autocommit() else ["SET autocommit=1"]
        failure = None
        try:
            await self.wire.run(deadline, *lend, f"XA {'COMMIT' if commit else 'ROLLBACK'} '{xid}'")
        except (BrokenError, RejectedError) as error:
            failure = error
        if lend:
            try:
                await self.wire.run(deadline, "SET autocommit=0")
            except (BrokenError, RejectedError):
                self.wire.close()
        if failure is not None:
            # If someone else has finished it, a node finds out how from its mark.
            raise LostError(failure)

    async def _step(self, deadline: float, xid: str, *statements: str) -> None:
        try:
            await self.wire.run(deadline, *statements)
        except ClosedError as error:
            raise RolledBackError(error) from None
        except BrokenError as error:
            raise LostError(error) from None
        except RejectedError as error:
            raise await self._clear_up(deadline, xid, error) from None

    async def _clear_up(self, deadline: float, xid: str, error: RejectedError) -> BranchError:
        wrong_state = str(error) if error.code == _WRONG_STATE else ""
        gone = error.code == _UNKNOWN_XID or "NON-EXISTING" in wrong_state
        try:
            for undo in (f"XA END '{xid}'", f"XA ROLLBACK '{xid}'", "ROLLBACK"):
                # Which of them are refused depends on how far the branch got.
                with contextlib.suppress(RejectedError):
                    await self.wire.run(deadline, undo)
            await self.wire.run(deadline, _RESTORE, _after_prepare(xid))
        except (BrokenError, RejectedError):
            self.wire.close()
            return ended() if gone else LostError(error)
        if gone:
            return ended()
        if "ROLLBACK ONLY" in wrong_state:
            return RolledBackError(
                f"an earlier statement on the connection met a deadlock or a timeout: {error}"
            )
        return RolledBackError(error)
