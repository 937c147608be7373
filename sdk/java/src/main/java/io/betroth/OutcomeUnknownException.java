package io.betroth;

import jakarta.transaction.SystemException;

/**
 * The transaction may have committed, in all its branches or in none. Do not run its work again
 * until {@link Betroth#state} or the data says which.
 */
public final class OutcomeUnknownException extends SystemException {
    private static final long serialVersionUID = 1L;

    private final String tid;

    /** Makes one for the transaction {@code tid}. */
    public OutcomeUnknownException(String tid, String reason) {
        super("the outcome of transaction " + tid + " is unknown: " + reason);
        this.tid = tid;
    }

    /** The transaction to ask about. */
    public String tid() {
        return tid;
    }
}
