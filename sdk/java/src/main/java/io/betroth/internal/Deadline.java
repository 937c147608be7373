package io.betroth.internal;

import io.betroth.BetrothException;
import java.time.Duration;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;

/** A moment on the steady clock. */
public record Deadline(long nanos) {
    /** Keeps a deadline within what the clock can hold. */
    public static final Duration LONGEST = Duration.ofDays(365);

    public static Deadline after(Duration wait) {
        return new Deadline(System.nanoTime()).plus(wait);
    }

    public static Duration positive(Duration time) {
        if (time.isNegative() || time.isZero()) {
            throw new IllegalArgumentException("a timeout must be above zero, and " + time + " is not");
        }
        return time;
    }

    public Deadline plus(Duration wait) {
        return new Deadline(nanos + (wait.compareTo(LONGEST) < 0 ? wait : LONGEST).toNanos());
    }

    public boolean isBefore(Deadline other) {
        return nanos - other.nanos < 0;
    }

    public boolean hasPassed() {
        return nanosLeft() == 0;
    }

    public long nanosLeft() {
        return Math.max(0, nanos - System.nanoTime());
    }

    /** Never 0, which would mean "no limit" or "the default" to most who are told it. */
    public long millisLeft() {
        return nanosLeft() / 1_000_000 + 1;
    }

    /**
     * Waits through interrupts, since a commit that is given up midway has no known outcome.
     *
     * @throws BetrothException if that is how {@code result} failed
     */
    public <T> T await(Future<T> result) throws TimeoutException {
        boolean interrupted = false;
        try {
            while (true) {
                try {
                    return result.get(nanosLeft(), TimeUnit.NANOSECONDS);
                } catch (InterruptedException interrupt) {
                    interrupted = true;
                } catch (ExecutionException failure) {
                    throw Errors.rethrown(failure);
                }
            }
        } finally {
            if (interrupted) {
                Thread.currentThread().interrupt();
            }
        }
    }

    /** As {@link #await}, telling only whether it came in time. */
    public boolean sees(Future<?> event) {
        try {
            await(event);
            return true;
        } catch (TimeoutException late) {
            return false;
        }
    }

    public static void pause(Duration time) {
        after(time).sees(new CompletableFuture<>());
    }
}
