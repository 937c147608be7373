package io.betroth;

/** A request that failed. Its {@link #kind()} says what the caller may do next. */
public class BetrothException extends RuntimeException {
    private static final long serialVersionUID = 1L;

    /** Why a request failed. */
    public enum Kind {
        /** The request is wrong or not allowed, and will fail again until its cause is fixed. */
        REFUSED,
        /** The token is missing, revoked or too weak, or the nodes' certificates are not trusted. */
        DENIED,
        /** No node, or no database, could serve it in time. It had no effect, so try again. */
        UNAVAILABLE,
        /** Its transaction did not commit, and never will. */
        ABORTED,
        /** It was outside any transaction, and may or may not have taken effect. */
        UNKNOWN,
        /** No such resource, transaction, queue or service. */
        NOT_FOUND,
        /** A quota or a limit is reached. */
        FULL,
        /** The context was not made by Betroth. */
        CONTEXT_MALFORMED,
        /** The context's transaction has timed out. */
        CONTEXT_EXPIRED,
        /** The context is of a part that is done, committing or over. */
        CONTEXT_FINISHED,
        /** The context is from a cluster that is not a peer. */
        CONTEXT_UNKNOWN_CLUSTER,
        /** The lock is not free, and the request was not to wait. */
        BUSY,
        /** The lock was not granted in time. */
        TIMED_OUT,
        /** The wait was chosen to break a deadlock. What was held is still held. */
        DEADLOCK,
        /** The lock's session has ended, or its parent was released. Others may hold it. */
        LOST
    }

    private final Kind kind;

    /** Makes one with no cause. */
    public BetrothException(Kind kind, String message) {
        this(kind, message, null);
    }

    /** Makes one that another failure caused. */
    public BetrothException(Kind kind, String message, Throwable cause) {
        super(message, cause);
        this.kind = kind;
    }

    /** Why it failed. */
    public Kind kind() {
        return kind;
    }
}
