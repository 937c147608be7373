package io.betroth.internal.locks;

import betroth.v1.LocksGrpc;
import betroth.v1.LocksOuterClass.LockReplies;
import betroth.v1.LocksOuterClass.LockReply;
import betroth.v1.LocksOuterClass.LockRequest;
import betroth.v1.LocksOuterClass.LockRequests;
import io.betroth.BetrothException;
import io.betroth.BetrothException.Kind;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import io.betroth.internal.wire.Nodes;
import io.betroth.locks.Lock;
import io.betroth.locks.LockSession;
import io.betroth.locks.Mode;
import io.grpc.CallOptions;
import io.grpc.ClientCall;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.atomic.AtomicBoolean;

/** Keeps a lock session alive at some node, and reclaims its locks when that node fails. */
public final class LockDriver implements LockSession {
    /** A healthy node may itself be waiting for a silent one to be marked down. */
    private static final Duration ATTEMPT_PATIENCE = Duration.ofSeconds(3);
    private static final Duration LONGEST_BEAT = Duration.ofMillis(250);
    /** Silence is counted in beats, so that a pause of this process is not blamed on the node. */
    private static final int SILENT_BEATS = 6;
    /** Keeps a frame of the longest names well within what a node takes. */
    private static final int PER_FRAME = 4096;
    /** The id of an open, or of the last part of a reclaim. */
    private static final long ATTACH = -1;

    private final Nodes nodes;
    private final Duration ttl;
    private final Ledger ledger = new Ledger();
    private final Runnable closer = this::close;
    private CompletableFuture<Void> stopped;
    private long session;
    private int at;
    private int attempt;
    private int denials;
    /** Counted from when an answered request was sent, so it comes no later than the cluster's. */
    private volatile Deadline expires;

    private LockDriver(Nodes nodes, Duration ttl) {
        this.nodes = nodes;
        this.ttl = ttl;
    }

    public static LockSession open(Nodes nodes, Duration ttl) {
        LockDriver driver = new LockDriver(nodes, Collections.min(List.of(Deadline.positive(ttl), Deadline.LONGEST)));
        Home first = driver.open();
        driver.stopped = Threads.start("betroth-locks", () -> driver.run(first));
        nodes.dependents().add(driver.closer);
        driver.stopped.whenComplete((done, failure) -> nodes.dependents().remove(driver.closer));
        return driver;
    }

    @Override
    public Lock lock(String name, Mode mode) throws InterruptedException {
        return HeldLock.acquire(ledger, null, name, mode, null);
    }

    @Override
    public Lock lock(String name, Mode mode, Duration wait) throws InterruptedException {
        return HeldLock.acquire(ledger, null, name, mode, Objects.requireNonNull(wait));
    }

    @Override
    public void close() {
        ledger.close();
        Deadline.after(nodes.search()).sees(stopped);
    }

    private Home open() {
        Deadline limit = Deadline.after(nodes.search());
        LockRequest.Builder open =
                LockRequest.newBuilder().setOpen(LockRequest.Open.newBuilder().setTtlMs(ttl.toMillis()));
        while (true) {
            try {
                return attach(List.of(open), Deadline.after(ATTEMPT_PATIENCE));
            } catch (BetrothException failure) {
                tolerate(failure);
                if (limit.hasPassed()) {
                    throw Errors.unavailable("no node took the lock session (" + nodes.name(at) + ": "
                            + failure.getMessage() + "); check the endpoints, and that a majority of the nodes run");
                }
                at = (at + 1) % nodes.count();
                Deadline.pause(Nodes.RETRY_AFTER);
            }
        }
    }

    /** Returns if another node is worth trying. One node's denial may be the fault of its own certificate. */
    private void tolerate(BetrothException failure) {
        denials = failure.kind() == Kind.DENIED ? denials + 1 : 0;
        if (failure.kind() != Kind.UNAVAILABLE && (denials == 0 || denials >= nodes.count())) {
            throw failure;
        }
    }

    /** Sends {@code first}, and lets the ledger's requests follow once the node has agreed. */
    private Home attach(List<LockRequest.Builder> first, Deadline limit) {
        Deadline until = Deadline.after(ttl);
        Home home = new Home(nodes.channel(at));
        for (int index = 0; index < first.size(); index++) {
            home.send(first.get(index).setId(index == first.size() - 1 ? ATTACH : ATTACH - 1).build());
        }
        try {
            LockReply agreed = limit.await(home.agreed);
            session = agreed.hasOpened() ? agreed.getOpened() : session;
        } catch (TimeoutException late) {
            home.leave(true);
            throw Errors.unavailable("no answer");
        } catch (BetrothException refusal) {
            home.leave(refusal.kind() == Kind.UNAVAILABLE);
            throw refusal;
        }
        denials = 0;
        expires = until;
        home.serving = true;
        ledger.connect(home::send);
        return home;
    }

    private void run(Home first) {
        BetrothException why = Ledger.lost("the session was closed");
        try {
            for (Home home = first; serve(home); ) {
                home = reclaim();
            }
        } catch (BetrothException failure) {
            why = failure.kind() == Kind.LOST ? failure : Ledger.lost("it was not reclaimed: " + failure.getMessage());
        } finally {
            ledger.end(why);
        }
    }

    /** Returns false once the session is over, and true when this node is of no more use. */
    private boolean serve(Home home) {
        Duration beat = Collections.min(List.of(LONGEST_BEAT, ttl.dividedBy(3 * SILENT_BEATS)));
        int silentBeats = 0;
        while (!Deadline.after(beat).sees(home.over)) {
            silentBeats = home.heard.getAndSet(false) ? 0 : silentBeats + 1;
            if (silentBeats >= SILENT_BEATS || expires.nanosLeft() <= beat.toNanos()) {
                break;
            }
            home.beat();
        }
        boolean ended = home.over.getNow(Ledger.Heard.RECLAIM) == Ledger.Heard.ENDED;
        home.leave(!ended);
        return !ended;
    }

    private Home reclaim() {
        while (!expires.hasPassed()) {
            at = (at + 1) % nodes.count();
            attempt++;
            List<LockRequest.Held> held = ledger.startOver();
            List<LockRequest.Builder> parts = new ArrayList<>();
            for (int start = 0; start == 0 || start < held.size(); start += PER_FRAME) {
                int end = Math.min(start + PER_FRAME, held.size());
                parts.add(LockRequest.newBuilder().setReclaim(LockRequest.Reclaim.newBuilder().setSession(session)
                        .setAttempt(attempt).addAllLocks(held.subList(start, end)).setMore(end < held.size())));
            }
            Duration patience = Collections.min(List.of(ATTEMPT_PATIENCE, ttl.dividedBy(2)))
                    .plus(Nodes.RETRY_AFTER.multipliedBy(parts.size()));
            try {
                return attach(parts, patience.toNanos() < expires.nanosLeft() ? Deadline.after(patience) : expires);
            } catch (BetrothException failure) {
                tolerate(failure);
                Deadline.pause(Nodes.RETRY_AFTER);
            }
        }
        throw Ledger.lost("no node answered within its time to live");
    }

    /** The stream to the session's home. The ledger's monitor guards it. */
    private final class Home extends ClientCall.Listener<LockReplies> {
        private final ManagedChannel channel;
        private final ClientCall<LockRequests, LockReplies> call;
        private final CompletableFuture<LockReply> agreed = new CompletableFuture<>();
        private final CompletableFuture<Ledger.Heard> over = new CompletableFuture<>();
        private final AtomicBoolean heard = new AtomicBoolean();
        private volatile boolean serving;
        private long beatId;
        private Deadline beatGives;

        Home(ManagedChannel channel) {
            this.channel = channel;
            call = channel.newCall(LocksGrpc.getSessionMethod(), CallOptions.DEFAULT);
            call.start(this, nodes.headers());
            call.request(Integer.MAX_VALUE);
        }

        void send(LockRequest request) {
            synchronized (ledger) {
                if (!over.isDone()) {
                    call.sendMessage(LockRequests.newBuilder().addRequests(request).build());
                }
            }
        }

        void beat() {
            synchronized (ledger) {
                if (beatGives == null) {
                    beatGives = Deadline.after(ttl);
                    beatId = ledger.send(LockRequest.newBuilder().setKeepAlive(LockRequest.Empty.getDefaultInstance()));
                }
            }
        }

        void leave(boolean suspect) {
            synchronized (ledger) {
                over.complete(Ledger.Heard.RECLAIM);
                call.cancel("the session has left this node", null);
            }
            if (suspect) {
                nodes.distrust(channel);
            }
        }

        @Override
        public void onMessage(LockReplies frame) {
            heard.set(true);
            synchronized (ledger) {
                // A grant that was held up for this long may be another's by now.
                if (serving && expires.hasPassed()) {
                    over.complete(Ledger.Heard.RECLAIM);
                }
                frame.getRepliesList().forEach(this::hear);
            }
        }

        private void hear(LockReply reply) {
            if (over.isDone()) {
                return;
            }
            if (!agreed.isDone() && !reply.hasBlocking()) {
                if (reply.hasRefused()) {
                    agreed.completeExceptionally(Ledger.refusal(reply.getRefused()));
                } else if (reply.getId() == ATTACH) {
                    agreed.complete(reply);
                }
                return;
            }
            Ledger.Heard meaning = ledger.hear(reply);
            if (meaning != Ledger.Heard.NOTHING) {
                over.complete(meaning);
            } else if (beatGives != null && reply.getId() == beatId) {
                expires = beatGives;
                beatGives = null;
            }
        }

        @Override
        public void onClose(io.grpc.Status status, Metadata trailers) {
            agreed.completeExceptionally(Errors.of(status));
            over.complete(Ledger.Heard.RECLAIM);
        }
    }
}
