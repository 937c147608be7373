package io.betroth;

/** How a transaction stands, as the cluster tells it. */
public enum TransactionState {
    /** It is taking work. */
    ACTIVE,
    /** Its branches are voting. */
    PREPARING,
    /** It has voted yes, and waits for its superior's decision. */
    PREPARED,
    /** It committed. Some branches may still be finishing. */
    COMMITTED,
    /** It aborted. */
    ABORTED,
    /** It is older than the cluster's history, or may have committed without leaving a record. */
    UNKNOWN
}
