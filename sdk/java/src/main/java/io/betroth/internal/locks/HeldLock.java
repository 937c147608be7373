package io.betroth.internal.locks;

import com.google.protobuf.ByteString;
import io.betroth.BetrothException;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import io.betroth.locks.Lock;
import io.betroth.locks.Mode;
import java.time.Duration;
import java.util.Objects;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicReference;
import java.util.function.Function;

/** The application's view of an entry in the ledger. */
final class HeldLock implements Lock {
    private static final int MAX_VALUE_BYTES = 64;

    private final Ledger ledger;
    private final Ledger.Entry entry;
    private final AtomicReference<ByteString> write = new AtomicReference<>();
    private final AtomicBoolean closed = new AtomicBoolean();

    private HeldLock(Ledger ledger, Ledger.Entry entry) {
        this.ledger = ledger;
        this.entry = entry;
    }

    static Lock acquire(Ledger ledger, Ledger.Entry parent, String name, Mode mode, Duration wait)
            throws InterruptedException {
        Ledger.Call call = ledger.acquire(parent, name, mode, wait);
        try {
            await(call);
            return new HeldLock(ledger, call.entry());
        } catch (InterruptedException | BetrothException failure) {
            ledger.withdraw(call.entry());
            throw failure;
        }
    }

    private static void await(Ledger.Call call) throws InterruptedException {
        try {
            call.done().get();
        } catch (ExecutionException failure) {
            throw Errors.rethrown(failure);
        }
    }

    @Override
    public Mode mode() {
        synchronized (ledger) {
            return entry.held;
        }
    }

    @Override
    public long token() {
        synchronized (ledger) {
            return entry.token;
        }
    }

    @Override
    public Optional<byte[]> value() {
        synchronized (ledger) {
            return Optional.ofNullable(entry.value).map(ByteString::toByteArray);
        }
    }

    @Override
    public void setValue(byte[] value) {
        if (!mode().covers(Mode.PW) || value.length > MAX_VALUE_BYTES) {
            throw Errors.refused("a value block has up to 64 bytes, and is written under PW or EX");
        }
        write.set(ByteString.copyFrom(value));
    }

    @Override
    public Lock child(String name, Mode mode) throws InterruptedException {
        return acquire(ledger, entry, name, mode, null);
    }

    @Override
    public Lock child(String name, Mode mode, Duration wait) throws InterruptedException {
        return acquire(ledger, entry, name, mode, Objects.requireNonNull(wait));
    }

    @Override
    public void convert(Mode mode) throws InterruptedException {
        change(mode, null);
    }

    @Override
    public void convert(Mode mode, Duration wait) throws InterruptedException {
        change(mode, Objects.requireNonNull(wait));
    }

    private void change(Mode mode, Duration wait) throws InterruptedException {
        Ledger.Call call = ledger.convert(entry, mode, wait, mode().covers(mode) ? write.getAndSet(null) : null);
        try {
            await(call);
        } catch (InterruptedException interrupt) {
            ledger.abandonConversion(call);
            throw interrupt;
        }
    }

    @Override
    public CompletableFuture<Mode> blocking() {
        CompletableFuture<Mode> next = ledger.nextBlocking(entry);
        return next.applyToEitherAsync(entry.lost.thenApply(why -> {
            throw why;
        }), Function.identity(), Threads.workers());
    }

    @Override
    public CompletableFuture<BetrothException> lost() {
        return entry.lost.isDone() ? entry.lost.copy() : entry.lost.thenApplyAsync(why -> why, Threads.workers());
    }

    @Override
    public void close() {
        if (!closed.getAndSet(true)) {
            // The session ends within its time to live if no node answers.
            Deadline.after(Deadline.LONGEST).sees(ledger.release(entry, write.getAndSet(null)).done());
        }
    }
}
