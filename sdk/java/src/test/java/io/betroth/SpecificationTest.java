package io.betroth;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.betroth.locks.Grant;
import io.betroth.locks.Mode;
import io.betroth.rig.Database;
import io.betroth.rig.Rig;
import io.betroth.rig.Scripted;
import io.betroth.rig.Shared;
import jakarta.transaction.HeuristicMixedException;
import jakarta.transaction.HeuristicRollbackException;
import jakarta.transaction.InvalidTransactionException;
import jakarta.transaction.NotSupportedException;
import jakarta.transaction.RollbackException;
import jakarta.transaction.Status;
import jakarta.transaction.Synchronization;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import jakarta.transaction.TransactionSynchronizationRegistry;
import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.junit.jupiter.params.provider.ValueSource;

/** What Jakarta Transactions 2.0 asks of a transaction manager. */
class SpecificationTest extends Shared {
    private static final TransactionSynchronizationRegistry REGISTRY = BETROTH.synchronizationRegistry();

    private final List<String> heard = new CopyOnWriteArrayList<>();

    private Synchronization listener(String name, Rig.Work before) {
        return new Synchronization() {
            @Override
            public void beforeCompletion() {
                heard.add(name + " before");
                try {
                    before.run();
                } catch (Exception error) {
                    throw error instanceof RuntimeException unchecked ? unchecked : new IllegalStateException(error);
                }
            }

            @Override
            public void afterCompletion(int status) {
                heard.add(name + " after " + status);
                throw new UnsupportedOperationException("which must not matter");
            }
        };
    }

    private static BetrothTransaction begin(XAResource... resources) throws Exception {
        MANAGER.begin();
        for (XAResource resource : resources) {
            assertTrue(MANAGER.getTransaction().enlistResource(resource));
        }
        return MANAGER.getTransaction();
    }

    @Test
    void aThreadInNoTransactionCanEndNone() {
        assertEquals(Status.STATUS_NO_TRANSACTION, MANAGER.getStatus());
        assertNull(MANAGER.suspend());
        assertNull(REGISTRY.getTransactionKey());
        List.<Executable>of(MANAGER::commit, MANAGER::rollback, MANAGER::setRollbackOnly, REGISTRY::getRollbackOnly,
                () -> REGISTRY.getResource("key")).forEach(call -> assertThrows(IllegalStateException.class, call));
        assertThrows(SystemException.class, () -> MANAGER.setTransactionTimeout(-1));
    }

    @Test
    void theStatusFollowsTheCommit() throws Exception {
        List<Integer> statuses = new ArrayList<>();
        Rig.Work note = () -> statuses.add(MANAGER.getStatus());
        Scripted first = new Scripted().on("prepare", note).on("commit", note);
        BetrothTransaction transaction = begin(first, new Scripted());
        transaction.registerSynchronization(listener("only", note));
        assertThrows(NotSupportedException.class, MANAGER::begin);
        MANAGER.commit();

        assertEquals(List.of(Status.STATUS_ACTIVE, Status.STATUS_PREPARING, Status.STATUS_COMMITTING), statuses);
        assertEquals("start end prepare commit", first.calls());
        assertEquals(Status.STATUS_COMMITTED, transaction.getStatus());
        assertEquals(Status.STATUS_NO_TRANSACTION, MANAGER.getStatus());
        assertEquals(TransactionState.COMMITTED, BETROTH.state(transaction.tid()));
        List.<Executable>of(transaction::commit, transaction::rollback, transaction::setRollbackOnly,
                () -> transaction.enlistResource(first),
                () -> transaction.registerSynchronization(listener("late", note)))
                .forEach(call -> assertThrows(IllegalStateException.class, call));
        assertThrows(InvalidTransactionException.class, () -> MANAGER.resume(transaction));
    }

    @Test
    void interposedSynchronizationsRunInsideTheOthers() throws Exception {
        BetrothTransaction transaction = begin();
        REGISTRY.registerInterposedSynchronization(listener("inner", this::insertInBoth));
        transaction.registerSynchronization(
                listener("outer", () -> transaction.registerSynchronization(listener("added", () -> { }))));
        MANAGER.commit();
        assertEquals(List.of("outer before", "added before", "inner before", "inner after 3", "outer after 3",
                "added after 3"), heard);
        assertInBoth(true);
    }

    @Test
    void aSynchronizationThatFailsRollsBack() throws Exception {
        RuntimeException thrown = new ArithmeticException();
        BetrothTransaction transaction = begin();
        insertInBoth();
        transaction.registerSynchronization(listener("first", () -> {
            throw thrown;
        }));
        transaction.registerSynchronization(listener("second", () -> { }));
        assertSame(thrown, assertThrows(RollbackException.class, MANAGER::commit).getCause());
        assertEquals(List.of("first before", "first after 4", "second after 4"), heard);
        assertInBoth(false);
    }

    /** As Kotlin does. */
    @SuppressWarnings("unchecked")
    private static <T extends Exception> void throwUndeclared(Exception checked) throws T {
        throw (T) checked;
    }

    @ParameterizedTest
    @ValueSource(booleans = {true, false})
    void aSynchronizationsCheckedExceptionDoesNotHideTheOutcome(boolean before) throws Exception {
        BetrothTransaction transaction = begin();
        insertInBoth();
        transaction.registerSynchronization(new Synchronization() {
            @Override
            public void beforeCompletion() {
                if (before) {
                    throwUndeclared(new IOException());
                }
            }

            @Override
            public void afterCompletion(int status) {
                throwUndeclared(new IOException());
            }
        });
        assertEquals(before ? "RollbackException" : null, commitAndName());
        assertInBoth(!before);
    }

    @Test
    void anUncheckedFailureToEnlistOrDelistRulesOutACommit() throws Exception {
        Rig.Work fail = () -> {
            throw new ArithmeticException();
        };
        Scripted ending = new Scripted().on("end", fail);
        assertThrows(ArithmeticException.class, () -> begin(ending).delistResource(ending, XAResource.TMSUCCESS));
        assertThrows(RollbackException.class, MANAGER::commit);
        assertEquals(List.of("aborted"), ending.states());

        assertThrows(ArithmeticException.class, () -> begin(new Scripted().on("start", fail)));
        assertThrows(RollbackException.class, MANAGER::commit);
    }

    @Test
    void anotherThreadsUnansweredCallRulesOutACommit() throws Exception {
        begin().lock(Mode.EX, move);
        Transaction holder = MANAGER.suspend();
        BetrothTransaction transaction = begin();
        insertInBoth();
        FutureTask<Grant> lock = new FutureTask<>(() -> transaction.lock(Mode.EX, move));
        Thread asker = new Thread(lock);
        asker.start();
        Rig.until("it waits for the lock", () -> asker.getState() == Thread.State.TIMED_WAITING);
        assertSays("still under way", assertThrows(RollbackException.class, MANAGER::commit));
        assertThrows(ExecutionException.class, lock::get);
        holder.rollback();
        assertInBoth(false);
    }

    @Test
    void rollbackOnlyRulesOutACommit() throws Exception {
        Scripted resource = new Scripted();
        BetrothTransaction transaction = begin(resource);
        transaction.registerSynchronization(listener("only", () -> { }));
        assertFalse(REGISTRY.getRollbackOnly());
        REGISTRY.setRollbackOnly();
        assertTrue(REGISTRY.getRollbackOnly());
        assertEquals(Status.STATUS_MARKED_ROLLBACK, MANAGER.getStatus());
        assertThrows(RollbackException.class, () -> transaction.enlistResource(new Scripted()));
        assertThrows(RollbackException.class, () -> transaction.registerSynchronization(listener("late", () -> { })));
        assertThrows(RollbackException.class, MANAGER::commit);
        assertEquals("start fail rollback", resource.calls());
        assertEquals(List.of("only after 4"), heard);
    }

    @Test
    void aSuspendedTransactionIsApartAndMovesBetweenThreads() throws Exception {
        begin();
        insertInBoth();
        Object key = REGISTRY.getTransactionKey();
        REGISTRY.putResource("key", "outer");
        Transaction outer = MANAGER.suspend();

        begin();
        assertNotEquals(key, REGISTRY.getTransactionKey());
        assertNull(REGISTRY.getResource("key"));
        assertThrows(IllegalStateException.class, () -> MANAGER.resume(outer));
        Database.sql(ORDERS_POOL, Database.insert(move + "inner"));
        MANAGER.commit();
        assertTrue(ORDERS.has(move + "inner"));
        assertInBoth(false);

        assertEquals(List.of(key, "outer"), Rig.await(Rig.elsewhere(() -> {
            MANAGER.resume(outer);
            List<Object> seen = List.of(REGISTRY.getTransactionKey(), REGISTRY.getResource("key"));
            MANAGER.commit();
            return seen;
        })));
        assertInBoth(true);
    }

    @Test
    void aSuspendedTransactionCommitsWithItsSynchronizationsInIt() throws Exception {
        begin().registerSynchronization(listener("only", this::insertInBoth));
        Transaction suspended = MANAGER.suspend();
        BetrothTransaction other = begin();
        suspended.commit();
        assertSame(other, MANAGER.getTransaction());
        MANAGER.rollback();
        assertInBoth(true);
    }

    @Test
    void aTimeoutRollsBackWithoutTheOwner() throws Exception {
        MANAGER.setTransactionTimeout(2);
        Scripted resource = new Scripted();
        try {
            begin(resource).registerSynchronization(listener("only", () -> { }));
        } finally {
            MANAGER.setTransactionTimeout(0);
        }
        Transaction suspended = MANAGER.suspend();
        Rig.until("it has rolled back", () -> heard.equals(List.of("only after 4")));
        assertEquals(List.of("aborted"), resource.states());
        MANAGER.resume(suspended);
        assertEquals(Status.STATUS_ROLLEDBACK, MANAGER.getStatus());
        MANAGER.setRollbackOnly();
        assertSays("timeout", assertThrows(RollbackException.class, MANAGER::commit));
    }

    @Test
    void oneBranchOrOnlyReadersNeedNoRecord() throws Exception {
        long records = CLUSTER.commitRecords();
        Scripted alone = new Scripted();
        begin(alone).commit();
        Scripted reader = new Scripted().readOnly();
        begin(reader, new Scripted().readOnly()).commit();
        assertEquals("start end commit-one-phase", alone.calls());
        assertEquals("start end prepare", reader.calls());
        assertEquals(records, CLUSTER.commitRecords());

        begin(new Scripted().readOnly(), new Scripted(), new Scripted()).commit();
        Rig.until("the record is counted", () -> CLUSTER.commitRecords() == records + 1);
    }

    @Test
    void connectionsOfOneResourceManagerShareABranch() throws Exception {
        Scripted first = new Scripted();
        Scripted second = new Scripted(first);
        BetrothTransaction transaction = begin(first, first, second);
        assertTrue(transaction.delistResource(first, XAResource.TMSUSPEND));
        transaction.enlistResource(first);
        assertTrue(transaction.delistResource(second, XAResource.TMSUCCESS));
        assertFalse(transaction.delistResource(second, XAResource.TMSUCCESS));
        assertFalse(transaction.delistResource(new Scripted(), XAResource.TMSUCCESS));
        MANAGER.commit();
        assertEquals("start suspend resume end commit-one-phase", first.calls());
        assertEquals("join end", second.calls());

        begin(first).delistResource(first, XAResource.TMFAIL);
        assertThrows(RollbackException.class, MANAGER::commit);
    }

    /** The codes are XAException's: 100 is a rollback, 5 to 8 are heuristic, and those below 0 are errors. */
    @ParameterizedTest
    @CsvSource({
        "end, 100, RollbackException, aborted, start end rollback",
        "prepare, 100, RollbackException, aborted, start end prepare",
        "prepare, -7, RollbackException, aborted, start end prepare rollback",
        "commit, 7, , committed, start end prepare commit forget",
        "commit, 6, HeuristicMixedException, committed, start end prepare commit forget",
        "commit, 5, HeuristicMixedException, committed, start end prepare commit forget",
        "commit, 8, HeuristicMixedException, committed, start end prepare commit forget"})
    void aFailureInTwoPhases(String call, int code, String thrown, String other, String calls) throws Exception {
        Scripted sound = new Scripted();
        Scripted failing = new Scripted().failing(call, code);
        begin(sound, failing);
        assertEquals(thrown, commitAndName());
        assertEquals(List.of(other), sound.states());
        assertEquals(calls, failing.calls());
    }

    @ParameterizedTest
    @CsvSource({"100, RollbackException, 4", "7, , 3", "6, HeuristicRollbackException, 4",
        "5, HeuristicMixedException, 5", "-7, OutcomeUnknownException, 5", "-3, OutcomeUnknownException, 5"})
    void aFailureInOnePhase(int code, String thrown, int status) throws Exception {
        BetrothTransaction transaction = begin(new Scripted().failing("commit-one-phase", code));
        assertEquals(thrown, commitAndName());
        assertEquals(status, transaction.getStatus());
    }

    @Test
    void heuristicsAgainstTheOutcomeAreReported() throws Exception {
        begin(new Scripted().failing("commit", XAException.XA_HEURRB),
                new Scripted().failing("commit", XAException.XA_HEURRB));
        assertThrows(HeuristicRollbackException.class, MANAGER::commit);

        begin(new Scripted().failing("rollback", XAException.XA_HEURCOM),
                new Scripted().failing("prepare", XAException.XA_RBROLLBACK));
        assertThrows(HeuristicMixedException.class, MANAGER::commit);
    }

    @Test
    void anInterruptDoesNotCutACommitShort() throws Exception {
        begin(new Scripted().on("prepare", () -> Thread.currentThread().interrupt()));
        insertInBoth();
        MANAGER.commit();
        assertTrue(Thread.interrupted());
        assertInBoth(true);
    }

    private static String commitAndName() {
        try {
            MANAGER.commit();
            return null;
        } catch (RollbackException | HeuristicMixedException | HeuristicRollbackException | SystemException thrown) {
            return thrown.getClass().getSimpleName();
        }
    }
}
