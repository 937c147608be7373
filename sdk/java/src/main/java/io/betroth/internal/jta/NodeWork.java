package io.betroth.internal.jta;

import betroth.v1.LocksOuterClass.LockReply;
import betroth.v1.LocksOuterClass.TransactionLock;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import io.betroth.BetrothException;
import io.betroth.BetrothException.Kind;
import io.betroth.internal.Errors;
import io.betroth.internal.wire.NodeSession;
import io.betroth.locks.Grant;
import io.betroth.locks.Mode;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.function.Function;

/** The work that a node does for a transaction. The TID dies with its session, so there is no other to ask. */
public final class NodeWork {
    private final Part part;
    private final NodeSession session;
    private final Duration search;

    NodeWork(Part part, NodeSession session, Duration search) {
        this.part = part;
        this.session = session;
        this.search = search;
    }

    /**
     * Sends the request for its TID, and reads the reply. Work that may be half done leaves the
     * transaction able only to roll back, and so does any failure if it is {@code vital}.
     */
    public <T> CompletableFuture<T> start(Function<String, Request.Builder> request, Function<Reply, T> read,
            boolean vital) {
        CompletableFuture<Reply> reply;
        int uncovered;
        // Under the monitor, so that the request is ahead of any commit.
        synchronized (part) {
            part.checkOpen();
            Request.Builder built = request.apply(part.tid());
            try {
                reply = session.send(built);
            } catch (BetrothException unsent) {
                reply = CompletableFuture.failedFuture(unsent);
            }
            // A node's commit waits for a service's call, and for no other work.
            uncovered = built.getService().hasInvoke() || built.hasAnnounce() ? 0 : 1;
            part.countUnanswered(uncovered);
        }
        return reply.thenApply(read).exceptionally(wrapped -> {
            BetrothException failure = wrapped.getCause() instanceof BetrothException ours ? ours : Errors.badReply();
            boolean lost = Set.of(Kind.UNAVAILABLE, Kind.ABORTED, Kind.UNKNOWN).contains(failure.kind());
            if (lost || vital) {
                part.doom(failure.getMessage(), failure);
            }
            throw lost ? part.aborted(failure.getMessage()) : failure;
        }).whenComplete((answer, failure) -> part.countUnanswered(-uncovered));
    }

    public <T> T await(CompletableFuture<T> started) {
        try {
            // At the deadline the node aborts, and can say better why.
            return part.deadline().plus(search).await(started);
        } catch (TimeoutException late) {
            throw part.aborted(Ending.TIMED_OUT);
        }
    }

    /** With a wait of null, it waits for as long as the transaction lasts. */
    Optional<Grant> lock(Mode mode, Duration wait, String... path) {
        TransactionLock.Builder lock = TransactionLock.newBuilder().addAllPath(List.of(path))
                .setModeValue(mode.ordinal() + 1);
        if (wait != null) {
            lock.setWaitMs(Math.max(0, TimeUnit.MILLISECONDS.convert(wait)));
        }
        return await(start(tid -> Request.newBuilder().setLock(lock.setTid(tid)), reply -> {
            LockReply.Granted granted = reply.getLock().getGranted();
            return !reply.getLock().hasGranted() ? Optional.empty() : Optional.of(new Grant(
                    Mode.values()[granted.getModeValue() - 1], granted.getToken(),
                    Optional.of(granted.getValue().toByteArray()).filter(value -> granted.hasValue())));
        }, false));
    }
}
