package io.betroth.locks;

import java.time.Duration;

/**
 * An owner of locks, which keeps itself alive and moves to another node when its node fails. The
 * search for deadlocks takes it to release nothing while it waits, so give each independent task its own.
 */
public interface LockSession extends AutoCloseable {
    /** Waits until the lock is granted, or is found to be in a deadlock. An interrupt withdraws the request. */
    Lock lock(String name, Mode mode) throws InterruptedException;

    /** Fails as {@code TIMED_OUT} after {@code wait}, or with a wait of zero as {@code BUSY}. */
    Lock lock(String name, Mode mode, Duration wait) throws InterruptedException;

    /** Releases every lock, and ends the session. */
    @Override
    void close();
}
