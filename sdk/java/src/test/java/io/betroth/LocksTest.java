package io.betroth;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.betroth.BetrothException.Kind;
import io.betroth.locks.Grant;
import io.betroth.locks.Lock;
import io.betroth.locks.LockSession;
import io.betroth.locks.Mode;
import io.betroth.rig.Relay;
import io.betroth.rig.Rig;
import io.betroth.rig.Shared;
import java.net.URI;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Future;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;

class LocksTest extends Shared {
    private static final Duration TTL = Duration.ofSeconds(30);

    private final LockSession mine = BETROTH.lockSession(TTL);
    private final LockSession theirs = BETROTH.lockSession(TTL);

    @AfterEach
    void closeSessions() {
        mine.close();
        theirs.close();
    }

    @Test
    void aHolderHearsOfAWaiterAndPassesOnAValue() throws Exception {
        Lock held = mine.lock(move, Mode.EX);
        assertKind(Kind.BUSY, () -> theirs.lock(move, Mode.PR, Duration.ZERO));
        assertEquals(Mode.PR, Rig.await(held.blocking()));
        assertKind(Kind.TIMED_OUT, () -> theirs.lock(move, Mode.PR, Duration.ofMillis(50)));
        Future<Lock> waiter = Rig.elsewhere(() -> theirs.lock(move, Mode.PR));
        long token = held.token();
        held.setValue(new byte[] {7});
        held.convert(Mode.CR);

        Lock next = Rig.await(waiter);
        assertTrue(next.token() > token);
        assertArrayEquals(new byte[] {7}, next.value().orElseThrow());
        assertKind(Kind.REFUSED, () -> next.setValue(new byte[1]));
        assertKind(Kind.BUSY, () -> held.convert(Mode.EX, Duration.ZERO));
        assertEquals(Mode.CR, held.mode());
    }

    @Test
    void releasingAParentLosesItsChildren() throws Exception {
        Lock parent = mine.lock(move, Mode.CW);
        Lock child = parent.child("7", Mode.EX);
        Lock other = theirs.lock(move, Mode.CW);
        assertKind(Kind.BUSY, () -> other.child("7", Mode.EX, Duration.ZERO));
        parent.close();
        assertEquals(Kind.LOST, Rig.await(child.lost()).kind());
        assertFalse(parent.lost().isDone());
        assertEquals(Mode.EX, other.child("7", Mode.EX, Rig.PATIENCE).mode());
    }

    @Test
    void anInterruptWithdrawsARequestOrAConversion() throws Exception {
        Lock held = mine.lock(move, Mode.PR);
        Lock reader = theirs.lock(move, Mode.PR);
        for (Executable wait : List.<Executable>of(() -> theirs.lock(move, Mode.EX), () -> reader.convert(Mode.EX))) {
            Thread.currentThread().interrupt();
            assertThrows(InterruptedException.class, wait);
            mine.lock(move, Mode.PR, Rig.PATIENCE).close();
        }
        assertEquals(Mode.PR, reader.mode());
        reader.close();
        held.convert(Mode.EX, Rig.PATIENCE);
    }

    @Test
    void aDeadlockHasOneVictim() throws Exception {
        List<Lock> both = List.of(mine.lock(move, Mode.PR), theirs.lock(move, Mode.PR));
        List<Future<String>> results = both.stream().map(lock -> Rig.elsewhere(() -> {
            try (lock) {
                lock.convert(Mode.EX);
                return "granted";
            } catch (BetrothException failure) {
                return failure.kind().name();
            }
        })).toList();
        assertEquals(List.of("DEADLOCK", "granted"), results.stream().map(Rig::await).sorted().toList());
    }

    @Test
    void locksAreReclaimedWhenTheirNodeDies() throws Exception {
        try (Betroth client = connect(CLUSTER.endpointsFrom(1)); LockSession session = client.lockSession(TTL)) {
            Lock held = session.lock(move, Mode.EX);
            Lock inTheWay = mine.lock(move + "next", Mode.EX);
            Future<Lock> waiter = Rig.elsewhere(() -> session.lock(move + "next", Mode.EX));
            Rig.await(inTheWay.blocking());
            CLUSTER.kill(1);
            inTheWay.close();
            Rig.await(waiter);
            assertFalse(held.lost().isDone());
            assertKind(Kind.BUSY, () -> theirs.lock(move, Mode.EX, Duration.ZERO));
            held.close();
            assertTrue(theirs.lock(move, Mode.EX).token() > held.token());
        } finally {
            CLUSTER.heal();
        }
    }

    @Test
    void aHolderThatIsCutOffIsTold() throws Exception {
        try (Relay relay = new Relay(URI.create("//" + CLUSTER.endpoint(0)).getPort());
                Betroth client = connect(Rig.HOST + ":" + relay.port())) {
            Lock held = client.lockSession(Duration.ofSeconds(3)).lock(move, Mode.EX);
            relay.cut();
            assertEquals(Kind.LOST, Rig.await(held.lost()).kind());
            assertKind(Kind.LOST, held::close);
            assertTrue(theirs.lock(move, Mode.EX).token() > held.token());
        }
    }

    @Test
    void aTransactionsLockLastsUntilItsWorkShows() throws Exception {
        Lock inTheWay = mine.lock(move, Mode.PR);
        MANAGER.begin();
        BetrothTransaction transaction = MANAGER.getTransaction();
        assertEquals(Optional.empty(), transaction.tryLock(Mode.EX, Duration.ZERO, move));
        inTheWay.close();
        Grant grant = transaction.lock(Mode.EX, move);
        assertEquals(Mode.EX, grant.mode());
        insertInBoth();
        assertKind(Kind.BUSY, () -> theirs.lock(move, Mode.CR, Duration.ZERO));
        Future<Boolean> next =
                Rig.elsewhere(() -> theirs.lock(move, Mode.EX).token() > grant.token() && STOCK.has(move));
        MANAGER.commit();
        assertTrue(Rig.await(next));
    }
}
