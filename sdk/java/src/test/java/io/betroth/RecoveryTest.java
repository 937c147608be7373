package io.betroth;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.betroth.rig.Agent;
import io.betroth.rig.Database;
import io.betroth.rig.Relay;
import io.betroth.rig.Rig;
import io.betroth.rig.Scripted;
import io.betroth.rig.Shared;
import jakarta.transaction.HeuristicMixedException;
import jakarta.transaction.RollbackException;
import java.io.BufferedReader;
import java.io.PrintStream;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import javax.transaction.xa.XAException;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** Processes, nodes and messages that are lost. */
class RecoveryTest extends Shared {
    private static int portOf(int node) {
        return URI.create("//" + CLUSTER.endpoint(node)).getPort();
    }

    @AfterEach
    void heal() {
        CLUSTER.heal();
    }

    /** With BETROTH_KILLS=N it is a benchmark: it kills N times, and holds each commit to 2 s. */
    @Test
    void killingTheJvmAndItsNodeAfterTheDecisionCommitsEverywhere() throws Exception {
        String kills = System.getenv("BETROTH_KILLS");
        String queue = CLUSTER.newQueue();
        List<Long> timesMs = new ArrayList<>();
        for (int round = 0; round < (kills == null ? 1 : Integer.parseInt(kills)); round++) {
            // The shared client has only node 0, which a benchmark may kill too.
            timesMs.add(killAfterTheDecision((round + 1) % 3, queue, move + "-" + round));
            CLUSTER.heal();
        }
        Collections.sort(timesMs);
        System.out.println("From the kill to a commit everywhere, in ms: " + timesMs);
        assertTrue(kills == null || timesMs.get(timesMs.size() - 1) < 2000);
        CLUSTER.awaitNothingUnfinished();
    }

    private static long killAfterTheDecision(int node, String queue, String key) throws Exception {
        Process jvm = Rig.java("-cp", System.getProperty("java.class.path"), Agent.class.getName())
                .redirectError(ProcessBuilder.Redirect.DISCARD).start();
        try (Relay orders = new Relay(ORDERS.port()); Relay stock = new Relay(STOCK.port());
                Betroth observer = connect(CLUSTER.endpoint((node + 1) % 3));
                PrintStream commands = new PrintStream(jvm.getOutputStream(), true, StandardCharsets.UTF_8)) {
            BufferedReader answers = jvm.inputReader();
            for (String command : List.of("connect\t" + CLUSTER.endpoint(node) + "\t60000",
                    "open\torders\t" + ORDERS.via(orders).url(), "open\tstock\t" + STOCK.via(stock).url(),
                    "begin\t60000",
                    "enlist\torders", "enlist\tstock", "sql\torders\t" + Database.insert(key),
                    "sql\tstock\t" + Database.insert(key), "enqueue\t" + queue + "\t" + key)) {
                commands.println(command);
                assertEquals("ok", answers.readLine(), command);
            }
            Future<?> decided =
                    CompletableFuture.allOf(orders.loseRequest("COMMIT PREPARED"), stock.loseRequest("XA COMMIT"));
            commands.println("commit");
            Rig.await(decided);

            // The node first, or it would see the JVM go and finish the commit itself.
            long killed = System.nanoTime();
            CLUSTER.node(node).destroyForcibly();
            jvm.destroyForcibly();
            Rig.until("both databases have it", () -> ORDERS.has(key) && STOCK.has(key));
            assertTrue(observer.queue(queue).watch(Rig.PATIENCE));
            long tookMs = (System.nanoTime() - killed) / 1_000_000;
            assertEquals(List.of(key), observer.queue(queue).dequeue(10, Rig.PATIENCE).stream()
                    .map(delivery -> delivery.message().text()).toList());
            return tookMs;
        } finally {
            jvm.destroyForcibly();
        }
    }

    @Test
    void aClientMovesOnAndItsOpenTransactionRollsBack() throws Exception {
        try (Betroth client = connect(CLUSTER.endpointsFrom(1))) {
            BetrothTransactionManager manager = client.transactionManager();
            Scripted resource = new Scripted();
            manager.begin();
            manager.getTransaction().enlistResource(resource);
            manager.getTransaction().context();
            CLUSTER.kill(1);
            assertThrows(RollbackException.class, manager::commit);
            assertEquals(List.of("aborted"), resource.states());

            manager.begin();
            manager.getTransaction().context();
            manager.commit();
            assertNotEquals(CLUSTER.endpoint(1), client.endpoint().orElseThrow());
        }
    }

    @Test
    void aDrainLetsAnOpenTransactionCommit() throws Exception {
        try (Betroth client = connect(CLUSTER.endpointsFrom(1)); Connection orders = ORDERS.connect()) {
            client.transactionManager().begin();
            BetrothTransaction transaction = client.transactionManager().getTransaction();
            transaction.enlist("orders", orders);
            transaction.context();
            Database.sql(orders, Database.insert(move));
            CLUSTER.node(1).destroy();
            Rig.until("the client has moved", () -> !client.endpoint().orElseThrow().equals(CLUSTER.endpoint(1)));
            transaction.commit();
            assertTrue(ORDERS.has(move));
            Rig.await(CLUSTER.node(1).onExit());
        }
    }

    @ParameterizedTest
    @ValueSource(booleans = {true, false})
    void aSilentCommitIsAskedAboutElsewhere(boolean arrives) throws Exception {
        try (Relay relay = new Relay(portOf(1));
                Connection orders = ORDERS.connect(); Connection stock = STOCK.connect();
                Betroth client = connect(Rig.HOST + ":" + relay.port() + "," + CLUSTER.endpoint(2))) {
            client.transactionManager().begin();
            BetrothTransaction transaction = client.transactionManager().getTransaction();
            transaction.enlist("orders", orders);
            transaction.enlist("stock", stock);
            Database.sql(orders, Database.insert(move));
            Database.sql(stock, Database.insert(move));
            if (arrives) {
                relay.loseAnswer("bt1-");
                transaction.commit();
                awaitInBoth();
            } else {
                relay.loseRequest("bt1-");
                assertThrows(RollbackException.class, transaction::commit);
                assertInBoth(false);
            }
        }
    }

    /** The first client stands for a JVM that goes for good, and had the name until then. */
    @ParameterizedTest
    @ValueSource(strings = {"committed", "aborted"})
    void anotherProcessRecoversAResourceOfTheSameName(String outcome) throws Exception {
        String name = Rig.name("ledger");
        Scripted ledger = new Scripted();
        try (Betroth survivor = connect(CLUSTER.endpoint(2))) {
            try (Betroth doomed = connect(CLUSTER.endpoint(1))) {
                doomed.register(name, () -> new XaConnector.Opened(unreachable(ledger), () -> { }));
                survivor.register(name, ledger.connector());
                doomed.transactionManager().begin();
                BetrothTransaction transaction = doomed.transactionManager().getTransaction();
                transaction.enlistResource(unreachable(ledger));
                if (outcome.equals("committed")) {
                    transaction.tid();
                    transaction.commit();
                    assertEquals(1, transaction.pending().size());
                } else {
                    transaction.enlistResource(new Scripted().failing("prepare", XAException.XA_RBROLLBACK));
                    assertThrows(RollbackException.class, transaction::commit);
                }
                assertEquals(List.of("prepared"), ledger.states());
            }
            Rig.until("the survivor has finished it", () -> ledger.states().equals(List.of(outcome)));
            CLUSTER.awaitNothingUnfinished();
        }
    }

    private static Scripted unreachable(Scripted ledger) {
        return new Scripted(ledger).failing("commit", XAException.XAER_RMFAIL)
                .failing("rollback", XAException.XAER_RMFAIL);
    }

    @Test
    void anUnregisteredResourceIsTriedAgainWhileItsProcessLives() throws Exception {
        Scripted flaky = new Scripted().failing("commit", XAException.XA_RETRY);
        MANAGER.begin();
        MANAGER.getTransaction().enlistResource(flaky);
        insertInBoth();
        MANAGER.commit();
        flaky.on("commit", () -> { });
        Rig.until("it has committed", () -> flaky.states().equals(List.of("committed")));
        CLUSTER.awaitNothingUnfinished();
    }

    @Test
    void aBranchRolledBackByHandIsAHeuristicOutcome() throws Exception {
        MANAGER.begin();
        BetrothTransaction transaction = MANAGER.getTransaction();
        insertInBoth();
        transaction.enlistResource(new Scripted().on("prepare", () -> {
            Rig.until("PostgreSQL has voted", () -> !ORDERS.prepared().isEmpty());
            ORDERS.sql("ROLLBACK PREPARED '" + ORDERS.prepared().get(0) + "'");
        }));
        assertSays("someone else aborted", assertThrows(HeuristicMixedException.class, MANAGER::commit));
        Rig.until("the cluster shows the damage",
                () -> CLUSTER.run("txn", "list", "--damaged").toString().contains(transaction.tid()));
        CLUSTER.run("txn", "forget", transaction.tid());
    }

    @Test
    void aBadOrDeadEndpointIsNamed() {
        for (String bad : List.of("", "localhost", "https://localhost:7401", "localhost:7401/v1", "a b:1")) {
            assertThrows(IllegalArgumentException.class, () -> Betroth.connect(bad), bad);
        }
        String dead = Rig.HOST + ":" + Rig.port();
        assertKind(BetrothException.Kind.UNAVAILABLE,
                () -> Betroth.builder(dead).searchTimeout(Duration.ofMillis(200)).connect());
        try (Betroth client = connect(dead + ", " + CLUSTER.endpoint(0))) {
            assertEquals(Optional.of(CLUSTER.endpoint(0)), client.endpoint());
        }
    }
}
