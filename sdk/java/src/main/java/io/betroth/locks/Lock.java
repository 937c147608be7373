package io.betroth.locks;

import io.betroth.BetrothException;
import java.time.Duration;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;

/** A granted lock. Its calls fail with a {@link BetrothException}, whose kind says why. */
public interface Lock extends AutoCloseable {
    /** The mode that it is held in. */
    Mode mode();

    /** The fencing token of its latest grant, greater than that of every earlier grant on this name. */
    long token();

    /** The value block, as read at its latest grant. Empty if it is invalid. */
    Optional<byte[]> value();

    /** Sets what the release or the next conversion down writes. It takes PW or EX, and at most 64 bytes. */
    void setValue(byte[] value);

    /** Takes a lock on a name within this lock's. */
    Lock child(String name, Mode mode) throws InterruptedException;

    /** As {@link #child(String, Mode)}, waiting no longer than {@code wait}. */
    Lock child(String name, Mode mode, Duration wait) throws InterruptedException;

    /**
     * Changes the mode. A conversion that fails or is interrupted keeps the old one, except that a
     * step down always counts, and one between CW and PR may leave CR.
     */
    void convert(Mode mode) throws InterruptedException;

    /** As {@link #convert(Mode)}, waiting no longer than {@code wait}. */
    void convert(Mode mode, Duration wait) throws InterruptedException;

    /** Completes when it next keeps out another request, or has since the last call, with that request's mode. */
    CompletableFuture<Mode> blocking();

    /** Completes if it is lost before it is released. Stop the work that it guards then. */
    CompletableFuture<BetrothException> lost();

    /**
     * Releases it and its children, and writes the value that was set. Again, it does nothing.
     *
     * @throws BetrothException of the kind {@code LOST}, if it may have been lost before
     */
    @Override
    void close();
}
