package io.betroth.internal.jta;

import betroth.v1.Session.Abort;
import betroth.v1.Session.Attach;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import io.betroth.BetrothException;
import io.betroth.BetrothTransactionManager;
import io.betroth.TransactionState;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import io.betroth.internal.branch.Resources;
import io.betroth.internal.wire.Leases;
import io.betroth.internal.wire.Link;
import io.betroth.internal.wire.Nodes;
import jakarta.transaction.HeuristicMixedException;
import jakarta.transaction.HeuristicRollbackException;
import jakarta.transaction.InvalidTransactionException;
import jakarta.transaction.NotSupportedException;
import jakarta.transaction.RollbackException;
import jakarta.transaction.Status;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import java.time.Duration;
import java.util.Collections;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeoutException;
import java.util.function.IntConsumer;

/** Begins transactions, and keeps track of which thread is in which. */
public final class Coordinator implements BetrothTransactionManager {
    private static final int DOUBTS_KEPT = 1 << 16;
    private static final Duration FIRST_POLL = Duration.ofMillis(10);
    private static final Duration LONGEST_POLL = Duration.ofMillis(500);

    private final Link link;
    private final Resources resources;
    private final Duration defaultTimeout;
    private final ThreadLocal<Part> current = new ThreadLocal<>();
    private final ThreadLocal<Duration> timeout = new ThreadLocal<>();
    private final Set<Part> live = ConcurrentHashMap.newKeySet();
    private final Timeouts timeouts = new Timeouts(live);
    /** Those with a prepared branch and an unknown outcome. Only who knows of such a branch is told "aborted". */
    private final Set<String> doubts = new LinkedHashSet<>();

    public Coordinator(Link link, Resources resources, Duration defaultTimeout) {
        this.link = link;
        this.resources = resources;
        this.defaultTimeout = defaultTimeout;
    }

    public Link link() {
        return link;
    }

    public Resources resources() {
        return resources;
    }

    @Override
    public void begin() throws NotSupportedException, SystemException {
        begin(Objects.requireNonNullElse(timeout.get(), defaultTimeout));
    }

    @Override
    public void begin(Duration limit) throws NotSupportedException, SystemException {
        checkFree();
        Deadline.positive(limit);
        try {
            start(new Part(this, link.takeTid(), Deadline.after(limit), null));
        } catch (BetrothException failure) {
            throw Errors.caused(new SystemException("cannot begin a transaction: " + failure.getMessage()), failure);
        }
    }

    @Override
    public void attach(String context) throws NotSupportedException {
        attach(context, false);
    }

    @Override
    public void attachReadOnly(String context) throws NotSupportedException {
        attach(context, true);
    }

    private void attach(String context, boolean readOnly) throws NotSupportedException {
        checkFree();
        Attach.Builder attach = Attach.newBuilder().setContext(context).setReadOnly(readOnly);
        Leases.Ticket ticket = link.takeTid();
        Reply reply = null;
        try {
            Request.Builder request = Request.newBuilder().setAttach(attach.setTid(ticket.tid()));
            reply = Deadline.after(link.nodes().search()).await(ticket.session().send(request));
        } catch (TimeoutException late) {
            throw Errors.unavailable("the node at " + ticket.session().endpoint() + " did not answer in time");
        } finally {
            if (reply == null) {
                ticket.session().tell(Request.newBuilder().setAbort(Abort.newBuilder().setTid(ticket.tid())));
                ticket.giveBack().run();
            }
        }
        Deadline deadline = Deadline.after(Duration.ofMillis(reply.getAttached().getTimeLeftMs()));
        start(new Part(this, ticket, deadline, reply.getAttached().getContext()));
    }

    /** Begins a transaction of the SDK's own, which is on no thread and has no branch in this process. */
    public Part beginApart() {
        Part part = new Part(this, link.takeTid(), Deadline.after(defaultTimeout), null);
        live.add(part);
        timeouts.watch(part.deadline());
        return part;
    }

    public static void commitApart(Part part) {
        try {
            part.commit();
        } catch (RollbackException aborted) {
            throw new BetrothException(BetrothException.Kind.ABORTED, aborted.getMessage(), aborted);
        } catch (HeuristicMixedException | HeuristicRollbackException | SystemException unclear) {
            throw new BetrothException(BetrothException.Kind.UNKNOWN, unclear.getMessage(), unclear);
        }
    }

    private void checkFree() throws NotSupportedException {
        if (working() != null) {
            throw new NotSupportedException("this thread is in a transaction already; end or suspend it first");
        }
    }

    private void start(Part part) {
        live.add(part);
        associate(part);
        timeouts.watch(part.deadline());
    }

    /** Puts this thread in {@code next}, or in none, and gives the one that it was in. */
    Part associate(Part next) {
        Part last = current.get();
        if (last != next) {
            if (last != null) {
                last.threads().decrementAndGet();
            }
            if (next != null) {
                next.threads().incrementAndGet();
            }
            current.set(next);
        }
        return last;
    }

    /** The transaction that this thread's work belongs to, or null. */
    public Part working() {
        Part part = current.get();
        return part == null || part.isCompletingHere() ? null : part;
    }

    Part required() {
        Part part = current.get();
        if (part == null) {
            throw new IllegalStateException("this thread is in no transaction");
        }
        return part;
    }

    @Override
    public void commit()
            throws RollbackException, HeuristicMixedException, HeuristicRollbackException, SystemException {
        Part part = required();
        try {
            part.commit();
        } finally {
            leaveIfOver(part);
        }
    }

    @Override
    public void rollback() throws SystemException {
        Part part = required();
        try {
            part.rollback();
        } finally {
            leaveIfOver(part);
        }
    }

    /** Another thread may have ended it, and this one must not be stuck in it. */
    private void leaveIfOver(Part part) {
        if (current.get() == part && !part.isOpen()) {
            associate(null);
        }
    }

    @Override
    public void setRollbackOnly() {
        required().setRollbackOnly();
    }

    @Override
    public int getStatus() {
        Part part = current.get();
        return part == null ? Status.STATUS_NO_TRANSACTION : part.getStatus();
    }

    @Override
    public Part getTransaction() {
        return current.get();
    }

    @Override
    public void setTransactionTimeout(int seconds) throws SystemException {
        if (seconds < 0) {
            throw new SystemException("a timeout cannot be negative");
        }
        timeout.set(seconds == 0 ? null : Duration.ofSeconds(seconds));
    }

    @Override
    public Part suspend() {
        return associate(null);
    }

    /** One that timed out meanwhile can be resumed, so that its owner learns of that in the usual way. */
    @Override
    public void resume(Transaction transaction) throws InvalidTransactionException {
        if (current.get() != null) {
            throw new IllegalStateException("this thread is in a transaction already");
        }
        if (transaction == null) {
            return;
        }
        if (!(transaction instanceof Part part) || part.coordinator() != this) {
            throw new InvalidTransactionException("the transaction is not this manager's");
        }
        if (!part.isResumable() && !part.isCompletingHere()) {
            throw new InvalidTransactionException("the transaction is over");
        }
        associate(part);
    }

    void noteEnd(Part part, String tid, boolean inDoubt) {
        live.remove(part);
        if (inDoubt) {
            synchronized (doubts) {
                if (doubts.add(tid) && doubts.size() > DOUBTS_KEPT) {
                    doubts.remove(doubts.iterator().next());
                }
            }
        }
    }

    public TransactionState state(String tid) {
        boolean prepared;
        synchronized (doubts) {
            prepared = doubts.contains(tid);
        }
        return link.inquire(tid, prepared);
    }

    /** Tells a subordinate's final status, on another thread, once the root has decided. */
    void followRoot(String tid, boolean prepared, Deadline deadline, IntConsumer decided) {
        poll(tid, prepared, deadline.plus(link.nodes().search()), FIRST_POLL, decided);
    }

    private void poll(String tid, boolean prepared, Deadline limit, Duration pause, IntConsumer decided) {
        Threads.at(Deadline.after(pause), () -> Threads.run(() -> {
            TransactionState state;
            try {
                state = link.inquire(tid, prepared);
            } catch (BetrothException unheard) {
                state = TransactionState.UNKNOWN;
            }
            if (state == TransactionState.COMMITTED) {
                decided.accept(Status.STATUS_COMMITTED);
            } else if (state == TransactionState.ABORTED) {
                decided.accept(Status.STATUS_ROLLEDBACK);
            } else if (state == TransactionState.UNKNOWN || limit.hasPassed()) {
                decided.accept(Status.STATUS_UNKNOWN);
            } else {
                poll(tid, prepared, limit, Collections.min(List.of(pause.multipliedBy(2), LONGEST_POLL)), decided);
            }
        }));
    }

    /** Gives commits under way the time to hear their outcome. */
    public void close() {
        live.forEach(part -> part.overtake("its client was closed"));
        Deadline limit = Deadline.after(link.nodes().search());
        while (!live.isEmpty() && !limit.hasPassed()) {
            Deadline.pause(Nodes.RETRY_AFTER);
        }
        // This drops the alarm, unless a transaction that is still live needs one.
        timeouts.ring();
    }
}
