package io.betroth.rig;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.betroth.Betroth;
import io.betroth.BetrothException;
import io.betroth.BetrothTransactionManager;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import java.sql.SQLException;
import java.util.List;
import java.util.concurrent.Future;
import javax.sql.DataSource;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.function.Executable;

/** The servers, the client and the pools that test classes share, and a check that each test leaves them clean. */
public abstract class Shared {
    protected static final Cluster CLUSTER;
    protected static final Database ORDERS;
    protected static final Database STOCK;
    protected static final Betroth BETROTH;
    protected static final BetrothTransactionManager MANAGER;
    protected static final DataSource ORDERS_POOL;
    protected static final DataSource STOCK_POOL;

    static {
        Future<Database> postgres = Rig.elsewhere(Database::startPostgres);
        Future<Database> mariaDb = Rig.elsewhere(Database::startMariaDb);
        CLUSTER = new Cluster(3, false);
        ORDERS = Rig.await(postgres).create("orders");
        STOCK = Rig.await(mariaDb).create("stock");
        List.of(ORDERS, STOCK).forEach(database -> CLUSTER.run("resource", "add", database.name(), database.url()));
        // Tests kill the other two.
        BETROTH = connect(CLUSTER.endpoint(0));
        MANAGER = BETROTH.transactionManager();
        ORDERS_POOL = BETROTH.dataSource("orders", ORDERS.jdbcUrl());
        STOCK_POOL = BETROTH.dataSource("stock", STOCK.jdbcUrl());
    }

    /** A row's key that no other test uses. */
    protected final String move = Rig.name("move");

    protected static Betroth connect(String endpoints) {
        return Betroth.builder(endpoints).timeout(Rig.PATIENCE).searchTimeout(Rig.PATIENCE).connect();
    }

    protected static Database database(String name) {
        return name.equals("orders") ? ORDERS : STOCK;
    }

    protected static DataSource pool(String name) {
        return name.equals("orders") ? ORDERS_POOL : STOCK_POOL;
    }

    protected static void assertKind(BetrothException.Kind kind, Executable call) {
        BetrothException failure = assertThrows(BetrothException.class, call);
        assertEquals(kind, failure.kind(), failure.getMessage());
    }

    protected static void assertSays(String words, Throwable error) {
        assertTrue(error.getMessage().contains(words), error.getMessage());
    }

    protected final void insertInBoth() throws SQLException {
        Database.sql(ORDERS_POOL, Database.insert(move));
        Database.sql(STOCK_POOL, Database.insert(move));
    }

    protected final void assertInBoth(boolean expected) {
        assertEquals(List.of(expected, expected), List.of(ORDERS.has(move), STOCK.has(move)));
    }

    protected final void awaitInBoth() {
        Rig.until("both databases have " + move, () -> ORDERS.has(move) && STOCK.has(move));
    }

    @AfterEach
    final void leavesNothingBehind() throws SystemException {
        Transaction left = MANAGER.suspend();
        if (left != null) {
            left.rollback();
        }
        assertNull(left);
        Rig.until("nothing is prepared", () -> ORDERS.prepared().isEmpty() && STOCK.prepared().isEmpty());
    }
}
