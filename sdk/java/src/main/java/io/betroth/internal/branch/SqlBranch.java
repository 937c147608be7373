package io.betroth.internal.branch;

import betroth.v1.Session.PreparedBranch;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import io.betroth.internal.wire.Link;
import java.lang.System.Logger.Level;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.OptionalLong;

/** A branch on a PostgreSQL or MariaDB connection, which the cluster can finish by itself. */
public final class SqlBranch extends Branch {
    private final Connection connection;
    private final Site site;
    private final boolean readOnly;
    private Site.Admission admission;
    private OptionalLong localId = OptionalLong.empty();
    private boolean autoCommit;
    private int networkTimeoutMs;
    private boolean started;

    SqlBranch(String xid, String resource, Custodian custodian, Connection connection, Site site, boolean readOnly) {
        super(xid, resource, custodian);
        this.connection = connection;
        this.site = site;
        this.readOnly = readOnly;
    }

    /** For a connection that the application keeps itself. Only closing it keeps the application off it. */
    public static Custodian unguarded(Connection connection) {
        return new Custodian() {
            @Override
            public void seize() {}

            @Override
            public void revoke() {
                abort(connection);
            }

            @Override
            public void release(boolean reusable) {}
        };
    }

    /** Closes a connection, whatever it is doing. The server rolls back what is not prepared. */
    public static void abort(Connection connection) {
        try {
            connection.abort(Runnable::run);
        } catch (SQLException | RuntimeException error) {
            Errors.LOG.log(Level.DEBUG, "a connection did not close cleanly", error);
        }
    }

    /** After a failure no branch is open, and the custodian has not been called. */
    void begin(Link link, Deadline deadline) throws SQLException {
        autoCommit = connection.getAutoCommit();
        networkTimeoutMs = connection.getNetworkTimeout();
        if (!site.enlisted.compareAndSet(false, true)) {
            throw Errors.refused("the connection is enlisted already; end that transaction first, or use another");
        }
        boolean begun = false;
        try {
            bound(deadline);
            admission = site.admit(link, connection, Ids.cluster(xid), resource);
            if (!autoCommit && site.dialect.wouldTakeOverChanges(connection)) {
                throw Errors.refused("the connection has uncommitted changes; commit or roll back first");
            }
            // No database sees a deadlock that spans two.
            long ownMs = admission.identity().lockTimeoutMs();
            long leftMs = deadline.millisLeft();
            started = true;
            site.dialect.begin(connection, xid, readOnly, ownMs == 0 || leftMs < ownMs ? leftMs : 0);
            connection.setNetworkTimeout(Runnable::run, networkTimeoutMs);
            begun = true;
        } finally {
            if (!begun) {
                restore(!started);
            }
        }
    }

    public boolean isOn(Connection other) {
        return connection == other;
    }

    /** Whether it is the branch that enlisting these would begin. */
    public boolean isOn(Connection other, String name, boolean onlyReads) {
        return connection == other && resource.equals(name) && readOnly == onlyReads;
    }

    private void bound(Deadline limit) throws SQLException {
        connection.setNetworkTimeout(Runnable::run, (int) Math.min(limit.millisLeft(), Integer.MAX_VALUE));
    }

    /** Nothing has been sent yet, so a connection that is closed has rolled back. */
    private Connection open(Deadline limit) throws Failure {
        try {
            if (!connection.isClosed()) {
                bound(limit);
                return connection;
            }
        } catch (SQLException error) {
            abort(connection);
        }
        throw Failure.rolledBack("its connection is closed", null);
    }

    @Override
    void askVote(Deadline limit) throws Failure {
        if (readOnly) {
            site.dialect.confirmReadOnly(open(limit), xid);
            progress = Progress.OPEN;
        } else {
            localId = site.dialect.prepare(open(limit), xid, admission.identity());
            progress = Progress.PREPARED;
        }
    }

    @Override
    void commitUnprepared(Deadline limit) throws Failure {
        site.dialect.commit(open(limit), xid);
    }

    @Override
    void rollBackUnprepared(Deadline limit) throws Failure {
        if (progress == Progress.VOTING) {
            // Its PREPARE may yet arrive, and is a sweep's to find.
            abort(connection);
        }
        site.dialect.rollBack(open(limit), xid);
    }

    @Override
    void finishPrepared(boolean commit, Deadline limit) throws Failure {
        try {
            bound(limit);
            connection.setAutoCommit(true);
        } catch (SQLException error) {
            throw Failure.lost(error);
        }
        site.dialect.finish(connection, xid, commit, localId);
    }

    @Override
    public void release() {
        custodian.release(restore(progress == Progress.OVER || progress == Progress.PREPARED));
    }

    /** Going back to auto-commit would commit an open transaction, so a connection in any doubt is closed. */
    private boolean restore(boolean idle) {
        try {
            if (idle && !connection.isClosed()) {
                connection.setAutoCommit(autoCommit);
                connection.setNetworkTimeout(Runnable::run, networkTimeoutMs);
                return true;
            }
        } catch (SQLException | RuntimeException error) {
            Errors.LOG.log(Level.DEBUG, "a connection failed after its branch", error);
        } finally {
            site.enlisted.set(false);
        }
        abort(connection);
        return false;
    }

    @Override
    public boolean isReadOnly() {
        return readOnly;
    }

    @Override
    public boolean hasPreparedWrites() {
        return localId.isPresent();
    }

    @Override
    public boolean isThreadFree() {
        return true;
    }

    @Override
    public PreparedBranch.Builder listing() {
        PreparedBranch.Builder listing = super.listing();
        localId.ifPresent(listing::setLocalId);
        return listing.setDatabase(admission.identity().database()).setAddress(admission.address());
    }

    @Override
    public void doubtAdmission() {
        site.forget();
    }
}
