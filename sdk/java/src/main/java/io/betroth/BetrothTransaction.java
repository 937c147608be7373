package io.betroth;

import io.betroth.locks.Grant;
import io.betroth.locks.Mode;
import jakarta.transaction.RollbackException;
import jakarta.transaction.SystemException;
import jakarta.transaction.Transaction;
import java.sql.Connection;
import java.sql.SQLException;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import javax.transaction.xa.XAResource;

/** A transaction, with what Betroth adds to the standard. */
public interface BetrothTransaction extends Transaction {
    /** Its id. From this call on, its commit always goes through a node. */
    String tid();

    /**
     * A short ASCII string for another service to {@link BetrothTransactionManager#attach} with. It
     * fits an HTTP header, and may be used many times. The first call takes a round trip.
     */
    String context();

    /**
     * Begins a branch on a plain PostgreSQL or MariaDB connection, which must lead to the database
     * that the cluster knows as {@code resource}. Keep the connection open until the transaction
     * ends, and leave committing to Betroth. If the transaction times out, the connection is closed.
     */
    void enlist(String resource, Connection connection) throws SQLException;

    /** As {@link #enlist}, for a branch that only reads, and so is never prepared. */
    void enlistReadOnly(String resource, Connection connection) throws SQLException;

    /** As the standard method, for an {@code XAResource} of the one registered as {@code resource}. */
    boolean enlistResource(String resource, XAResource branch) throws RollbackException, SystemException;

    /**
     * Takes a lock, which is released when the transaction has aborted, or has committed in every
     * branch. It waits for as long as the transaction lasts, and a deadlock aborts one of those in it.
     *
     * @param path a name, after its parents' if it has any
     */
    Grant lock(Mode mode, String... path);

    /** As {@link #lock}, but gives nothing if the lock is not free within {@code wait}. The transaction goes on. */
    Optional<Grant> tryLock(Mode mode, Duration wait, String... path);

    /** Makes read-only each PostgreSQL and MariaDB branch that a data source begins from now on. */
    void setReadOnly();

    /** After a commit, the XIDs of the branches that the cluster had yet to finish. */
    List<String> pending();

    @Override
    int getStatus();

    @Override
    void setRollbackOnly();
}
