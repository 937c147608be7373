package io.betroth.internal.jta;

import io.betroth.internal.Deadline;
import io.betroth.internal.Threads;
import java.time.Duration;
import java.util.Set;
import java.util.concurrent.Future;

/**
 * Rolls back the transactions whose time is up. One alarm, set for the earliest, serves them all, since
 * setting one for each would wake the timer's thread at every begin.
 */
final class Timeouts {
    /** Each ring looks at every transaction. */
    private static final Duration LEAST_PAUSE = Duration.ofMillis(10);

    private final Set<Part> live;
    /** Null while no alarm is set. */
    private volatile Deadline due;
    private Future<?> alarm;

    Timeouts(Set<Part> live) {
        this.live = live;
    }

    /** The transaction with this deadline must be among the live ones already. */
    void watch(Deadline deadline) {
        if (!covers(deadline)) {
            set(deadline);
        }
    }

    private boolean covers(Deadline deadline) {
        Deadline known = due;
        return known != null && !deadline.isBefore(known);
    }

    private synchronized void set(Deadline deadline) {
        if (!covers(deadline)) {
            cancel();
            due = deadline;
            alarm = Threads.at(deadline, this::ring);
        }
    }

    private synchronized void cancel() {
        if (alarm != null) {
            alarm.cancel(false);
        }
        alarm = null;
        due = null;
    }

    void ring() {
        // First, so that a transaction which the loop misses sets an alarm of its own.
        cancel();
        Deadline soonest = Deadline.after(LEAST_PAUSE);
        for (Part part : live) {
            if (!part.deadline().hasPassed()) {
                watch(part.deadline().isBefore(soonest) ? soonest : part.deadline());
            } else if (part.isOpen()) {
                Threads.run(() -> part.overtake(null));
            }
        }
    }
}
