package io.betroth.internal.wire;

import betroth.v1.Session.Lease;
import betroth.v1.Session.Leased;
import betroth.v1.Session.Release;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import io.betroth.BetrothException;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import java.lang.System.Logger.Level;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.atomic.AtomicInteger;

/** A session's stock of TIDs, which lets a transaction begin with no round trip. */
public final class Leases {
    private static final int COUNT = 1024;
    /** An open lease holds back its log's history. */
    private static final Duration RETIRE_AFTER = Duration.ofMinutes(10);

    private final NodeSession session;
    /** None is used up. */
    private final Deque<Block> stock = new ArrayDeque<>();
    private final AtomicInteger open = new AtomicInteger();
    private CompletableFuture<Reply> order;

    Leases(NodeSession session) {
        this.session = session;
    }

    /** A TID, which keeps its lease open until it is given back. */
    public record Ticket(String tid, NodeSession session, Runnable giveBack) {}

    private final class Block {
        private final Leased leased;
        private final Deadline retires = Deadline.after(RETIRE_AFTER);
        /** The stock, and each transaction with one of its TIDs. */
        private final AtomicInteger holders = new AtomicInteger(1);
        private int used;

        Block(Leased leased) {
            this.leased = leased;
            open.incrementAndGet();
        }

        void letGo() {
            if (holders.decrementAndGet() == 0) {
                session.tellLazily(
                        Request.newBuilder().setRelease(Release.newBuilder().setFirstTid(leased.getFirstTid())));
                open.decrementAndGet();
            }
        }
    }

    Ticket take(Deadline limit) throws TimeoutException {
        while (!session.isClosed()) {
            CompletableFuture<Reply> awaited;
            synchronized (this) {
                if (stock.isEmpty()) {
                    collect();
                }
                if (!stock.isEmpty()) {
                    return takeFrom(stock.getFirst());
                }
                awaited = order();
            }
            limit.await(awaited.exceptionally(seenByCollect -> null));
        }
        throw session.lost();
    }

    private Ticket takeFrom(Block block) {
        int left = block.leased.getCount() - block.used - 1;
        if (left == COUNT / 2 && stock.size() == 1) {
            order();
        }
        block.holders.incrementAndGet();
        if (left == 0) {
            stock.removeFirst().letGo();
        }
        return new Ticket(Ids.nth(block.leased.getFirstTid(), block.used++), session, block::letGo);
    }

    /** Retires old leases, and keeps one in stock. */
    synchronized void tend() {
        try {
            collect();
            while (!stock.isEmpty() && stock.getFirst().retires.hasPassed()) {
                stock.removeFirst().letGo();
            }
            if (stock.isEmpty()) {
                order();
            }
        } catch (BetrothException refusal) {
            Errors.LOG.log(Level.DEBUG, "no lease; the next transaction will ask again", refusal);
        }
    }

    /** Gives up the stock, and tells whether every transaction is over. */
    synchronized boolean windDown() {
        stock.forEach(Block::letGo);
        stock.clear();
        return open.get() == 0;
    }

    private CompletableFuture<Reply> order() {
        if (order == null) {
            order = session.send(Request.newBuilder().setLease(Lease.newBuilder().setCount(COUNT)));
        }
        return order;
    }

    /** Moves an order that has arrived into the stock. */
    private void collect() {
        if (order == null || !order.isDone()) {
            return;
        }
        CompletableFuture<Reply> arrived = order;
        order = null;
        Leased leased;
        try {
            leased = arrived.join().getLeased();
        } catch (CompletionException refusal) {
            throw Errors.rethrown(new ExecutionException(refusal.getCause()));
        }
        if (leased.getCount() <= 0 || !Ids.isTid(leased.getFirstTid())) {
            throw Errors.badReply();
        }
        stock.addLast(new Block(leased));
    }
}
