package io.betroth.internal.branch;

import betroth.v1.Session.Answer;
import betroth.v1.Session.Call;
import betroth.v1.Session.Declare;
import betroth.v1.Session.NodeFrame;
import betroth.v1.Session.Request;
import io.betroth.BetrothException;
import io.betroth.TransactionState;
import io.betroth.XaConnector;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import io.betroth.internal.Threads;
import io.betroth.internal.wire.Link;
import io.betroth.internal.wire.NodeSession;
import io.betroth.internal.wire.Nodes;
import java.lang.System.Logger.Level;
import java.time.Duration;
import java.util.HashMap;
import java.util.LinkedHashSet;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.ReentrantLock;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/**
 * Finishes the branches that any process has left prepared in one resource manager.
 *
 * <p>Of the processes that register a name, one serves it and the rest stand by. A node calls that
 * one for each commit that its own process did not see through. An abort leaves no record to call
 * from, so it also lists the prepared branches, and asks about those that linger.
 */
final class Recovery implements AutoCloseable {
    /** The name of every resource that nobody gave one. It has no connector. */
    static final String UNREGISTERED = "unregistered-xa";
    private static final Duration ROUND = Duration.ofMillis(500);
    private static final Duration SCAN_EVERY = Duration.ofSeconds(2);
    private static final int FINISHED_KEPT = 1 << 14;

    private final String name;
    private final XaConnector connector;
    private final long instance = ThreadLocalRandom.current().nextLong(1, Long.MAX_VALUE);
    private final Link link;
    /** Rung for anything that should not wait for the next round. */
    private final BlockingQueue<Runnable> inbox = new LinkedBlockingQueue<>();
    /** With no connector, a branch can be reached only through the resource that began it. */
    private final Map<String, XAResource> adopted = new ConcurrentHashMap<>();
    private final Set<String> finished = new LinkedHashSet<>();
    /** Kept until the resource lists them no more, so that a repeated call is not told that all is well. */
    private final Map<String, Failure> damaged = new HashMap<>();
    private final CompletableFuture<Void> stopped;
    private final ReentrantLock using = new ReentrantLock();
    /** Guarded by {@link #using}. The fields below it are the recovering thread's. */
    private XaConnector.Opened connection;
    private NodeSession serving;
    private Set<String> seen = Set.of();
    private Deadline nextScan = Deadline.after(Duration.ZERO);
    private Deadline nextDeclare = Deadline.after(Duration.ZERO);
    private boolean scanAll = true;
    private String complaint = "";
    private volatile boolean closed;

    Recovery(Nodes nodes, String name, XaConnector connector, XaConnector.Opened connection) {
        this.name = name;
        this.connector = connector;
        this.connection = connection;
        link = Link.forCalls(nodes, this::observe);
        try {
            declare();
        } catch (BetrothException refusal) {
            link.close();
            throw refusal;
        }
        stopped = Threads.start("betroth-recovery-" + name, this::run);
    }

    String name() {
        return name;
    }

    /** Whether {@code other} leads to this resource manager. */
    boolean owns(XAResource other) {
        using.lock();
        try {
            XAResource own = connect();
            return other == own || other.isSameRM(own);
        } catch (Exception error) {
            Errors.LOG.log(Level.DEBUG, "cannot compare a resource with " + name, error);
            return false;
        } finally {
            using.unlock();
        }
    }

    /** Takes on a branch that this process could not finish. */
    void adopt(String xid, XAResource resource) {
        if (connector == null) {
            adopted.put(xid, resource);
        }
    }

    /** With no connector, only this memory can answer a node that missed the report. */
    void noteFinished(String xid) {
        if (connector == null) {
            synchronized (finished) {
                if (finished.add(xid) && finished.size() > FINISHED_KEPT) {
                    finished.remove(finished.iterator().next());
                }
            }
        }
    }

    /** Outcomes may have been missed. */
    void hurry() {
        if (inbox.isEmpty()) {
            inbox.add(() -> scanAll = true);
        }
    }

    private void observe(NodeSession session, NodeFrame frame) {
        if (frame.getRecover()) {
            hurry();
        }
        frame.getCallsList().forEach(call -> inbox.add(() -> answer(session, call)));
    }

    private void run() {
        while (!closed) {
            try {
                Runnable task = inbox.poll(ROUND.toMillis(), TimeUnit.MILLISECONDS);
                if (task != null) {
                    task.run();
                }
                if (!closed && (serving == null || serving.isClosed()) && nextDeclare.hasPassed()) {
                    declare();
                }
                if (!closed && (scanAll || nextScan.hasPassed())) {
                    scan();
                }
            } catch (Exception error) {
                complain("cannot recover " + name + "; will keep trying", error);
            }
        }
        disconnect();
    }

    private void declare() {
        serving = null;
        NodeSession session = link.current();
        try {
            link.ask(Request.newBuilder().setDeclare(Declare.newBuilder().setName(name).setInstance(instance)));
            serving = session;
            scanAll = true;
        } catch (BetrothException refusal) {
            if (!refusal.getMessage().contains("another process is serving")) {
                throw refusal;
            }
        }
    }

    private void answer(NodeSession session, Call call) {
        Answer.Builder answer = Answer.newBuilder().setId(call.getId()).setKind(Answer.Kind.KIND_DONE);
        boolean commit = call.getVerb() == Call.Verb.VERB_COMMIT;
        if (!commit && call.getVerb() != Call.Verb.VERB_ABORT || !Ids.isXid(call.getXid())) {
            answer.setKind(Answer.Kind.KIND_FAILED).setReason("a JVM prepares its branches itself");
        } else {
            try {
                finish(call.getXid(), commit);
            } catch (Failure failure) {
                String reason = failure.getMessage();
                answer.setKind(Answer.Kind.KIND_FAILED).setReason(reason.substring(0, Math.min(reason.length(), 1024)));
            }
        }
        session.answer(answer);
        if (connector == null && answer.getKind() == Answer.Kind.KIND_FAILED && !adopted.containsKey(call.getXid())) {
            // Another process may have the branch, and gets the node's next call only if it has the name.
            session.close();
            nextDeclare = Deadline.after(ROUND.multipliedBy(2));
        }
    }

    private void scan() throws Exception {
        boolean all = scanAll;
        scanAll = false;
        nextScan = Deadline.after(SCAN_EVERY);
        Set<String> before = seen;
        seen = list();
        for (String xid : seen) {
            // One that is seen only once is most likely about to be finished by its own process.
            if ((all || before.contains(xid)) && !damaged.containsKey(xid)) {
                settle(xid);
            }
        }
    }

    private Set<String> list() throws Exception {
        if (connector == null) {
            return Set.copyOf(adopted.keySet());
        }
        if (serving == null) {
            return Set.of();
        }
        using.lock();
        try {
            Set<String> prepared = XaId.preparedIn(connect());
            // A heuristic outcome is listed until an operator has the resource forget it.
            damaged.entrySet().removeIf(entry -> !prepared.contains(entry.getKey())
                    && entry.getValue().getCause() instanceof XAException error && XaVerdicts.isHeuristic(error));
            return prepared;
        } catch (XAException | RuntimeException error) {
            disconnect();
            throw error;
        } finally {
            using.unlock();
        }
    }

    private void settle(String xid) {
        try {
            TransactionState state = link.inquire(Ids.tidOf(xid), true);
            if (state == TransactionState.COMMITTED || state == TransactionState.ABORTED) {
                finish(xid, state == TransactionState.COMMITTED);
            } else if (state == TransactionState.UNKNOWN) {
                complain("branch " + xid + " in " + name + " is older than the cluster's history; finish it", null);
            }
        } catch (Failure | BetrothException error) {
            // A branch that the cluster has not heard of is another cluster's.
            if (!(error instanceof BetrothException refusal && refusal.kind() == BetrothException.Kind.NOT_FOUND)) {
                complain("cannot finish branch " + xid + " in " + name, error);
            }
        }
    }

    private void finish(String xid, boolean commit) throws Failure {
        if (damaged.containsKey(xid)) {
            throw damaged.get(xid);
        }
        synchronized (finished) {
            if (finished.contains(xid)) {
                return;
            }
        }
        using.lock();
        try {
            XAResource resource = connector == null ? adopted.get(xid) : connect();
            if (resource == null) {
                throw new IllegalStateException("its XAResource was not registered, and this process does not have it");
            }
            XaVerdicts.finish(resource, new XaId(xid), commit);
            adopted.remove(xid);
            noteFinished(xid);
        } catch (Exception error) {
            Failure failure = error instanceof Failure known ? known : Failure.lost(error);
            if (failure.kind() == Failure.Kind.LOST) {
                disconnect();
            } else {
                damaged.put(xid, failure);
                Errors.LOG.log(Level.ERROR, "branch " + xid + " in " + name + " is damaged", failure);
            }
            throw failure;
        } finally {
            using.unlock();
        }
    }

    private XAResource connect() throws Exception {
        if (connection == null) {
            connection = connector.open();
        }
        return connection.resource();
    }

    private void disconnect() {
        using.lock();
        try {
            close(connection);
            connection = null;
        } finally {
            using.unlock();
        }
    }

    static void close(XaConnector.Opened opened) {
        try {
            if (opened != null) {
                opened.connection().close();
            }
        } catch (Exception error) {
            Errors.LOG.log(Level.DEBUG, "a connection did not close cleanly", error);
        }
    }

    /** The same trouble comes back every round, and is worth one warning. */
    private void complain(String what, Throwable cause) {
        Errors.LOG.log(closed || what.equals(complaint) ? Level.DEBUG : Level.WARNING, what, cause);
        complaint = what;
    }

    @Override
    public void close() {
        closed = true;
        hurry();
        link.close();
        Deadline.after(link.nodes().search()).sees(stopped);
    }
}
