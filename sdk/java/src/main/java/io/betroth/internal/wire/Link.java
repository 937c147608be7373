package io.betroth.internal.wire;

import betroth.v1.Session.Inquire;
import betroth.v1.Session.NodeFrame;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import io.betroth.BetrothException;
import io.betroth.BetrothException.Kind;
import io.betroth.TransactionState;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import java.lang.System.Logger.Level;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Future;
import java.util.concurrent.TimeoutException;
import java.util.function.BiConsumer;
import java.util.function.BooleanSupplier;
import java.util.stream.Collectors;

/** Keeps a session open with some node, and moves to another when it ends or falls silent. */
public final class Link implements AutoCloseable {
    /** A node sends a frame at least this often, unless it asks for slack. */
    private static final Duration TICK = Duration.ofMillis(250);
    /** Silence is counted in ticks, so that a pause of this process is not blamed on the node. */
    private static final int SILENT_TICKS = 6;
    private static final Duration SILENCE = TICK.multipliedBy(SILENT_TICKS);
    private static final Duration GLANCE = Duration.ofMillis(100);

    private final Nodes nodes;
    private final boolean leasing;
    private final BiConsumer<NodeSession, NodeFrame> observer;
    private final Set<NodeSession> sessions = ConcurrentHashMap.newKeySet();
    private volatile NodeSession attached;
    private volatile BetrothException problem = Errors.unavailable("no answer");
    /** Completed, and replaced, at each change of the two above. */
    private volatile CompletableFuture<Void> changed = new CompletableFuture<>();
    private volatile boolean stopped;

    private Link(Nodes nodes, boolean leasing, BiConsumer<NodeSession, NodeFrame> observer) {
        this.nodes = nodes;
        this.leasing = leasing;
        this.observer = observer;
    }

    public static Link forTransactions(Nodes nodes) {
        return new Link(nodes, true, (session, frame) -> { }).open();
    }

    /** The observer sees every frame, and must not block. */
    public static Link forCalls(Nodes nodes, BiConsumer<NodeSession, NodeFrame> observer) {
        return new Link(nodes, false, observer).open();
    }

    private Link open() {
        // The first channel loads the transport's classes, which is no fault of a node's.
        nodes.channel(0);
        Threads.start("betroth-link", this::run);
        try {
            return retry((session, limit) -> this);
        } catch (BetrothException failure) {
            close();
            throw failure;
        }
    }

    public Nodes nodes() {
        return nodes;
    }

    /** Null during a search. */
    public NodeSession current() {
        NodeSession session = attached;
        return session == null || session.isClosed() ? null : session;
    }

    public Leases.Ticket takeTid() {
        return retry((session, limit) -> session.leases.take(limit));
    }

    /** Asks any node. The request must be safe to repeat. */
    public Reply ask(Request.Builder request) {
        return retry((session, limit) -> limit.await(session.send(request)));
    }

    /** For a request that must not be repeated unless a node has refused it. Silence makes it unknown. */
    public Reply askOnce(Request.Builder request) {
        return retry((session, limit) -> {
            Future<Reply> reply = session.send(request);
            try {
                return Deadline.after(nodes.search()).await(reply);
            } catch (TimeoutException | BetrothException failure) {
                if (failure instanceof BetrothException refusal && !session.isClosed()) {
                    throw refusal;
                }
                throw new BetrothException(Kind.UNKNOWN, "the node at " + session.endpoint()
                        + " did not answer, so the call may or may not have taken effect");
            }
        });
    }

    /** As {@link #ask}, for one that a node may hold for {@code wait}. Gives null once it is not {@code wanted}. */
    public Reply poll(Request.Builder request, Duration wait, BooleanSupplier wanted) throws InterruptedException {
        Reply reply = retry((session, limit) -> {
            Future<Reply> awaited = session.send(request);
            while (!Deadline.after(GLANCE).sees(awaited)) {
                if (!wanted.getAsBoolean() || Thread.currentThread().isInterrupted()) {
                    return null;
                }
                if (limit.plus(wait).hasPassed()) {
                    throw new TimeoutException();
                }
            }
            return limit.await(awaited);
        });
        if (Thread.interrupted()) {
            throw new InterruptedException();
        }
        return reply;
    }

    public boolean isClosed() {
        return stopped;
    }

    /** {@code prepared} says that the caller knows of a prepared branch. */
    public TransactionState inquire(String tid, boolean prepared) {
        return stateIn(ask(Request.newBuilder().setInquire(Inquire.newBuilder().setTid(tid).setPrepared(prepared))));
    }

    public static TransactionState stateIn(Reply reply) {
        return switch (reply.getStanding().getState()) {
            case STATE_ACTIVE -> TransactionState.ACTIVE;
            case STATE_PREPARING -> TransactionState.PREPARING;
            case STATE_PREPARED -> TransactionState.PREPARED;
            case STATE_COMMITTED -> TransactionState.COMMITTED;
            case STATE_ABORTED -> TransactionState.ABORTED;
            case STATE_UNKNOWN -> TransactionState.UNKNOWN;
            default -> throw Errors.badReply();
        };
    }

    private interface Attempt<T> {
        T on(NodeSession session, Deadline limit) throws TimeoutException;
    }

    /** Repeats the attempt on whichever session is current, until it is not unavailable or the search is over. */
    private <T> T retry(Attempt<T> attempt) {
        Deadline limit = Deadline.after(nodes.search());
        while (!stopped) {
            CompletableFuture<Void> news = changed;
            NodeSession session = current();
            if (session == null) {
                BetrothException last = problem;
                if (last.kind() != Kind.UNAVAILABLE) {
                    throw new BetrothException(last.kind(), last.getMessage());
                }
                if (limit.hasPassed() || !limit.sees(news)) {
                    throw Errors.unavailable("no node took the session (" + problem.getMessage()
                            + "); check the endpoints, and that a majority of the nodes run");
                }
                continue;
            }
            try {
                return attempt.on(session, limit);
            } catch (TimeoutException late) {
                throw Errors.unavailable("the node at " + session.endpoint() + " did not answer in time");
            } catch (BetrothException failure) {
                if (failure.kind() != Kind.UNAVAILABLE || limit.hasPassed()) {
                    throw failure;
                }
                Deadline.after(Nodes.RETRY_AFTER).sees(news);
            }
        }
        throw Errors.closed();
    }

    private synchronized void publish(NodeSession session, BetrothException why) {
        problem = why;
        attached = session;
        CompletableFuture<Void> last = changed;
        changed = new CompletableFuture<>();
        last.complete(null);
    }

    private void run() {
        BetrothException[] problems = new BetrothException[nodes.count()];
        int failures = 0;
        for (int index = 0; !stopped; index = (index + 1) % nodes.count()) {
            BetrothException why;
            try {
                why = serve(attach(index));
                Arrays.fill(problems, null);
                failures = 0;
            } catch (BetrothException refusal) {
                why = refusal;
            }
            problems[index] = new BetrothException(why.kind(), nodes.name(index) + ": " + why.getMessage());
            publish(null, sumUp(problems));
            if (++failures % nodes.count() == 0) {
                Deadline.pause(Nodes.RETRY_AFTER.multipliedBy(Math.min(10, failures / nodes.count())));
            }
        }
    }

    /** A refusal ends the search only once every node has been tried, since one may be set up wrongly. */
    private static BetrothException sumUp(BetrothException[] problems) {
        List<BetrothException> known = Arrays.stream(problems).filter(Objects::nonNull).toList();
        Kind kind = known.stream().map(BetrothException::kind)
                .filter(each -> each != Kind.UNAVAILABLE && known.size() == problems.length)
                .findFirst().orElse(Kind.UNAVAILABLE);
        return new BetrothException(kind, known.stream().map(Throwable::getMessage).collect(Collectors.joining("; ")));
    }

    private NodeSession attach(int index) {
        NodeSession session = new NodeSession(nodes, index, observer);
        sessions.add(session);
        session.ended.thenRun(() -> sessions.remove(session));
        for (int tick = 0; tick < SILENT_TICKS && !stopped; tick++) {
            if (Deadline.after(TICK).sees(session.greeted)) {
                return session;
            }
        }
        session.sever(Errors.unavailable("no answer"));
        throw session.ended.join();
    }

    /** Says why the session is of no more use for new work. */
    private BetrothException serve(NodeSession session) {
        publish(session, Errors.unavailable(session.endpoint() + ": the session ended"));
        if (leasing) {
            session.leases.tend();
            watch(session, session.unfit, () -> {
                session.leases.tend();
                return false;
            });
        } else {
            watch(session, session.ended, () -> false);
        }
        if (session.ended.isDone()) {
            BetrothException why = session.ended.join();
            Errors.LOG.log(stopped ? Level.DEBUG : Level.INFO, "lost the session with {0}: {1}",
                    session.endpoint(), why.getMessage());
            return why;
        }
        Threads.start("betroth-draining", () -> {
            watch(session, session.ended, session.leases::windDown);
            end(session);
        });
        return Errors.unavailable("it is draining");
    }

    private void watch(NodeSession session, Future<?> until, BooleanSupplier enough) {
        int silentTicks = 0;
        while (!Deadline.after(TICK).sees(until) && !enough.getAsBoolean() && !stopped) {
            long slackMs = session.slackMs;
            silentTicks = session.heard.getAndSet(false) ? 0 : silentTicks + 1;
            long silentMs = silentTicks * TICK.toMillis();
            if (silentMs >= SILENCE.toMillis() + slackMs) {
                session.sever(Errors.unavailable("silent for " + silentMs + " ms"));
            }
        }
    }

    /** The node ends its half once it has read all of ours. */
    private static void end(NodeSession session) {
        session.close();
        Deadline.after(SILENCE).sees(session.ended);
        session.sever(Errors.closed());
    }

    @Override
    public void close() {
        stopped = true;
        publish(null, Errors.closed());
        sessions.forEach(Link::end);
    }
}
