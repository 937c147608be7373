package io.betroth.internal.branch;

import io.betroth.BetrothException;
import io.betroth.internal.Errors;
import java.lang.reflect.Field;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.Arrays;
import javax.sql.XAConnection;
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
                case POSTGRES -> (Connection) field(resource, "conn").get(resource);
                case MARIADB -> ((XAConnection) field(resource, "this$0").get(resource)).getConnection();
                default -> null;
            };
        } catch (ReflectiveOperationException | SQLException | RuntimeException error) {
            throw unfamiliar(error);
        }
    }

    private static Field field(Object owner, String name) throws NoSuchFieldException {
        Field field = owner.getClass().getDeclaredField(name);
        field.setAccessible(true);
        return field;
    }

    private static BetrothException unfamiliar(Exception cause) {
        return new BetrothException(BetrothException.Kind.REFUSED, "cannot enlist the XAResource of this version "
                + "of the driver; use Betroth.dataSource with a JDBC URL", cause);
    }

    /**
     * Tells pgjdbc that a branch is open, since {@code XAConnection.getConnection} would otherwise
     * commit it. Its own {@code start} and {@code rollback} would do that too, in three more round trips.
     */
    static Custodian occupy(XAResource resource, Connection connection) {
        Custodian plain = SqlBranch.unguarded(connection);
        if (!resource.getClass().getName().equals(POSTGRES)) {
            return plain;
        }
        if (!changeState(resource, "IDLE", "ACTIVE")) {
            throw Errors.refused("the connection is enlisted already; end that transaction first, or use another");
        }
        return new Custodian() {
            @Override
            public void seize() {}

            @Override
            public void revoke() {
                plain.revoke();
            }

            @Override
            public void release(boolean reusable) {
                changeState(resource, "ACTIVE", "IDLE");
            }
        };
    }

    /** Tells whether pgjdbc's state was {@code from}, and changes it only then. */
    private static boolean changeState(XAResource resource, String from, String to) {
        try {
            Field state = field(resource, "state");
            Object next = Arrays.stream(state.getType().getEnumConstants())
                    .filter(constant -> constant.toString().equals(to)).findFirst().orElseThrow();
            synchronized (resource) {
                boolean expected = state.get(resource).toString().equals(from);
                if (expected) {
                    state.set(resource, next);
                }
                return expected;
            }
        } catch (ReflectiveOperationException | RuntimeException error) {
            throw unfamiliar(error);
        }
    }
}
