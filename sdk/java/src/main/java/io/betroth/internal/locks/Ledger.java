package io.betroth.internal.locks;

import betroth.v1.LocksOuterClass.LockMode;
import betroth.v1.LocksOuterClass.LockReply;
import betroth.v1.LocksOuterClass.LockRequest;
import betroth.v1.LocksOuterClass.LockRequest.Empty;
import betroth.v1.LocksOuterClass.LockRequest.Held;
import com.google.protobuf.ByteString;
import io.betroth.BetrothException;
import io.betroth.BetrothException.Kind;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.locks.Mode;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.Set;
import java.util.TreeMap;
import java.util.concurrent.CompletableFuture;
import java.util.function.Consumer;

/**
 * What a session holds and waits for. After its node dies, this is the only record.
 *
 * <p>A lock's mode here is never more than its node guards: it rises when a grant arrives, and falls
 * before the node is asked. The ledger's monitor guards its entries too.
 */
final class Ledger {
    private static final int MAX_NAME_BYTES = 255;

    /** What a reply means for the stream. */
    enum Heard { NOTHING, RECLAIM, ENDED }

    static final class Entry {
        final long number;
        final Entry parent;
        final String name;
        final Set<Entry> children = new HashSet<>();
        /** The application gets only stages that depend on these, and that run on other threads. */
        final CompletableFuture<BetrothException> lost = new CompletableFuture<>();
        CompletableFuture<Mode> blocking = new CompletableFuture<>();
        /** Whether anyone has been given {@link #blocking}. */
        boolean watched;
        Mode held;
        long token;
        ByteString value;
        /** Its request or conversion that waits. */
        Call call;

        Entry(long number, Entry parent, String name) {
            this.number = number;
            this.parent = parent;
            this.name = name;
        }

        /** The node may have granted a conversion between CW and PR, and let the old mode go. */
        void doubt(Mode wanted) {
            if (held != null && !held.covers(wanted) && !wanted.covers(held)) {
                held = Mode.CR;
            }
        }
    }

    /** A wait of null has no limit. With no entry, it is a release or the close. */
    record Call(long id, Entry entry, Mode mode, Duration patience, Deadline limit, CompletableFuture<Void> done) {}

    private final Map<Long, Entry> locks = new TreeMap<>();
    private final Map<Long, Call> calls = new TreeMap<>();
    private final List<LockRequest> unsent = new ArrayList<>();
    /** Null between streams. */
    private Consumer<LockRequest> outlet;
    private long lastId;
    private long closing = Long.MAX_VALUE;
    private BetrothException ended;

    static LockMode wire(Mode mode) {
        return LockMode.forNumber(mode.ordinal() + 1);
    }

    static BetrothException lost(String why) {
        return new BetrothException(Kind.LOST, "the lock is lost: " + why);
    }

    synchronized long send(LockRequest.Builder request) {
        send(++lastId, request);
        return lastId;
    }

    private void send(long id, LockRequest.Builder request) {
        if (outlet == null) {
            unsent.add(request.setId(id).build());
        } else {
            outlet.accept(request.setId(id).build());
        }
    }

    private Call call(Entry entry, Mode mode, Duration wait) {
        if (wait != null && wait.isNegative()) {
            throw new IllegalArgumentException("a wait cannot be negative");
        }
        Call call = new Call(++lastId, entry, mode, wait, wait == null ? null : Deadline.after(wait),
                new CompletableFuture<>());
        calls.put(call.id(), call);
        return call;
    }

    private static LockRequest.Builder request(Call call, ByteString write) {
        Entry entry = call.entry();
        Optional<Long> waitMs = Optional.ofNullable(call.patience())
                .map(wait -> wait.isZero() ? 0 : call.limit().millisLeft());
        if (entry.held != null) {
            LockRequest.Convert.Builder convert = LockRequest.Convert.newBuilder();
            waitMs.ifPresent(convert::setWaitMs);
            Optional.ofNullable(write).ifPresent(convert::setValue);
            return LockRequest.newBuilder().setConvert(convert.setLock(entry.number).setMode(wire(call.mode())));
        }
        LockRequest.Acquire.Builder acquire = LockRequest.Acquire.newBuilder().setLock(entry.number);
        waitMs.ifPresent(acquire::setWaitMs);
        Optional.ofNullable(entry.parent).ifPresent(parent -> acquire.setParent(parent.number));
        return LockRequest.newBuilder().setAcquire(acquire.setName(entry.name).setMode(wire(call.mode())));
    }

    /** With null, it checks only the session. */
    private void check(Entry entry) {
        if (ended != null) {
            throw new BetrothException(ended.kind(), ended.getMessage());
        }
        if (entry != null && !locks.containsKey(entry.number)) {
            throw lost("it or its parent was released");
        }
    }

    synchronized Call acquire(Entry parent, String name, Mode mode, Duration wait) {
        check(parent);
        if (name.getBytes(StandardCharsets.UTF_8).length > MAX_NAME_BYTES) {
            throw Errors.refused("a lock's name has 1 to 255 bytes");
        }
        Entry entry = new Entry(++lastId, parent, name);
        entry.call = call(entry, Objects.requireNonNull(mode), wait);
        locks.put(entry.number, entry);
        if (parent != null) {
            parent.children.add(entry);
        }
        Call call = entry.call;
        send(call.id(), request(call, null));
        return call;
    }

    synchronized Call convert(Entry entry, Mode mode, Duration wait, ByteString write) {
        check(entry);
        if (entry.call != null) {
            throw Errors.refused("the lock is converting already");
        }
        Call call = call(entry, Objects.requireNonNull(mode), wait);
        if (entry.held.covers(mode)) {
            entry.held = mode;
            entry.value = write == null ? entry.value : write;
            if (entry.blocking.isDone() && mode.isCompatibleWith(entry.blocking.join())) {
                entry.blocking = new CompletableFuture<>();
            }
        }
        entry.call = call;
        send(call.id(), request(call, write));
        return call;
    }

    /** The node may have granted it already, so it is converted back as well as cancelled. */
    synchronized void abandonConversion(Call call) {
        Entry entry = call.entry();
        if (calls.remove(call.id()) != null) {
            entry.call = null;
            entry.doubt(call.mode());
            send(LockRequest.newBuilder().setCancel(entry.number));
            send(request(new Call(0, entry, entry.held, null, null, null), null));
            send(LockRequest.newBuilder().setCancel(entry.number));
        }
    }

    synchronized Call release(Entry entry, ByteString write) {
        check(entry);
        forget(entry);
        LockRequest.Release.Builder release = LockRequest.Release.newBuilder().setLock(entry.number);
        Optional.ofNullable(write).ifPresent(release::setValue);
        Call call = call(null, null, null);
        send(call.id(), LockRequest.newBuilder().setRelease(release));
        return call;
    }

    /** For a request that failed or was given up, and may have been granted all the same. */
    synchronized void withdraw(Entry entry) {
        if (locks.containsKey(entry.number)) {
            release(entry, null);
        }
    }

    private void forget(Entry entry) {
        for (Entry child : List.copyOf(entry.children)) {
            forget(child);
            child.lost.complete(lost("its parent was released"));
        }
        locks.remove(entry.number);
        if (entry.parent != null) {
            entry.parent.children.remove(entry);
        }
        if (entry.call != null) {
            calls.remove(entry.call.id());
            entry.call.done().completeExceptionally(lost("it or its parent was released"));
        }
    }

    synchronized void close() {
        if (ended == null) {
            end(lost("the session was closed"));
            closing = call(null, null, null).id();
            send(closing, LockRequest.newBuilder().setClose(Empty.getDefaultInstance()));
        }
    }

    synchronized void end(BetrothException why) {
        ended = ended == null ? why : ended;
        calls.values().forEach(call -> call.done().completeExceptionally(why));
        locks.values().forEach(entry -> entry.lost.complete(why));
        calls.clear();
        locks.clear();
    }

    synchronized void connect(Consumer<LockRequest> stream) {
        outlet = stream;
        unsent.forEach(stream);
        unsent.clear();
    }

    /** The locks to reclaim. From here on, what is sent waits for the next stream. */
    synchronized List<Held> startOver() {
        outlet = null;
        unsent.clear();
        for (Call call : calls.values()) {
            if (call.entry() != null) {
                call.entry().doubt(call.mode());
                send(call.id(), request(call, null));
            } else if (call.id() == closing) {
                send(call.id(), LockRequest.newBuilder().setClose(Empty.getDefaultInstance()));
            } else {
                // The reclaim leaves the lock out, and that is its release.
                send(call.id(), LockRequest.newBuilder().setKeepAlive(Empty.getDefaultInstance()));
            }
        }
        return locks.values().stream().filter(entry -> entry.held != null).map(entry -> {
            Held.Builder held = Held.newBuilder().setLock(entry.number).setName(entry.name).setMode(wire(entry.held));
            Optional.ofNullable(entry.parent).ifPresent(parent -> held.setParent(parent.number));
            Optional.ofNullable(entry.value).ifPresent(held::setValue);
            return held.build();
        }).toList();
    }

    synchronized Heard hear(LockReply reply) {
        if (reply.hasBlocking()) {
            noteBlocking(reply.getBlocking());
            return Heard.NOTHING;
        }
        LockReply.Code code = reply.getRefused().getCode();
        if (code == LockReply.Code.CODE_RECLAIM || code == LockReply.Code.CODE_UNAVAILABLE) {
            return Heard.RECLAIM;
        }
        if (code == LockReply.Code.CODE_EXPIRED && reply.getId() <= closing) {
            end(refusal(reply.getRefused()));
            return Heard.ENDED;
        }
        Call call = calls.remove(reply.getId());
        if (call == null) {
            return Heard.NOTHING;
        }
        Entry entry = call.entry();
        if (entry != null) {
            entry.call = null;
            if (reply.hasGranted()) {
                entry.held = call.mode();
                entry.token = reply.getGranted().getToken();
                entry.value = reply.getGranted().hasValue() ? reply.getGranted().getValue() : null;
            }
        }
        if (reply.hasRefused()) {
            call.done().completeExceptionally(refusal(reply.getRefused()));
        } else {
            call.done().complete(null);
        }
        return call.id() == closing ? Heard.ENDED : Heard.NOTHING;
    }

    private void noteBlocking(LockReply.Blocking notice) {
        Entry entry = locks.get(notice.getLock());
        int mode = notice.getModeValue() - 1;
        if (entry == null || mode < 0 || mode >= Mode.values().length) {
            return;
        }
        if (entry.blocking.isDone()) {
            entry.blocking = new CompletableFuture<>();
        }
        entry.blocking.complete(Mode.values()[mode]);
        if (entry.watched) {
            entry.blocking = new CompletableFuture<>();
            entry.watched = false;
        }
    }

    /** A notice that nobody was waiting for is kept for the next to ask. */
    synchronized CompletableFuture<Mode> nextBlocking(Entry entry) {
        check(entry);
        CompletableFuture<Mode> next = entry.blocking;
        if (next.isDone()) {
            entry.blocking = new CompletableFuture<>();
        } else {
            entry.watched = true;
        }
        return next;
    }

    static BetrothException refusal(LockReply.Refused refused) {
        return switch (refused.getCode()) {
            case CODE_BUSY -> new BetrothException(Kind.BUSY, "the lock is not free");
            case CODE_TIMED_OUT -> new BetrothException(Kind.TIMED_OUT, "the lock was not granted in time");
            case CODE_DEADLOCK -> new BetrothException(Kind.DEADLOCK,
                    "the wait was part of a deadlock; release what is held, and try again");
            case CODE_EXPIRED -> lost("its session expired");
            case CODE_RECLAIM, CODE_UNAVAILABLE -> Errors.unavailable(refused.getMessage());
            case CODE_FULL -> new BetrothException(Kind.FULL, refused.getMessage());
            default -> Errors.refused(refused.getMessage());
        };
    }
}
