package io.betroth;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.zaxxer.hikari.HikariDataSource;
import io.betroth.rig.Database;
import io.betroth.rig.Rig;
import io.betroth.rig.Shared;
import io.betroth.services.ServiceServer;
import io.betroth.shop.Shop;
import jakarta.transaction.Status;
import jakarta.transaction.UserTransaction;
import java.sql.SQLException;
import java.util.List;
import javax.sql.DataSource;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;
import org.springframework.boot.builder.SpringApplicationBuilder;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.jms.core.JmsTemplate;
import org.springframework.transaction.UnexpectedRollbackException;

class SpringTest extends Shared {
    private static ConfigurableApplicationContext application;
    private static Shop.Clerk clerk;
    private static JmsTemplate jms;

    private static SpringApplicationBuilder shop() {
        return new SpringApplicationBuilder(Shop.class).properties("spring.main.banner-mode=off",
                "logging.level.root=off", "betroth.endpoints[0]=" + CLUSTER.endpoint(0), "betroth.search-timeout=60s",
                "spring.datasource.url=" + ORDERS.jdbcUrl(), "spring.datasource.hikari.maximum-pool-size=4",
                "betroth.datasources.stock.url=" + STOCK.jdbcUrl(), "spring.jms.template.receive-timeout=60s");
    }

    @BeforeAll
    static void start() {
        CLUSTER.run("queue", "create", "incoming");
        CLUSTER.run("queue", "create", "outgoing");
        application = shop().properties("betroth.resource=orders").run();
        clerk = application.getBean(Shop.Clerk.class);
        jms = application.getBean(JmsTemplate.class);
    }

    @AfterAll
    static void stop() {
        application.close();
    }

    @Test
    void hibernateCommitsInBothDatabases() throws SQLException {
        clerk.record(move, () -> assertInBoth(false));
        assertInBoth(true);
        assertEquals("on true", clerk.readOnlyAndFound(move));
        assertEquals(4, application.getBean(DataSource.class).unwrap(HikariDataSource.class).getMaximumPoolSize());
    }

    @Test
    void anExceptionRollsBackAllButANewTransaction() {
        assertThrows(ArithmeticException.class, () -> clerk.record(move, () -> {
            clerk.recordApart(move + "apart");
            throw new ArithmeticException();
        }));
        assertInBoth(false);
        assertTrue(ORDERS.has(move + "apart") && STOCK.has(move + "apart"));
    }

    @Test
    void aFlushThatFailsInOneDatabaseRollsBackTheOther() {
        STOCK.sql(Database.insert(move));
        assertSays("Duplicate entry",
                assertThrows(UnexpectedRollbackException.class, () -> clerk.record(move, () -> { })).getCause());
        assertFalse(ORDERS.has(move));
    }

    @Test
    void aTimeoutRollsBack() {
        // Hibernate's first flush is slow, and must not be what times out.
        clerk.record(move + "first", () -> { });
        UserTransaction transaction = application.getBean(UserTransaction.class);
        assertThrows(UnexpectedRollbackException.class, () -> clerk.recordInAHurry(move,
                () -> Rig.until("it has timed out", () -> transaction.getStatus() == Status.STATUS_ROLLEDBACK)));
        assertInBoth(false);
    }

    @Test
    void aTransactionalMethodJoinsTheCallerOfAService() throws Exception {
        ServiceServer server = application.getBean(Betroth.class).service("clerk").offer(1, request -> {
            clerk.record(move, () -> { });
            return request.body();
        });
        for (boolean commit : List.of(false, true)) {
            MANAGER.begin();
            BETROTH.service("clerk").call(new byte[0]);
            assertInBoth(false);
            if (commit) {
                MANAGER.commit();
            } else {
                MANAGER.rollback();
            }
        }
        awaitInBoth();
        server.close();
    }

    @Test
    void aListenerThatFailsOnceHasItsEffectsOnce() {
        assertThrows(ArithmeticException.class, () -> clerk.record(move + "never", () -> {
            jms.convertAndSend("incoming", move + "never");
            throw new ArithmeticException();
        }));
        clerk.record(move + "sent", () -> jms.convertAndSend("incoming", move));
        assertEquals(move, jms.receiveAndConvert("outgoing"));
        awaitInBoth();
        Rig.until("both queues are empty",
                () -> BETROTH.queue("incoming").peek(1).isEmpty() && BETROTH.queue("outgoing").peek(1).isEmpty());
        assertFalse(ORDERS.has(move + "never"));
    }

    @Test
    void aDataSourceWithNoResourceStopsTheStart() {
        assertSays("set betroth.resource", assertThrows(RuntimeException.class, () -> shop().run()));
    }
}
