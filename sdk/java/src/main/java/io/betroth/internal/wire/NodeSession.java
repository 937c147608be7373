package io.betroth.internal.wire;

import betroth.v1.Session.Answer;
import betroth.v1.Session.ClientFrame;
import betroth.v1.Session.NodeFrame;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import betroth.v1.TransactionsGrpc;
import io.betroth.BetrothException;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import io.grpc.CallOptions;
import io.grpc.ClientCall;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import java.time.Duration;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.locks.ReentrantLock;
import java.util.function.BiConsumer;

/** One stream to one node: what waits to be sent, and who waits for a reply. */
public final class NodeSession {
    private static final Duration LAZY_DELAY = Duration.ofMillis(5);
    /** Keeps a frame well within what a node takes. */
    private static final int FULL_BYTES = 256 << 10;
    /** As many as a log has writes in flight, so a commit that waits here would have waited there. */
    private static final int FRAMES_OF_COMMITS = 4;
    private static final int MAX_REQUEST_BYTES = 7 << 19;

    final CompletableFuture<Void> greeted = new CompletableFuture<>();
    /** The node is draining, or the stream has ended. */
    final CompletableFuture<Void> unfit = new CompletableFuture<>();
    final CompletableFuture<BetrothException> ended = new CompletableFuture<>();
    final AtomicBoolean heard = new AtomicBoolean();
    final Leases leases = new Leases(this);
    /** How much later than usual the next frame may come. */
    volatile long slackMs;

    private final String endpoint;
    private final ManagedChannel channel;
    private final ClientCall<ClientFrame, NodeFrame> call;
    private final Map<Long, CompletableFuture<Reply>> waiting = new ConcurrentHashMap<>();
    private final ReentrantLock sending = new ReentrantLock();
    private ClientFrame.Builder frame = ClientFrame.newBuilder();
    /** The last plain commit of each frame, until it is answered. */
    private final Set<Long> awaitedCommits = ConcurrentHashMap.newKeySet();
    /** The last plain commit in {@link #frame}, or 0. */
    private long heldCommit;
    private int frameBytes;
    private boolean flushDue;
    private long lastId;
    private volatile boolean closed;

    NodeSession(Nodes nodes, int index, BiConsumer<NodeSession, NodeFrame> observer) {
        endpoint = nodes.name(index);
        channel = nodes.dial(index);
        call = channel.newCall(TransactionsGrpc.getSessionMethod(), CallOptions.DEFAULT);
        call.start(new ClientCall.Listener<>() {
            @Override
            public void onMessage(NodeFrame received) {
                hear(received);
                observer.accept(NodeSession.this, received);
            }

            @Override
            public void onClose(io.grpc.Status status, Metadata trailers) {
                sever(Errors.of(status));
            }
        }, nodes.headers());
        call.request(Integer.MAX_VALUE);
    }

    private void hear(NodeFrame received) {
        // In this order, so that whoever sees a shorter slack sees the end of the silence too.
        heard.set(true);
        slackMs = Integer.toUnsignedLong(received.getSlackMs());
        boolean hasRoom = false;
        for (Reply reply : received.getRepliesList()) {
            hasRoom |= awaitedCommits.remove(reply.getId());
            CompletableFuture<Reply> waiter = waiting.remove(reply.getId());
            if (waiter != null && reply.hasError()) {
                waiter.completeExceptionally(Errors.of(reply.getError()));
            } else if (waiter != null) {
                waiter.complete(reply);
            }
        }
        if (hasRoom) {
            whileOpen(() -> {
                if (heldCommit != 0) {
                    flush();
                }
            });
        }
        if (received.getDraining()) {
            unfit.complete(null);
        }
        greeted.complete(null);
    }

    public String endpoint() {
        return endpoint;
    }

    public boolean isClosed() {
        return closed;
    }

    public BetrothException lost() {
        return Errors.unavailable("the session with the node at " + endpoint + " ended");
    }

    /**
     * Sends a request. Its reply fails if it is a refusal, or if the session ends first.
     *
     * @throws BetrothException if it will never be sent
     */
    public CompletableFuture<Reply> send(Request.Builder request) {
        return send(request, this::flush);
    }

    /** As {@link #send}, for a commit that waits for the log alone. Under load, such commits share a frame. */
    public CompletableFuture<Reply> sendPlainCommit(Request.Builder request) {
        return send(request, () -> {
            heldCommit = lastId;
            if (awaitedCommits.size() < FRAMES_OF_COMMITS) {
                flush();
            } else {
                flushSoon();
            }
        });
    }

    private CompletableFuture<Reply> send(Request.Builder request, Runnable dispatch) {
        CompletableFuture<Reply> reply = new CompletableFuture<>();
        boolean sent = whileOpen(() -> {
            Request numbered = request.setId(++lastId).build();
            if (numbered.getSerializedSize() > MAX_REQUEST_BYTES) {
                throw Errors.refused("the request is larger than 3.5 MiB; split it");
            }
            waiting.put(lastId, reply);
            add(numbered);
            dispatch.run();
        });
        if (!sent) {
            throw lost();
        }
        return reply;
    }

    /** Sends a request that wants no reply. */
    public void tell(Request.Builder request) {
        whileOpen(() -> {
            add(request.build());
            flush();
        });
    }

    /** As {@link #tell}, but it rides with the next frame, if one goes soon. */
    public void tellLazily(Request.Builder request) {
        whileOpen(() -> {
            add(request.build());
            flushSoon();
        });
    }

    private void add(Request request) {
        frame.addRequests(request);
        frameBytes += request.getSerializedSize();
    }

    private void flushSoon() {
        if (frameBytes >= FULL_BYTES) {
            flush();
        } else if (!flushDue) {
            flushDue = true;
            Threads.at(Deadline.after(LAZY_DELAY), () -> whileOpen(() -> {
                flushDue = false;
                flush();
            }));
        }
    }

    public void answer(Answer.Builder answer) {
        whileOpen(() -> {
            frame.addAnswers(answer);
            flush();
        });
    }

    /** Takes no more requests, and ends the stream after those that wait. */
    public void close() {
        whileOpen(() -> {
            flush();
            closed = true;
            call.halfClose();
        });
    }

    /** Sends nothing more, and fails all who wait. */
    void sever(BetrothException why) {
        whileOpen(() -> closed = true);
        ended.complete(why);
        waiting.values().forEach(waiter -> waiter.completeExceptionally(lost()));
        waiting.clear();
        greeted.completeExceptionally(why);
        unfit.complete(null);
        channel.shutdownNow();
    }

    private boolean whileOpen(Runnable action) {
        sending.lock();
        try {
            if (closed) {
                return false;
            }
            action.run();
            return true;
        } finally {
            sending.unlock();
        }
    }

    private void flush() {
        if (frame.getRequestsCount() + frame.getAnswersCount() > 0) {
            ClientFrame full = frame.build();
            frame = ClientFrame.newBuilder();
            frameBytes = 0;
            if (heldCommit != 0) {
                awaitedCommits.add(heldCommit);
                heldCommit = 0;
            }
            call.sendMessage(full);
        }
    }
}
