package io.betroth.internal.branch;

import io.betroth.internal.Errors;
import java.sql.Connection;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import java.util.OptionalLong;
import java.util.Set;

/**
 * A branch on MariaDB or MySQL. docs/mariadb.md says why it inserts a mark, and how it is handed over.
 *
 * <p>Statements go in batches, which take one round trip without {@code allowMultiQueries}. A batch
 * goes on after an error, so none holds a statement that commits.
 */
final class MariaDb implements Dialect {
    static final Dialect DIALECT = new MariaDb();

    private static final String RESTORE = "SET innodb_lock_wait_timeout="
            + "CAST(COALESCE(@betroth_wait,@@innodb_lock_wait_timeout) AS UNSIGNED),@betroth_wait=NULL";
    // Only MariaDB reads these comments.
    private static final String DETACH = "SET @betroth_wait=NULL/*M! ,pseudo_slave_mode=1*/";
    private static final String DETACH_NO_MORE = "SET @betroth_wait=NULL/*M! ,pseudo_slave_mode=0*/";
    private static final OptionalLong MARKED = OptionalLong.of(1);
    private static final String UNKNOWN_XID = "XAE04";
    private static final String WRONG_STATE = "XAE07";
    /** Shutdown, a failure within the commit, a killed connection, and an idle one that was closed. */
    private static final Set<Integer> LOST = Set.of(1053, 1180, 1927, 4031);

    private MariaDb() {}

    @Override
    public Identity identify(Connection connection) throws SQLException {
        List<String> row = Dialect.run(connection, """
                SELECT (SELECT CONCAT(SUBSTRING(table_comment, 9), '/', table_schema) FROM information_schema.tables
                  WHERE table_schema = DATABASE() AND table_name = 'betroth_branches'
                  AND table_comment LIKE 'Betroth %'),
                  CONCAT_WS(' ', @@hostname, @@port, @@server_id, HEX(@@datadir)), @@innodb_lock_wait_timeout""");
        if (row.get(0) == null) {
            throw Errors.refused("the connection's database has no table betroth_branches that its user can see; "
                    + "connect to the database in the resource's URL, and GRANT the user INSERT on that table");
        }
        return new Identity(row.get(0), row.get(1), "", Math.max(1, 1000 * Long.parseLong(row.get(2))));
    }

    @Override
    public void begin(Connection connection, String xid, boolean readOnly, long limitMs) throws SQLException {
        List<String> batch = new ArrayList<>();
        batch.add("SET @betroth_wait=" + (limitMs == 0 ? "NULL" : "@@innodb_lock_wait_timeout,innodb_lock_wait_timeout="
                + "LEAST(@@innodb_lock_wait_timeout," + (limitMs / 1000 + 1) + ")")
                + "/*!80029 ,xa_detach_on_prepare=ON*/");
        if (readOnly) {
            batch.add("SET TRANSACTION READ ONLY");
        }
        batch.add(xa("START", xid));
        run(connection, batch.toArray(String[]::new));
    }

    @Override
    public OptionalLong prepare(Connection connection, String xid, Identity identity) throws Failure {
        String schema = identity.database().substring(identity.database().indexOf('/') + 1).replace("`", "``");
        step(connection, xid, RESTORE, "INSERT INTO `" + schema + "`.betroth_branches(xid)VALUES('" + xid + "')",
                "DO GET_LOCK('" + xid + "',0)", xa("END", xid), DETACH, xa("PREPARE", xid), DETACH_NO_MORE,
                unlock(xid));
        return MARKED;
    }

    @Override
    public void confirmReadOnly(Connection connection, String xid) throws Failure {
        step(connection, xid, xa("END", xid), xa("START", xid) + " RESUME");
    }

    @Override
    public void commit(Connection connection, String xid) throws Failure {
        try {
            step(connection, xid, RESTORE, xa("END", xid));
        } catch (Failure failure) {
            if (failure.kind() != Failure.Kind.LOST) {
                throw failure;
            }
            SqlBranch.abort(connection);
            throw Failure.rolledBack(failure.getMessage(), failure.getCause());
        }
        try {
            Dialect.run(connection, xa("COMMIT", xid) + " ONE PHASE");
        } catch (SQLException error) {
            String state = String.valueOf(error.getSQLState());
            boolean provesRollback =
                    state.startsWith("XA1") || Set.of(UNKNOWN_XID, WRONG_STATE, "40001").contains(state);
            throw provesRollback ? clearUp(connection, xid, error) : Failure.lost(error);
        }
    }

    @Override
    public void rollBack(Connection connection, String xid) throws Failure {
        step(connection, xid, RESTORE, xa("END", xid), xa("ROLLBACK", xid));
    }

    /** If someone else has finished the branch, this fails, and leaves it to a node to find out how. */
    @Override
    public void finish(Connection connection, String xid, boolean commit, OptionalLong id) throws Failure {
        try {
            Dialect.run(connection, xa(commit ? "COMMIT" : "ROLLBACK", xid));
        } catch (SQLException error) {
            throw Failure.lost(error);
        }
    }

    private static String xa(String verb, String xid) {
        return "XA " + verb + " '" + xid + "'";
    }

    private static String unlock(String xid) {
        return "DO RELEASE_LOCK('" + xid + "')";
    }

    private static void run(Connection connection, String... batch) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            statement.setEscapeProcessing(false);
            for (String sql : batch) {
                statement.addBatch(sql);
            }
            statement.executeBatch();
        }
    }

    private static void step(Connection connection, String xid, String... batch) throws Failure {
        try {
            run(connection, batch);
        } catch (SQLException error) {
            throw clearUp(connection, xid, error);
        }
    }

    private static boolean isLoss(SQLException error) {
        return error.getErrorCode() <= 0 || LOST.contains(error.getErrorCode())
                || String.valueOf(error.getSQLState()).startsWith("08");
    }

    private static Failure clearUp(Connection connection, String xid, SQLException error) {
        if (isLoss(error)) {
            return Failure.lost(error);
        }
        String reason = String.valueOf(error.getMessage());
        boolean wrongState = WRONG_STATE.equals(error.getSQLState());
        boolean ended = UNKNOWN_XID.equals(error.getSQLState()) || wrongState && reason.contains("NON-EXISTING");
        try {
            for (String verb : List.of("END", "ROLLBACK")) {
                // Which of them are refused depends on how far the branch got.
                tolerate(connection, xa(verb, xid));
            }
            run(connection, RESTORE, DETACH_NO_MORE, unlock(xid));
        } catch (SQLException broken) {
            SqlBranch.abort(connection);
            return ended ? Failure.ended() : Failure.lost(error);
        }
        if (wrongState && reason.contains("ROLLBACK ONLY")) {
            reason = "an earlier statement on the connection met a deadlock or a timeout: " + reason;
        }
        return ended ? Failure.ended() : Failure.rolledBack(reason, error);
    }

    private static void tolerate(Connection connection, String sql) throws SQLException {
        try {
            Dialect.run(connection, sql);
        } catch (SQLException error) {
            if (isLoss(error)) {
                throw error;
            }
        }
    }
}
