package io.betroth;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.betroth.BetrothException.Kind;
import io.betroth.rig.Database;
import io.betroth.rig.Rig;
import io.betroth.rig.Scripted;
import io.betroth.rig.Shared;
import io.betroth.services.Service;
import io.betroth.services.ServiceReply;
import io.betroth.services.ServiceRequest;
import io.betroth.services.ServiceServer;
import jakarta.transaction.RollbackException;
import jakarta.transaction.Status;
import jakarta.transaction.Synchronization;
import jakarta.transaction.Transaction;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.sql.SQLException;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** Work that a transaction spreads to other processes, by a context or through a service. */
class TreesTest extends Shared {
    private final Betroth far = connect(CLUSTER.endpoint(2));
    private final BetrothDataSource farStock = far.dataSource("stock", STOCK.jdbcUrl());
    private final String name = Rig.name("service");
    private final byte[] body = move.getBytes(StandardCharsets.UTF_8);

    @AfterEach
    void closeFar() {
        far.close();
        farStock.close();
    }

    private byte[] serve(ServiceRequest request) throws SQLException {
        Database.sql(farStock, Database.insert(new String(request.body(), StandardCharsets.UTF_8)));
        return request.body();
    }

    @ParameterizedTest
    @ValueSource(ints = {Status.STATUS_COMMITTED, Status.STATUS_ROLLEDBACK})
    void aSubordinateHearsWhatTheRootDecides(int outcome) throws Exception {
        Scripted ledger = new Scripted();
        far.register(name, ledger.connector());
        MANAGER.begin();
        Database.sql(ORDERS_POOL, Database.insert(move));
        String context = MANAGER.getTransaction().context();

        far.transactionManager().attach(context);
        BetrothTransaction part = far.transactionManager().getTransaction();
        part.enlistResource(ledger);
        CompletableFuture<Integer> heard = new CompletableFuture<>();
        part.registerSynchronization(new Synchronization() {
            @Override
            public void beforeCompletion() {
                Rig.get(() -> Database.sql(farStock, Database.insert(move)));
            }

            @Override
            public void afterCompletion(int status) {
                heard.complete(status);
            }
        });
        far.transactionManager().commit();
        assertEquals(Status.STATUS_PREPARED, part.getStatus());
        assertInBoth(false);

        boolean commit = outcome == Status.STATUS_COMMITTED;
        if (commit) {
            MANAGER.commit();
            awaitInBoth();
        } else {
            MANAGER.rollback();
        }
        assertEquals(outcome, Rig.await(heard));
        Rig.until("the ledger has it", () -> ledger.states().equals(List.of(commit ? "committed" : "aborted")));
        assertInBoth(commit);
        assertKind(Kind.CONTEXT_FINISHED, () -> far.transactionManager().attach(context));
    }

    @Test
    void aNodesCallFindsTheProcessThatHasAnUnregisteredResource() throws Exception {
        List<Scripted> resources = List.of(new Scripted(), new Scripted());
        MANAGER.begin();
        String context = MANAGER.getTransaction().context();
        Transaction root = MANAGER.suspend();
        for (Betroth client : List.of(BETROTH, far)) {
            client.transactionManager().attach(context);
            client.transactionManager().getTransaction().enlistResource(resources.get(client == far ? 1 : 0));
            client.transactionManager().commit();
        }
        root.commit();
        CLUSTER.awaitNothingUnfinished();
        resources.forEach(resource -> assertEquals(List.of("committed"), resource.states()));
    }

    @Test
    void aSubordinateThatRollsBackAbortsTheTree() throws Exception {
        assertKind(Kind.CONTEXT_MALFORMED, () -> far.transactionManager().attach("nonsense"));
        MANAGER.begin();
        insertInBoth();
        far.transactionManager().attachReadOnly(MANAGER.getTransaction().context());
        far.transactionManager().rollback();
        assertThrows(RollbackException.class, MANAGER::commit);
        assertInBoth(false);
    }

    @Test
    void aServicesWorkIsPartOfItsCallersTransaction() throws Exception {
        ServiceServer server = far.service(name).offer(2, this::serve);
        MANAGER.begin();
        assertArrayEquals(body, BETROTH.service(name).call(body));
        MANAGER.rollback();
        assertInBoth(false);

        MANAGER.begin();
        Database.sql(ORDERS_POOL, Database.insert(move));
        Future<byte[]> reply = BETROTH.service(name).callAsync(body);
        MANAGER.commit();
        assertArrayEquals(body, Rig.await(reply));
        awaitInBoth();

        BETROTH.service(name).call((move + "alone").getBytes(StandardCharsets.UTF_8));
        Rig.until("the call's own transaction has committed", () -> STOCK.has(move + "alone"));
        server.close();
    }

    @Test
    void aFailedCallRulesOutACommit() throws Exception {
        far.service(name).offer(1, "{\"type\": \"number\"}", request -> {
            serve(request);
            throw new IOException("out of stock");
        });
        MANAGER.begin();
        assertSays("out of stock",
                assertThrows(BetrothException.class, () -> BETROTH.service(name).call(new byte[] {'7'})));
        assertThrows(RollbackException.class, MANAGER::commit);
        assertFalse(STOCK.has("7"));
        assertKind(Kind.REFUSED, () -> BETROTH.service(name).call(body));
        assertKind(Kind.NOT_FOUND, () -> BETROTH.service("nowhere").call(body));
    }

    @Test
    void aHandlersInterruptDoesNotReachTheNextCall() {
        far.service(name).offer(1, request -> {
            boolean inherited = Thread.currentThread().isInterrupted();
            Thread.currentThread().interrupt();
            return inherited ? new byte[0] : request.body();
        });
        assertArrayEquals(body, BETROTH.service(name).call(body));
        assertArrayEquals(body, BETROTH.service(name).call(body));
    }

    @Test
    void aQueuedRequestRunsOnceAndKeepsItsReply() throws Exception {
        far.service(name).offer(1, this::serve);
        Service service = BETROTH.service(name);
        MANAGER.begin();
        service.submit("dropped", body);
        MANAGER.rollback();
        assertTrue(service.submit("kept", body));
        ServiceReply reply = service.reply("kept", Rig.PATIENCE);
        assertEquals(ServiceReply.State.DONE, reply.state(), reply.reason());
        assertArrayEquals(body, reply.body());
        assertFalse(service.submit("kept", body));
        assertEquals(ServiceReply.State.UNKNOWN, service.reply("dropped", Duration.ZERO).state());
        Rig.until("its work shows", () -> STOCK.has(move));

        service.submit("duplicate", body, 1, Rig.PATIENCE, Duration.ofHours(1));
        assertEquals(ServiceReply.State.FAILED, service.reply("duplicate", Rig.PATIENCE).state());
    }
}
