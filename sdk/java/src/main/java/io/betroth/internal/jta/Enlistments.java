package io.betroth.internal.jta;

import io.betroth.BetrothException;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import io.betroth.internal.branch.Branch;
import io.betroth.internal.branch.Custodian;
import io.betroth.internal.branch.Drivers;
import io.betroth.internal.branch.Resources;
import io.betroth.internal.branch.SqlBranch;
import io.betroth.internal.branch.XaBranch;
import jakarta.transaction.RollbackException;
import jakarta.transaction.SystemException;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.locks.ReentrantLock;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/** A transaction's branches while it takes work. */
public final class Enlistments {
    private static final int MAX_BRANCHES = 256;

    private final Part part;
    private final Resources resources;
    private final String tid;
    private final Deadline deadline;
    /** Held across each change, and so across calls to a resource. */
    private final ReentrantLock changing = new ReentrantLock();
    private final List<Branch> branches = new ArrayList<>();
    private int nextNumber;
    private volatile boolean lentReadOnly;

    /** A connection that must not be enlisted by hand. */
    public interface SelfEnlisting {}

    private interface Change {
        void make() throws SQLException, XAException;
    }

    Enlistments(Part part, Resources resources, String tid, Deadline deadline) {
        this.part = part;
        this.resources = resources;
        this.tid = tid;
        this.deadline = deadline;
    }

    /** For a transaction that takes no more work. It waits for a change under way. */
    List<Branch> branches() {
        changing.lock();
        try {
            return List.copyOf(branches);
        } finally {
            changing.unlock();
        }
    }

    void lendReadOnly() {
        lentReadOnly = true;
    }

    /** For a pool. With no {@code xa}, the connection is to PostgreSQL or MariaDB. */
    public void addLent(String name, Connection connection, XAResource xa, Custodian custodian) throws SQLException {
        changeSql(xa == null ? () -> add(name, connection, custodian, lentReadOnly) : () -> add(name, xa, custodian));
    }

    void addOwn(String name, Connection connection, boolean readOnly) throws SQLException {
        if (connection instanceof SelfEnlisting) {
            throw new SQLException("a connection of a BetrothDataSource enlists by itself");
        }
        changeSql(() -> add(name, connection, SqlBranch.unguarded(connection), readOnly));
    }

    void addOwn(String name, XAResource resource) throws RollbackException, SystemException {
        try {
            change(() -> add(name, resource, null));
        } catch (SQLException | XAException | BetrothException error) {
            if (error instanceof BetrothException refusal && refusal.kind() == BetrothException.Kind.ABORTED) {
                throw Errors.caused(new RollbackException(refusal.getMessage()), refusal);
            }
            throw Errors.caused(new SystemException("the resource did not enlist: " + error), error);
        }
    }

    boolean delist(XAResource resource, int flag) throws SystemException {
        AtomicBoolean delisted = new AtomicBoolean();
        try {
            change(() -> {
                XaBranch branch = branchOf(resource);
                delisted.set(branch == null ? isBypassed(resource) : branch.delist(resource, flag));
            });
            return delisted.get();
        } catch (SQLException | XAException | BetrothException error) {
            // That the branch can only roll back is an answer, and has doomed the transaction.
            if (error instanceof XAException xa && xa.errorCode >= XAException.XA_RBBASE) {
                return true;
            }
            throw Errors.caused(new SystemException("the resource did not delist: " + error), error);
        }
    }

    private void changeSql(Change change) throws SQLException {
        try {
            change(change);
        } catch (BetrothException refusal) {
            throw new SQLException(refusal.getMessage(), "25000", refusal);
        } catch (XAException error) {
            throw new SQLException("the branch did not begin (XA error " + error.errorCode + ")", "25000", error);
        }
    }

    /** A refusal leaves the transaction as it was. A resource that fails may have half begun, which dooms it. */
    private void change(Change change) throws SQLException, XAException {
        changing.lock();
        try {
            part.checkOpen();
            change.make();
        } catch (BetrothException refusal) {
            throw refusal;
        } catch (Exception | Error error) {
            part.doom("a resource failed to enlist or delist: " + error, error);
            throw error;
        } finally {
            changing.unlock();
        }
    }

    private String nextXid() {
        if (nextNumber >= MAX_BRANCHES) {
            throw Errors.refused("a transaction may have " + MAX_BRANCHES + " branches");
        }
        return Ids.xid(tid, nextNumber++);
    }

    private void add(String name, Connection connection, Custodian custodian, boolean readOnly) throws SQLException {
        if (branches.stream()
                .noneMatch(known -> known instanceof SqlBranch sql && sql.isOn(connection, name, readOnly))) {
            branches.add(resources.begin(nextXid(), name, connection, custodian, readOnly, deadline));
        }
    }

    /** The name and the custodian may be null. */
    private void add(String name, XAResource resource, Custodian custodian) throws SQLException, XAException {
        if (isBypassed(resource)) {
            return;
        }
        XaBranch joined = branchOf(resource);
        // A pool's connection has a branch of its own, which tells it when it is free.
        if (joined == null && custodian == null && Drivers.connectionUnder(resource) == null) {
            for (Branch branch : branches) {
                if (joined == null && branch instanceof XaBranch xa && xa.isSameResourceManager(resource)) {
                    joined = xa;
                }
            }
        }
        if (joined != null) {
            joined.join(resource);
            return;
        }
        branches.add(resources.begin(nextXid(), name, resource, custodian, deadline));
    }

    /** Whether it is PostgreSQL's or MariaDB's own, and the connection under it has a branch. */
    private boolean isBypassed(XAResource resource) {
        Connection connection = Drivers.connectionUnder(resource);
        return branches.stream().anyMatch(known -> known instanceof SqlBranch sql && sql.isOn(connection));
    }

    private XaBranch branchOf(XAResource resource) {
        for (Branch branch : branches) {
            if (branch instanceof XaBranch xa && xa.has(resource)) {
                return xa;
            }
        }
        return null;
    }
}
