package io.betroth;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.zaxxer.hikari.HikariConfig;
import io.betroth.rig.Database;
import io.betroth.rig.Relay;
import io.betroth.rig.Rig;
import io.betroth.rig.Scripted;
import io.betroth.rig.Shared;
import jakarta.transaction.RollbackException;
import jakarta.transaction.Status;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.Proxy;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Savepoint;
import java.sql.Statement;
import java.time.Duration;
import java.util.List;
import java.util.Set;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.Future;
import java.util.stream.IntStream;
import javax.sql.DataSource;
import javax.sql.XAConnection;
import javax.sql.XADataSource;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import org.h2.jdbcx.JdbcDataSource;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.junit.jupiter.params.provider.ValueSource;
import org.mariadb.jdbc.MariaDbDataSource;
import org.postgresql.jdbc.PgConnection;
import org.postgresql.xa.PGXADataSource;

/** The pool, and the drivers' own XA resources. tests/sdk/ has the databases' corner cases. */
class DataSourceTest extends Shared {
    private static XADataSource driver(Database database) throws SQLException {
        if (!database.postgres()) {
            return new MariaDbDataSource(database.jdbcUrl());
        }
        PGXADataSource driver = new PGXADataSource();
        driver.setUrl(database.jdbcUrl());
        return driver;
    }

    private static HikariConfig oneConnection() {
        HikariConfig settings = new HikariConfig();
        settings.setMaximumPoolSize(1);
        return settings;
    }

    @ParameterizedTest
    @ValueSource(strings = {"orders", "stock"})
    void aTransactionKeepsOneConnectionAndAloneEndsIt(String name) throws Exception {
        MANAGER.begin();
        insertInBoth();
        try (Connection connection = pool(name).getConnection(); Statement statement = connection.createStatement()) {
            assertEquals(List.of(move), Database.sql(connection, "SELECT id FROM moves WHERE id = '" + move + "'"));
            assertFalse(connection.getAutoCommit());
            assertSame(connection, statement.getConnection());
            List.<Executable>of(connection::commit, connection::rollback, () -> connection.setAutoCommit(true),
                    () -> MANAGER.getTransaction().enlist(name, connection))
                    .forEach(call -> assertThrows(SQLException.class, call));
            Savepoint savepoint = connection.setSavepoint();
            assertThrows(SQLException.class, () -> statement.execute(Database.insert(move)));
            connection.rollback(savepoint);
        }
        assertInBoth(false);
        MANAGER.commit();
        assertInBoth(true);
    }

    @ParameterizedTest
    @ValueSource(strings = {"orders", "stock"})
    void aConnectionFollowsItsThreadInAndOutOfTransactions(String name) throws Exception {
        try (Connection connection = pool(name).getConnection();
                PreparedStatement insert = connection.prepareStatement("INSERT INTO moves VALUES (?)")) {
            insert.setString(1, move);
            MANAGER.begin();
            insert.execute();
            Transaction suspended = MANAGER.suspend();
            assertSays("another transaction", assertThrows(SQLException.class, insert::execute));
            suspended.rollback();
            assertFalse(database(name).has(move));
            insert.execute();
            assertTrue(database(name).has(move));
        }
    }

    @ParameterizedTest
    @CsvSource({"orders, SELECT pg_sleep(600)", "stock, SELECT SLEEP(600) FROM moves"})
    void aTimeoutFreesTheRowsAndNothingCommitsAfterIt(String name, String slow) throws Exception {
        MANAGER.begin(Duration.ofSeconds(3));
        try (Connection orders = ORDERS_POOL.getConnection(); Connection stock = STOCK_POOL.getConnection()) {
            insertInBoth();
            assertThrows(SQLException.class, () -> Database.sql(pool(name), slow));
            Rig.until("it has rolled back", () -> MANAGER.getStatus() == Status.STATUS_ROLLEDBACK);
            assertThrows(SQLException.class, this::insertInBoth);
            MANAGER.rollback();
            assertThrows(SQLException.class, () -> Database.sql(orders, Database.insert(move)));
            assertThrows(SQLException.class, () -> Database.sql(stock, Database.insert(move)));
        }
        assertInBoth(false);
        insertInBoth();
    }

    /** The write comes when its branch has rolled back, and another branch has yet to. */
    @ParameterizedTest
    @CsvSource({"orders, true", "orders, false", "stock, true", "stock, false"})
    void nothingCommitsPastTheHandleAfterARollbackFromOutside(String name, boolean unwrap) throws Exception {
        MANAGER.begin();
        BetrothTransaction transaction = MANAGER.getTransaction();
        try (Connection connection = pool(name).getConnection()) {
            Database.sql(connection, Database.insert(move));
            Executable write = unwrap ? writeUnwrapped(connection, name) : writeThroughRows(connection);
            List<SQLException> refusals = new CopyOnWriteArrayList<>();
            transaction.enlistResource(new Scripted().on("rollback", () -> {
                database(name).sql(Database.insert(move));
                refusals.add(assertThrows(SQLException.class, write));
            }));
            Rig.await(Rig.elsewhere(() -> {
                transaction.rollback();
                return null;
            }));
            MANAGER.rollback();
            assertFalse(database(name).has(move + "late"));
            assertEquals(1, refusals.size());
        }
    }

    private Executable writeUnwrapped(Connection connection, String name) throws SQLException {
        Connection driver = name.equals("orders")
                ? connection.unwrap(PgConnection.class) : connection.unwrap(org.mariadb.jdbc.Connection.class);
        return () -> Database.sql(driver, Database.insert(move + "late"));
    }

    private Executable writeThroughRows(Connection connection) throws SQLException {
        ResultSet rows = connection.createStatement(ResultSet.TYPE_SCROLL_INSENSITIVE, ResultSet.CONCUR_UPDATABLE)
                .executeQuery("SELECT id FROM moves WHERE id = '" + move + "'");
        rows.moveToInsertRow();
        rows.updateString(1, move + "late");
        return rows::insertRow;
    }

    @Test
    void aBranchDoesNotTakeOverUncommittedChanges() throws Exception {
        try (Connection connection = ORDERS_POOL.getConnection()) {
            connection.setAutoCommit(false);
            Database.sql(connection, Database.insert(move));
            MANAGER.begin();
            assertSays("uncommitted", assertThrows(SQLException.class, () -> Database.sql(connection, "SELECT 1")));
            MANAGER.rollback();
            connection.commit();
            assertTrue(ORDERS.has(move));

            Database.sql(connection, "SELECT 1");
            MANAGER.begin();
            Database.sql(connection, Database.insert(move + "after"));
            MANAGER.commit();
            assertTrue(ORDERS.has(move + "after"));
        }
    }

    @Test
    void aConnectionThatFailsAfterItsCommitDoesNotHideTheOutcome() throws Exception {
        try (Connection real = ORDERS.connect()) {
            InvocationHandler fragile = (proxy, method, arguments) -> {
                if (method.getName().equals("setAutoCommit") && ORDERS.has(move)) {
                    throw new IllegalStateException("its own pool has closed");
                }
                return method.invoke(real, arguments);
            };
            MANAGER.begin();
            MANAGER.getTransaction().enlist("orders", (Connection) Proxy.newProxyInstance(
                    getClass().getClassLoader(), new Class<?>[] {Connection.class}, fragile));
            Database.sql(real, Database.insert(move));
            MANAGER.commit();
            assertTrue(ORDERS.has(move));
            assertTrue(real.isClosed());
        }
    }

    @Test
    void aReadOnlyTransactionCannotWrite() throws Exception {
        MANAGER.begin();
        MANAGER.getTransaction().setReadOnly();
        assertThrows(SQLException.class, () -> Database.sql(STOCK_POOL, Database.insert(move)));
        assertEquals(List.of("on"), Database.sql(ORDERS_POOL, "SHOW transaction_read_only"));
        MANAGER.commit();
        insertInBoth();
        assertInBoth(true);
    }

    @ParameterizedTest
    @CsvSource({"orders, true", "orders, false", "stock, true", "stock, false"})
    void aConnectionGoesBackAsItCame(String name, boolean autoCommit) throws Exception {
        HikariConfig settings = oneConnection();
        settings.setJdbcUrl(database(name).jdbcUrl());
        settings.setAutoCommit(autoCommit);
        String ask = name.equals("orders") ? "SELECT pg_backend_pid() || current_setting('lock_timeout')"
                : "SELECT CONCAT(CONNECTION_ID(), @@innodb_lock_wait_timeout, @@pseudo_slave_mode, @@autocommit)";
        try (BetrothDataSource pool = BETROTH.dataSource(name, settings)) {
            List<String> before = Database.sql(pool, ask);
            for (String ending : List.of("one", "two", "abort", "veto")) {
                MANAGER.begin(Duration.ofSeconds(30));
                Database.sql(pool, Database.insert(move + ending));
                if (!ending.equals("one")) {
                    MANAGER.getTransaction().enlistResource(
                            new Scripted().failing(ending.equals("veto") ? "prepare" : "", XAException.XA_RBROLLBACK));
                }
                switch (ending) {
                    case "abort" -> MANAGER.rollback();
                    case "veto" -> assertThrows(RollbackException.class, MANAGER::commit);
                    default -> MANAGER.commit();
                }
                assertEquals(Set.of("one", "two").contains(ending), database(name).has(move + ending), ending);
                assertEquals(before, Database.sql(pool, ask), ending);
            }
        }
    }

    /** The driver sends the rest of a batch after an error, the prepare included. */
    @ParameterizedTest
    @ValueSource(booleans = {true, false})
    void aMariaDbBranchThatCannotInsertItsMarkRollsBack(boolean autoCommit) throws Exception {
        STOCK.sql("CREATE USER " + move);
        STOCK.sql("GRANT SELECT ON stock.* TO " + move);
        STOCK.sql("GRANT INSERT ON stock.moves TO " + move);
        try (Connection connection = DriverManager.getConnection(STOCK.jdbcUrl().replace("root", move))) {
            connection.setAutoCommit(autoCommit);
            MANAGER.begin(Duration.ofHours(1));
            MANAGER.getTransaction().enlist("stock", connection);
            Database.sql(connection, Database.insert(move));
            Database.sql(ORDERS_POOL, Database.insert(move));
            assertSays("betroth_branches", assertThrows(RollbackException.class, MANAGER::commit));
        }
        assertInBoth(false);
    }

    @Test
    void aWrongNameIsRefusedAndLeaksNoConnection() throws Exception {
        HikariConfig settings = oneConnection();
        settings.setJdbcUrl(ORDERS.jdbcUrl());
        try (BetrothDataSource pool = BETROTH.dataSource("nowhere", settings)) {
            MANAGER.begin();
            assertSays("nowhere", assertThrows(SQLException.class, pool::getConnection));
            MANAGER.rollback();
            assertEquals(List.of("1"), Database.sql(pool, "SELECT 1"));
        }
    }

    @Test
    void manyThreadsShareAFewConnectionsAndOutlastALease() throws Exception {
        List<Future<Object>> workers = IntStream.range(0, 16).mapToObj(worker -> Rig.<Object>elsewhere(() -> {
            for (int round = 0; round < 80; round++) {
                MANAGER.begin();
                if (round % 8 == 0) {
                    Database.sql(ORDERS_POOL, Database.insert(move + "-" + worker + "-" + round));
                    Database.sql(STOCK_POOL, Database.insert(move + "-" + worker + "-" + round));
                }
                MANAGER.commit();
            }
            return null;
        })).toList();
        workers.forEach(Rig::await);
        String count = "SELECT count(*) FROM moves WHERE id LIKE '" + move + "-%'";
        assertEquals(List.of(List.of("160"), List.of("160")), List.of(ORDERS.sql(count), STOCK.sql(count)));
    }

    @ParameterizedTest
    @ValueSource(strings = {"orders", "stock"})
    void aDriversOwnResourceIsFinishedByTheClusterAlone(String name) throws Exception {
        try (Betroth client = connect(CLUSTER.endpoint(0)); Relay relay = new Relay(database(name).port())) {
            XADataSource driver = driver(database(name).via(relay));
            XAConnection physical = driver.getXAConnection();
            BetrothTransactionManager manager = client.transactionManager();
            manager.begin();
            assertSays("register", assertThrows(SystemException.class,
                    () -> manager.getTransaction().enlistResource(physical.getXAResource())));
            client.register(name, driver);
            for (boolean commit : List.of(false, true)) {
                XAResource resource = physical.getXAResource();
                manager.getTransaction().enlistResource(resource);
                manager.getTransaction().enlistResource(physical.getXAResource());
                try (Connection connection = physical.getConnection()) {
                    Database.sql(connection, Database.insert(move + "sound"));
                }
                assertTrue(manager.getTransaction().delistResource(resource, XAResource.TMSUCCESS));
                if (commit) {
                    manager.commit();
                } else {
                    manager.rollback();
                }
                assertEquals(commit, database(name).has(move + "sound"));
                manager.begin();
            }

            BetrothTransaction transaction = manager.getTransaction();
            transaction.enlistResource(physical.getXAResource());
            Database.sql(physical.getConnection(), Database.insert(move));
            transaction.tid();
            relay.loseRequest(name.equals("orders") ? "COMMIT PREPARED" : "XA COMMIT").thenRun(() -> Rig.get(() -> {
                relay.cut();
                return null;
            }));
            manager.commit();
            assertEquals(List.of(transaction.tid() + "-0000"), transaction.pending());
        }
        Rig.until("the cluster has committed it", () -> database(name).has(move));
    }

    @Test
    void pgjdbcsOwnResourceCannotVoteForAFailedTransaction() throws Exception {
        XAConnection physical = driver(ORDERS).getXAConnection();
        MANAGER.begin();
        MANAGER.getTransaction().enlistResource("orders", physical.getXAResource());
        Database.sql(STOCK_POOL, Database.insert(move));
        try (Connection connection = physical.getConnection()) {
            Database.sql(connection, Database.insert(move));
            assertThrows(SQLException.class, () -> Database.sql(connection, "SELECT 1/0"));
        }
        assertSays("an earlier statement", assertThrows(RollbackException.class, MANAGER::commit));
        physical.close();
        assertInBoth(false);
    }

    @Test
    void aPoolTakesAnyXaDriver() throws Exception {
        JdbcDataSource h2 = new JdbcDataSource();
        h2.setURL("jdbc:h2:mem:" + move);
        try (Betroth client = connect(CLUSTER.endpoint(0));
                BetrothDataSource other = client.dataSource("h2", h2, oneConnection());
                BetrothDataSource orders = client.dataSource("orders", driver(ORDERS), oneConnection());
                BetrothDataSource stock = client.dataSource("stock", driver(STOCK), oneConnection())) {
            Database.sql(other, "CREATE TABLE moves (id VARCHAR(100))");
            for (boolean commit : List.of(false, true)) {
                client.transactionManager().begin();
                for (DataSource pool : List.of(other, orders, stock)) {
                    Database.sql(pool, Database.insert(move));
                }
                if (commit) {
                    client.transactionManager().commit();
                } else {
                    client.transactionManager().rollback();
                }
                assertInBoth(commit);
                assertEquals(commit ? List.of(move) : List.of(), Database.sql(other, "SELECT id FROM moves"));
            }
        }
    }
}
