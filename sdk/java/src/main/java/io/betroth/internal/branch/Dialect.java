package io.betroth.internal.branch;

import java.sql.Connection;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import java.util.OptionalLong;

/** The SQL of a branch on one kind of server. After a failure that is not a loss, no transaction is open. */
interface Dialect {
    /**
     * Where a connection leads, and as whom.
     *
     * @param lockTimeoutMs how long the session lets a statement wait for a lock, or 0 for ever
     */
    record Identity(String database, String server, String role, long lockTimeoutMs) {}

    /** Null for a server that the cluster cannot recover. */
    static Dialect of(Connection connection) throws SQLException {
        return switch (connection.getMetaData().getDatabaseProductName()) {
            case "PostgreSQL" -> Postgres.DIALECT;
            case "MariaDB", "MySQL" -> MariaDb.DIALECT;
            default -> null;
        };
    }

    /** Runs statements, and gives the first row that any of them returns. */
    static List<String> run(Connection connection, String sql) throws SQLException {
        List<String> row = new ArrayList<>();
        try (Statement statement = connection.createStatement()) {
            statement.setEscapeProcessing(false);
            boolean hasRows = statement.execute(sql);
            while (!hasRows && statement.getUpdateCount() != -1) {
                hasRows = statement.getMoreResults();
            }
            ResultSet rows = hasRows ? statement.getResultSet() : null;
            if (rows != null && rows.next()) {
                for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                    row.add(rows.getString(column));
                }
            }
        }
        return row;
    }

    Identity identify(Connection connection) throws SQLException;

    /** Whether a connection without auto-commit has changes of its own, which a branch would take over. */
    default boolean wouldTakeOverChanges(Connection connection) throws SQLException {
        return false;
    }

    /** No statement of the branch waits for a lock for much longer than {@code limitMs}, unless that is 0. */
    void begin(Connection connection, String xid, boolean readOnly, long limitMs) throws SQLException;

    /** Gives the server's own id for the branch, or none if it wrote nothing. It is prepared all the same. */
    OptionalLong prepare(Connection connection, String xid, Identity identity) throws Failure;

    /** Checks that a read-only branch is open, sound and has written nothing, and leaves it open if so. */
    void confirmReadOnly(Connection connection, String xid) throws Failure;

    void commit(Connection connection, String xid) throws Failure;

    void rollBack(Connection connection, String xid) throws Failure;

    /** Commits or rolls back a prepared branch. The connection is in auto-commit mode. */
    void finish(Connection connection, String xid, boolean commit, OptionalLong id) throws Failure;
}
