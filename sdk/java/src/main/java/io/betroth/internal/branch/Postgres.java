package io.betroth.internal.branch;

import java.sql.Connection;
import java.sql.SQLException;
import java.util.List;
import java.util.OptionalLong;

/**
 * A branch on PostgreSQL.
 *
 * <p>The application can fail or end the transaction behind our back, and {@code PREPARE TRANSACTION}
 * and {@code COMMIT} then report no error. So {@link #begin} leaves a marker that lasts exactly as long
 * as the transaction, and whatever ends it goes out behind a guard that fails without the marker. The
 * driver sends the statements of one string in one round trip, and stops at the first that fails.
 */
final class Postgres implements Dialect {
    static final Dialect DIALECT = new Postgres();

    private static final String MARKER = "pg_catalog.current_setting('betroth.branch', true)";
    private static final String LOCAL_ID = "pg_catalog.pg_current_xact_id_if_assigned()";
    /** Makes a plain COMMIT wait for the disk, as COMMIT PREPARED always does. */
    private static final String DURABLY = "CASE pg_catalog.current_setting('synchronous_commit') "
            + "WHEN 'off' THEN pg_catalog.set_config('synchronous_commit', 'on', true) END";
    // A guard fails by casting one of these to an integer, which puts it in the error's message.
    private static final String ENDED = "betroth: transaction ended";
    private static final String ROLE_CHANGED = "betroth: role changed";
    private static final String NO_SUCH_GID = "42704";
    private static final String IN_FAILED_TRANSACTION = "25P02";
    private static final String XID_IN_THE_FUTURE = "22023";

    private Postgres() {}

    @Override
    public Identity identify(Connection connection) throws SQLException {
        List<String> row = Dialect.run(connection, """
                SELECT (SELECT system_identifier FROM pg_catalog.pg_control_system())::text || '/' ||
                  (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())::text,
                  (extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::int8::text,
                  current_user::text,
                  (SELECT setting FROM pg_catalog.pg_settings WHERE name = 'lock_timeout')""");
        return new Identity(row.get(0), row.get(1), row.get(2), Long.parseLong(row.get(3)));
    }

    @Override
    public boolean wouldTakeOverChanges(Connection connection) throws SQLException {
        try {
            // The driver refuses this inside a transaction, which spares an idle connection the round trip.
            connection.setReadOnly(connection.isReadOnly());
            return false;
        } catch (SQLException inTransaction) {
            return Dialect.run(connection, "SELECT " + LOCAL_ID).get(0) != null;
        }
    }

    @Override
    public void begin(Connection connection, String xid, boolean readOnly, long limitMs) throws SQLException {
        // The driver sends the BEGIN. Its cursors and large objects work only in this mode.
        connection.setAutoCommit(false);
        // The plain SET shows only if the transaction commits. That gives away a COMMIT which was
        // followed by an error in the next transaction, where no guard can run.
        Dialect.run(connection, (readOnly ? "SET TRANSACTION READ ONLY;" : "")
                + "SET betroth.branch='-" + xid + "';SET LOCAL betroth.branch='" + xid + "'"
                + (limitMs == 0 ? "" : ";SET LOCAL lock_timeout=" + Math.min(limitMs, Integer.MAX_VALUE)));
    }

    @Override
    public OptionalLong prepare(Connection connection, String xid, Identity identity) throws Failure {
        String role = "E'" + identity.role().replace("\\", "\\\\").replace("'", "''") + "'";
        String guard = guard(xid, " WHEN current_user<>" + role + " THEN '" + ROLE_CHANGED + "'");
        String id = guarded(connection, xid, "SELECT " + LOCAL_ID + "," + guard + ";PREPARE TRANSACTION '" + xid + "'");
        return id == null ? OptionalLong.empty() : OptionalLong.of(Long.parseUnsignedLong(id));
    }

    @Override
    public void confirmReadOnly(Connection connection, String xid) throws Failure {
        if (guarded(connection, xid, "SELECT " + LOCAL_ID + "," + guard(xid, "")) != null) {
            rollBack(connection, xid);
            throw Failure.rolledBack("it was enlisted as read-only, but wrote", null);
        }
    }

    @Override
    public void commit(Connection connection, String xid) throws Failure {
        guarded(connection, xid, "SELECT " + guard(xid, "") + "," + DURABLY + ";COMMIT");
    }

    @Override
    public void rollBack(Connection connection, String xid) throws Failure {
        guarded(connection, xid, "SELECT " + guard(xid, "") + ";ROLLBACK");
    }

    private static String guard(String xid, String more) {
        return "CASE WHEN " + MARKER + " IS DISTINCT FROM '" + xid + "' THEN '" + ENDED + "'" + more + " END::int";
    }

    /** Gives the first value of the answer. */
    private static String guarded(Connection connection, String xid, String sql) throws Failure {
        try {
            return Dialect.run(connection, sql).get(0);
        } catch (SQLException error) {
            throw clearUp(connection, xid, error);
        }
    }

    /**
     * Only a plain rejection, on a session that lives on, proves that a statement had no effect: a
     * session can be ended just after its commit, and a pooler reports a lost server in class 08.
     */
    private static Failure clearUp(Connection connection, String xid, SQLException error) {
        String state = String.valueOf(error.getSQLState());
        String reason = String.valueOf(error.getMessage());
        if (state.startsWith("08") || state.equals("40003")) {
            return Failure.lost(error);
        }
        boolean ended = reason.contains(ENDED);
        try {
            ended |= ("-" + xid).equals(Dialect.run(connection, "ROLLBACK;SELECT " + MARKER).get(0));
        } catch (SQLException broken) {
            return ended ? Failure.ended() : Failure.lost(error);
        }
        if (ended) {
            return Failure.ended();
        }
        if (reason.contains(ROLE_CHANGED)) {
            reason = "the connection's role is not the one that the node admitted, so a node might be unable to "
                    + "finish its branch; restore the role before the commit";
        } else if (state.equals(IN_FAILED_TRANSACTION)) {
            reason = "an earlier statement on the connection failed: " + reason;
        }
        return Failure.rolledBack(reason, error);
    }

    @Override
    public void finish(Connection connection, String xid, boolean commit, OptionalLong id) throws Failure {
        try {
            Dialect.run(connection, (commit ? "COMMIT" : "ROLLBACK") + " PREPARED '" + xid + "'");
        } catch (SQLException error) {
            if (!NO_SUCH_GID.equals(error.getSQLState())) {
                throw Failure.lost(error);
            }
            if (id.isPresent()) {
                checkFate(connection, commit, id.getAsLong());
            }
        }
    }

    /** For a branch that someone else has finished. */
    private static void checkFate(Connection connection, boolean commit, long id) throws Failure {
        String found = null;
        try {
            found = Dialect.run(connection, "SELECT pg_catalog.pg_xact_status('" + id + "')").get(0);
        } catch (SQLException error) {
            if (!XID_IN_THE_FUTURE.equals(error.getSQLState())) {
                throw Failure.lost(error);
            }
        }
        String wanted = commit ? "committed" : "aborted";
        if (wanted.equals(found) || found == null && !commit) {
            return;
        }
        if (found == null) {
            throw new Failure(Failure.Kind.DAMAGED,
                    "the branch is gone, and the server cannot tell how it ended; check its data", null);
        }
        if (found.equals("in progress")) {
            throw new Failure(Failure.Kind.LOST, "another session is finishing it", null);
        }
        throw new Failure(commit ? Failure.Kind.UNDONE : Failure.Kind.DAMAGED,
                "the transaction " + wanted + ", but someone else " + found + " this branch; repair its data", null);
    }
}
