package io.betroth.internal.branch;

import io.betroth.BetrothException;
import java.lang.reflect.Field;
import java.sql.Connection;
import java.sql.SQLException;
import javax.sql.XAConnection;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/**
 * Finds the connection under the {@code XAResource} of pgjdbc or of MariaDB's driver.
 *
 * <p>Their own XA calls will not do. pgjdbc spells a gid in its own way, and votes yes for a failed
 * transaction that the server has rolled back. MariaDB's driver inserts no mark, and leaves a prepared
 * branch with its connection, where a node's commit can be lost. Neither has a public way down.
 */
public final class Drivers {
    private static final String POSTGRES = "org.postgresql.xa.PGXAConnection";
    private static final String MARIADB = "org.mariadb.jdbc.MariaDbPoolConnection$MariaDbXAResource";

    private Drivers() {}

    /** Null for any other resource. */
    public static Connection connectionUnder(XAResource resource) {
        try {
            return switch (resource.getClass().getName()) {
                case POSTGRES -> (Connection) read(resource, "conn");
                case MARIADB -> ((XAConnection) read(resource, "this$0")).getConnection();
                default -> null;
            };
        } catch (ReflectiveOperationException | SQLException | RuntimeException error) {
            throw new BetrothException(BetrothException.Kind.REFUSED, "cannot enlist the XAResource of this version "
                    + "of the driver; use Betroth.dataSource with a JDBC URL", error);
        }
    }

    private static Object read(Object owner, String name) throws ReflectiveOperationException {
        Field field = owner.getClass().getDeclaredField(name);
        field.setAccessible(true);
        return field.get(owner);
    }

    /**
     * Tells pgjdbc that a branch is open, since {@code XAConnection.getConnection} would otherwise
     * commit it. Its own view of the branch ends in the rollback of an empty transaction.
     */
    static Custodian occupy(XAResource resource, Connection connection, String xid) throws XAException, SQLException {
        Custodian plain = SqlBranch.unguarded(connection);
        if (!resource.getClass().getName().equals(POSTGRES)) {
            return plain;
        }
        boolean autoCommit = connection.getAutoCommit();
        XaId id = new XaId(xid);
        resource.start(id, XAResource.TMNOFLAGS);
        return new Custodian() {
            @Override
            public void seize() {}

            @Override
            public void revoke() {
                plain.revoke();
            }

            @Override
            public void release(boolean reusable) {
                try {
                    // Without a transaction to roll back, the server would log a warning.
                    connection.setAutoCommit(false);
                    Dialect.run(connection, "SELECT 1");
                    resource.end(id, XAResource.TMSUCCESS);
                    resource.rollback(id);
                    connection.setAutoCommit(autoCommit);
                } catch (SQLException | XAException error) {
                    SqlBranch.abort(connection);
                }
            }
        };
    }
}
