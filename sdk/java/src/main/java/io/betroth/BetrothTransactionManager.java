package io.betroth;

import jakarta.transaction.NotSupportedException;
import jakarta.transaction.SystemException;
import jakarta.transaction.TransactionManager;
import jakarta.transaction.UserTransaction;
import java.time.Duration;

/** The standard's two ways to demarcate transactions, and a way to take part in another process's. */
public interface BetrothTransactionManager extends TransactionManager, UserTransaction {
    /** Begins a transaction that rolls back unless it is committed within {@code timeout}. */
    void begin(Duration timeout) throws NotSupportedException, SystemException;

    /**
     * Begins on this thread a part of the transaction that {@code context} came from, with its
     * deadline. On that part, {@code commit} says that the work is done and leaves the decision to
     * the root, and {@code rollback} aborts the whole tree.
     *
     * @throws BetrothException if the context is of no use, with a kind that says why
     */
    void attach(String context) throws NotSupportedException;

    /** As {@link #attach}, for a part that expects only to read. That is a hint, which can save a log write. */
    void attachReadOnly(String context) throws NotSupportedException;

    @Override
    BetrothTransaction getTransaction();

    @Override
    BetrothTransaction suspend();

    @Override
    int getStatus();

    @Override
    void setRollbackOnly();
}
