package io.betroth.internal.branch;

/** Whoever lends a branch its connection, and can keep the application off it. */
public interface Custodian {
    /** The application ends the transaction. Waits for its calls on the connection, and admits no more. */
    void seize();

    /**
     * The transaction rolls back while the application may still think it open. No statement may
     * succeed from now on, since it would commit by itself.
     */
    void revoke();

    /** The branch needs the connection no more. */
    void release(boolean reusable);
}
