package io.betroth.internal.jta;

import io.betroth.OutcomeUnknownException;
import io.betroth.internal.Errors;
import jakarta.transaction.HeuristicMixedException;
import jakarta.transaction.HeuristicRollbackException;
import jakarta.transaction.RollbackException;
import jakarta.transaction.Status;
import jakarta.transaction.SystemException;
import java.util.List;

/**
 * How an attempt to end a transaction came out.
 *
 * @param reason why it did not commit
 * @param damage the branches that someone else ended, in words
 * @param allUndone whether every branch that wrote was rolled back by someone else
 * @param pending the XIDs of a commit's unfinished branches
 */
record Outcome(Kind kind, String reason, Throwable cause, List<String> damage, boolean allUndone,
        List<String> pending) {
    enum Kind {
        COMMITTED,
        /** A subordinate's work is done, and the root decides. */
        HANDED_IN,
        ABORTED,
        UNKNOWN
    }

    static Outcome unknown(String reason, Throwable cause) {
        return new Outcome(Kind.UNKNOWN, reason, cause, List.of(), false, List.of());
    }

    int status() {
        if (!damage.isEmpty()) {
            return allUndone ? Status.STATUS_ROLLEDBACK : Status.STATUS_UNKNOWN;
        }
        return switch (kind) {
            case COMMITTED -> Status.STATUS_COMMITTED;
            case HANDED_IN -> Status.STATUS_PREPARED;
            case ABORTED -> Status.STATUS_ROLLEDBACK;
            case UNKNOWN -> Status.STATUS_UNKNOWN;
        };
    }

    String describeDamage(String tid) {
        return "transaction " + tid + (kind == Kind.COMMITTED ? " committed" : " aborted") + ", and is damaged: "
                + String.join("; ", damage);
    }

    /** Tells it to one who asked for a commit. */
    void report(String tid)
            throws RollbackException, HeuristicMixedException, HeuristicRollbackException, SystemException {
        if (allUndone) {
            throw new HeuristicRollbackException(describeDamage(tid));
        }
        if (!damage.isEmpty()) {
            throw new HeuristicMixedException(describeDamage(tid));
        }
        if (kind == Kind.ABORTED) {
            throw Errors.caused(new RollbackException("transaction " + tid + " aborted: " + reason), cause);
        }
        if (kind == Kind.UNKNOWN) {
            throw Errors.caused(new OutcomeUnknownException(tid, reason), cause);
        }
    }
}
