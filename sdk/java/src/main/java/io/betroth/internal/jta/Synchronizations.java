package io.betroth.internal.jta;

import io.betroth.internal.Errors;
import jakarta.transaction.Synchronization;
import java.lang.System.Logger.Level;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;

/** A transaction's callbacks. The interposed ones run inside the others: last before, and first after. */
final class Synchronizations {
    /** Stops callbacks that register each other for ever. */
    private static final int MAX = 100_000;

    private final List<Synchronization> ordinary = new ArrayList<>();
    private final List<Synchronization> interposed = new ArrayList<>();
    private int ordinaryCalled;
    private int interposedCalled;

    synchronized void add(Synchronization synchronization, boolean isInterposed) {
        if (ordinary.size() + interposed.size() >= MAX) {
            throw new IllegalStateException("a transaction may have " + MAX + " synchronizations");
        }
        (isInterposed ? interposed : ordinary).add(Objects.requireNonNull(synchronization));
    }

    synchronized boolean isEmpty() {
        return ordinary.isEmpty() && interposed.isEmpty();
    }

    /** The next to be told of the commit, or null. Each may register more. */
    synchronized Synchronization nextBefore() {
        if (ordinaryCalled < ordinary.size()) {
            return ordinary.get(ordinaryCalled++);
        }
        return interposedCalled < interposed.size() ? interposed.get(interposedCalled++) : null;
    }

    void afterCompletion(int status) {
        List<Synchronization> all;
        synchronized (this) {
            all = new ArrayList<>(interposed);
            all.addAll(ordinary);
        }
        for (Synchronization synchronization : all) {
            try {
                synchronization.afterCompletion(status);
            } catch (Exception | Error error) {
                Errors.LOG.log(Level.WARNING, "a synchronization failed after its transaction's end", error);
            }
        }
    }
}
