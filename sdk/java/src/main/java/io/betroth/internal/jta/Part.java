package io.betroth.internal.jta;

import betroth.v1.Session.Announce;
import betroth.v1.Session.Request;
import io.betroth.BetrothException;
import io.betroth.BetrothTransaction;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.branch.Branch;
import io.betroth.internal.branch.Custodian;
import io.betroth.internal.wire.Leases;
import io.betroth.locks.Grant;
import io.betroth.locks.Mode;
import jakarta.transaction.HeuristicMixedException;
import jakarta.transaction.HeuristicRollbackException;
import jakarta.transaction.RollbackException;
import jakarta.transaction.Status;
import jakarta.transaction.Synchronization;
import jakarta.transaction.SystemException;
import java.lang.System.Logger.Level;
import java.sql.Connection;
import java.sql.SQLException;
import java.time.Duration;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Function;
import javax.transaction.xa.XAResource;

/**
 * This process's part of a transaction: its root, or a subordinate.
 *
 * <p>Whoever moves the status on from active or marked, under the monitor, ends the transaction, and
 * nobody else does. The monitor is never held across a call to a resource or to the application.
 */
public final class Part implements BetrothTransaction {
    private final Coordinator coordinator;
    private final Leases.Ticket ticket;
    private final Deadline deadline;
    private final boolean subordinate;
    private final Enlistments enlistments;
    private final Synchronizations synchronizations = new Synchronizations();
    private final Map<Object, Object> values = Collections.synchronizedMap(new HashMap<>());
    private final CompletableFuture<Outcome> ended = new CompletableFuture<>();
    private final AtomicInteger threads = new AtomicInteger();
    private volatile int status = Status.STATUS_ACTIVE;
    private String doom;
    private Throwable doomCause;
    private boolean announced;
    /** Null until the node has given it. */
    private volatile String context;
    private boolean commitAsked;
    /** Requests whose failure could come too late to stop a commit. */
    private int unanswered;
    /** It was rolled back from outside, and its owner has yet to hear of that. */
    private boolean overtaken;
    private volatile Thread completer;

    /** Only a subordinate has a context from the start. */
    Part(Coordinator coordinator, Leases.Ticket ticket, Deadline deadline, String context) {
        this.coordinator = coordinator;
        this.ticket = ticket;
        this.deadline = deadline;
        this.context = context;
        subordinate = context != null;
        announced = subordinate;
        enlistments = new Enlistments(this, coordinator.resources(), ticket.tid(), deadline);
    }

    Coordinator coordinator() {
        return coordinator;
    }

    /** How many threads it is associated with. */
    AtomicInteger threads() {
        return threads;
    }

    public boolean isSuspended() {
        return threads.get() == 0;
    }

    public Deadline deadline() {
        return deadline;
    }

    /** What the synchronization registry keeps for it. */
    public Map<Object, Object> values() {
        return values;
    }

    public boolean isOpen() {
        int now = status;
        return now == Status.STATUS_ACTIVE || now == Status.STATUS_MARKED_ROLLBACK;
    }

    /** Whether this thread is telling the synchronizations of its end, and so works outside it. */
    boolean isCompletingHere() {
        return completer == Thread.currentThread();
    }

    synchronized boolean isResumable() {
        return isOpen() || overtaken;
    }

    /** Refuses work for a transaction that takes no more. */
    public synchronized void checkOpen() {
        if (overtaken || isOpen() && deadline.hasPassed()) {
            throw aborted(overtaken ? doom : Ending.TIMED_OUT);
        }
        if (!isOpen()) {
            throw Errors.refused("the transaction is ending or over, and takes no more work");
        }
    }

    BetrothException aborted(String reason) {
        return new BetrothException(BetrothException.Kind.ABORTED,
                "transaction " + ticket.tid() + " aborted: " + reason);
    }

    @Override
    public int getStatus() {
        return status;
    }

    @Override
    public synchronized String tid() {
        if (!announced && isOpen()) {
            announced = true;
            ticket.session().tell(announcement());
        }
        return ticket.tid();
    }

    @Override
    public String context() {
        checkOpen();
        if (context == null) {
            NodeWork node = atNode();
            context = node.await(node.start(tid -> announcement(), reply -> reply.getAnnounced().getContext(), false));
        }
        return context;
    }

    public NodeWork atNode() {
        return new NodeWork(this, ticket.session(), coordinator.link().nodes().search());
    }

    synchronized void countUnanswered(int change) {
        unanswered += change;
    }

    @Override
    public Grant lock(Mode mode, String... path) {
        return atNode().lock(mode, null, path).orElseThrow(Errors::badReply);
    }

    @Override
    public Optional<Grant> tryLock(Mode mode, Duration wait, String... path) {
        return atNode().lock(mode, Objects.requireNonNull(wait), path);
    }

    private Request.Builder announcement() {
        return Request.newBuilder()
                .setAnnounce(Announce.newBuilder().setTid(ticket.tid()).setTimeoutMs(deadline.millisLeft()));
    }

    @Override
    public void setReadOnly() {
        enlistments.lendReadOnly();
    }

    @Override
    public List<String> pending() {
        return ended.isDone() ? ended.join().pending() : List.of();
    }

    @Override
    public synchronized void setRollbackOnly() {
        if (!doom("it was marked rollback-only", null) && !overtaken && status != Status.STATUS_ROLLING_BACK
                && status != Status.STATUS_ROLLEDBACK) {
            throw new IllegalStateException("the transaction is committing or over");
        }
    }

    /** Rules out a commit, and tells whether that was in time. The first reason stands. */
    public synchronized boolean doom(String reason, Throwable cause) {
        if (status == Status.STATUS_ACTIVE) {
            status = Status.STATUS_MARKED_ROLLBACK;
            doom = reason;
            doomCause = cause;
        }
        return status == Status.STATUS_MARKED_ROLLBACK;
    }

    @Override
    public synchronized void registerSynchronization(Synchronization synchronization) throws RollbackException {
        checkActive();
        synchronizations.add(synchronization, false);
    }

    synchronized void interpose(Synchronization synchronization) {
        if (!isOpen()) {
            throw inactive();
        }
        synchronizations.add(synchronization, true);
    }

    private synchronized void checkActive() throws RollbackException {
        if (status == Status.STATUS_MARKED_ROLLBACK) {
            throw Errors.caused(new RollbackException("the transaction can only roll back: " + doom), doomCause);
        }
        if (status != Status.STATUS_ACTIVE) {
            throw inactive();
        }
    }

    private synchronized IllegalStateException inactive() {
        return new IllegalStateException(
                overtaken ? "the transaction has rolled back: " + doom : "the transaction is ending or over");
    }

    public Enlistments enlistments() {
        return enlistments;
    }

    @Override
    public void enlist(String resource, Connection connection) throws SQLException {
        enlistments.addOwn(resource, connection, false);
    }

    @Override
    public void enlistReadOnly(String resource, Connection connection) throws SQLException {
        enlistments.addOwn(resource, connection, true);
    }

    @Override
    public boolean enlistResource(XAResource resource) throws RollbackException, SystemException {
        return enlistResource(null, resource);
    }

    @Override
    public boolean enlistResource(String name, XAResource resource) throws RollbackException, SystemException {
        checkActive();
        enlistments.addOwn(name, Objects.requireNonNull(resource));
        return true;
    }

    @Override
    public boolean delistResource(XAResource resource, int flag) throws SystemException {
        if (flag != XAResource.TMSUCCESS && flag != XAResource.TMFAIL && flag != XAResource.TMSUSPEND) {
            throw new IllegalArgumentException("the flag must be TMSUCCESS, TMFAIL or TMSUSPEND");
        }
        if (!isOpen()) {
            throw inactive();
        }
        if (flag == XAResource.TMFAIL) {
            doom("a resource was delisted as failed", null);
        }
        return enlistments.delist(resource, flag);
    }

    @Override
    public void commit()
            throws RollbackException, HeuristicMixedException, HeuristicRollbackException, SystemException {
        synchronized (this) {
            if (commitAsked || !isResumable()) {
                throw new IllegalStateException("the transaction is committing or over");
            }
            commitAsked = true;
        }
        Part outer = coordinator.associate(this);
        try {
            beforeCompletion();
            int claimed = claim(true, false);
            if (claimed == Status.STATUS_PREPARING) {
                end(subordinate ? Ending::handIn : Ending::commit, false);
            } else if (claimed == Status.STATUS_ROLLING_BACK) {
                endInAbort(threads.get() > 1);
            }
            acknowledge().report(ticket.tid());
        } finally {
            coordinator.associate(outer == this ? null : outer);
        }
    }

    private void beforeCompletion() {
        while (status == Status.STATUS_ACTIVE && !deadline.hasPassed()) {
            Synchronization next = synchronizations.nextBefore();
            if (next == null) {
                return;
            }
            try {
                next.beforeCompletion();
            } catch (Exception | Error error) {
                // Kotlin and Groovy throw checked exceptions that they do not declare.
                synchronized (this) {
                    // Hibernate marks the transaction before it throws, and what it throws is the better reason.
                    if (doom(null, null)) {
                        doom = "a synchronization failed: " + error;
                        doomCause = error;
                    }
                }
            }
        }
    }

    @Override
    public void rollback() throws SystemException {
        boolean own = coordinator.getTransaction() == this;
        boolean fromOutside = threads.get() > (own ? 1 : 0);
        synchronized (this) {
            if (!isResumable()) {
                throw inactive();
            }
            fromOutside |= commitAsked && !own;
            doom("it was rolled back", null);
        }
        try {
            if (claim(false, fromOutside) == Status.STATUS_ROLLING_BACK) {
                endInAbort(fromOutside);
            }
            Outcome outcome = fromOutside && !own ? ended.join() : acknowledge();
            if (!outcome.damage().isEmpty()) {
                String damage = outcome.describeDamage(ticket.tid());
                throw Errors.caused(new SystemException(damage), new HeuristicMixedException(damage));
            }
        } finally {
            if (own) {
                coordinator.associate(null);
            }
        }
    }

    /** Rolls it back without its owner, unless it is ending already. The timeout gives no reason. */
    public void overtake(String reason) {
        if (reason != null) {
            doom(reason, null);
        }
        if (claim(false, true) == Status.STATUS_ROLLING_BACK) {
            endInAbort(true);
        }
    }

    /** Gives the status that the caller is to end it from, or "no transaction" if another has claimed it. */
    private synchronized int claim(boolean toCommit, boolean fromOutside) {
        if (!isOpen()) {
            return Status.STATUS_NO_TRANSACTION;
        }
        if (deadline.hasPassed()) {
            doom(Ending.TIMED_OUT + "; if it was waiting for a lock, suspect a deadlock across databases", null);
        }
        if (toCommit && unanswered > 0) {
            doom("another thread's call in it was still under way", null);
        }
        overtaken = fromOutside;
        status = toCommit && status == Status.STATUS_ACTIVE ? Status.STATUS_PREPARING : Status.STATUS_ROLLING_BACK;
        return status;
    }

    private Outcome acknowledge() {
        Outcome outcome = ended.join();
        synchronized (this) {
            overtaken = false;
        }
        return outcome;
    }

    private void endInAbort(boolean revoke) {
        end(ending -> ending.abort(doom, doomCause), revoke);
    }

    private void end(Function<Ending, Outcome> how, boolean revoke) {
        List<Branch> branches = enlistments.branches();
        Ending ending = new Ending(coordinator.link(), ticket, branches, deadline, announced, next -> status = next);
        Outcome outcome;
        try {
            branches.stream().map(Branch::custodian).forEach(revoke ? Custodian::revoke : Custodian::seize);
            outcome = how.apply(ending);
        } catch (Exception | Error error) {
            outcome = Outcome.unknown("the SDK failed while ending it: " + error, error);
        }
        branches.forEach(Part::release);
        ticket.giveBack().run();
        coordinator.noteEnd(this, ticket.tid(), outcome.kind() == Outcome.Kind.UNKNOWN && ending.anyPrepared());
        complete(outcome, ending.anyPrepared());
    }

    /** A failure here must not hide the outcome, or keep the other connections from their pools. */
    private static void release(Branch branch) {
        try {
            branch.release();
        } catch (Exception | Error error) {
            Errors.LOG.log(Level.WARNING, "a connection failed after branch " + branch.xid(), error);
        }
    }

    private void complete(Outcome outcome, boolean anyPrepared) {
        if (!outcome.damage().isEmpty()) {
            Errors.LOG.log(Level.ERROR, outcome.describeDamage(ticket.tid()));
        }
        status = outcome.status();
        ended.complete(outcome);
        if (outcome.kind() != Outcome.Kind.HANDED_IN) {
            afterCompletion();
        } else if (!synchronizations.isEmpty()) {
            coordinator.followRoot(ticket.tid(), anyPrepared, deadline, decided -> {
                status = decided;
                afterCompletion();
            });
        }
    }

    private void afterCompletion() {
        completer = Thread.currentThread();
        synchronizations.afterCompletion(status);
        completer = null;
    }

    /** Showing the TID would hand it out. */
    @Override
    public String toString() {
        return "BetrothTransaction@" + Integer.toHexString(hashCode()) + "[status " + status + "]";
    }
}
