package io.betroth.internal.jdbc;

import io.betroth.BetrothException;
import io.betroth.internal.Errors;
import io.betroth.internal.branch.Custodian;
import io.betroth.internal.branch.SqlBranch;
import io.betroth.internal.jta.Part;
import java.lang.System.Logger.Level;
import java.sql.Connection;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.concurrent.locks.ReentrantLock;

/**
 * A pooled connection, from when it is borrowed until its handles are closed and its branch is over.
 *
 * <p>Every call of the application's passes the gate, so that none can slip in after the branch has
 * ended, where it would commit by itself.
 */
final class Loan implements Custodian {
    interface Call {
        Object make() throws SQLException;
    }

    private final Pool pool;
    private final Connection pooled;
    private final Connection physical;
    private final ReentrantLock gate = new ReentrantLock();
    private final AtomicBoolean returned = new AtomicBoolean();
    /** The open handles, and the branch if there is one. */
    private final AtomicInteger holders = new AtomicInteger(1);
    private volatile Part part;
    private volatile boolean seized;
    private volatile boolean revoked;
    /** The application has a way to write that does not pass the gate. */
    private volatile boolean exposed;
    private volatile Statement running;

    Loan(Pool pool, Connection pooled) throws SQLException {
        this.pool = pool;
        this.pooled = pooled;
        physical = pooled.unwrap(Connection.class);
    }

    static void checkOpen(Part part) throws SQLException {
        try {
            part.checkOpen();
        } catch (BetrothException over) {
            throw new SQLException(over.getMessage(), "25000", over);
        }
    }

    Connection connection() {
        return pooled;
    }

    boolean isEnlisted() {
        return part != null;
    }

    boolean isRevoked() {
        return revoked;
    }

    void expose() {
        exposed = true;
    }

    /** Adds a handle, unless the branch in {@code owner} is over. */
    boolean share(Part owner) {
        return part == owner && holders.getAndUpdate(count -> count == 0 ? 0 : count + 1) > 0;
    }

    /** Makes a call within the thread's transaction. {@code statement} is what to cancel at a timeout, or null. */
    Object use(Statement statement, Call call) throws SQLException {
        gate.lock();
        try {
            admit(pool.working());
            running = statement;
            return call.make();
        } finally {
            running = null;
            gate.unlock();
        }
    }

    private void admit(Part current) throws SQLException {
        if (current != null && !current.isOpen()) {
            checkOpen(current);
        }
        Part owner = part;
        if (revoked || seized) {
            throw new SQLException("the connection's transaction has ended; close it, and get another", "25000");
        }
        if (owner == null && current != null) {
            enlist(current);
        } else if (owner != current && (current != null || owner.isSuspended())) {
            // A thread in no transaction may help one that is in progress, as with any XA connection.
            throw new SQLException("the connection belongs to another transaction; get another connection", "25000");
        }
    }

    private void enlist(Part current) throws SQLException {
        holders.incrementAndGet();
        part = current;
        try {
            pool.enlist(current, this, physical);
        } catch (SQLException | RuntimeException error) {
            part = null;
            // A refusal leaves the connection sound.
            if (!(error.getCause() instanceof BetrothException)) {
                discard();
            }
            letGo();
            throw error;
        }
    }

    @Override
    public void seize() {
        gate.lock();
        seized = true;
        gate.unlock();
    }

    @Override
    public void revoke() {
        revoked = true;
        if (!exposed && gate.tryLock()) {
            gate.unlock();
            return;
        }
        try {
            Statement statement = running;
            if (statement != null) {
                statement.cancel();
            }
        } catch (SQLException | RuntimeException error) {
            Errors.LOG.log(Level.DEBUG, "a statement could not be cancelled", error);
        }
        SqlBranch.abort(physical);
        // A driver may close at its leisure, and the branch must outlast the call.
        seize();
    }

    @Override
    public void release(boolean reusable) {
        if (revoked || !reusable) {
            // The pool closes it only later, and the application may have unwrapped it.
            SqlBranch.abort(physical);
            discard();
        }
        part = null;
        seized = false;
        letGo();
    }

    void discard() {
        revoked = true;
        if (!returned.getAndSet(true)) {
            pool.discard(pooled);
        }
    }

    void letGo() {
        if (holders.decrementAndGet() == 0 && !returned.getAndSet(true)) {
            try {
                pooled.close();
            } catch (SQLException error) {
                Errors.LOG.log(Level.DEBUG, "a connection failed on its way back to the pool", error);
            }
        }
    }
}
