package io.betroth.internal.jdbc;

import com.zaxxer.hikari.HikariConfig;
import com.zaxxer.hikari.HikariDataSource;
import io.betroth.BetrothDataSource;
import io.betroth.internal.branch.Drivers;
import io.betroth.internal.jta.Coordinator;
import io.betroth.internal.jta.Part;
import java.sql.Connection;
import java.sql.SQLException;
import java.sql.SQLFeatureNotSupportedException;
import java.util.Objects;
import javax.sql.XADataSource;
import javax.transaction.xa.XAResource;

/** Lends HikariCP's connections, one to each transaction. */
public final class Pool extends Unconfigurable implements BetrothDataSource {
    private final Coordinator coordinator;
    private final String resource;
    private final HikariDataSource connections;
    /** Where a transaction keeps its loan. The application may use the pool itself as a key. */
    private final Object key = new Object();

    /** With no {@code driver}, the settings name the database. */
    public Pool(Coordinator coordinator, String resource, HikariConfig settings, XADataSource driver) {
        this.coordinator = coordinator;
        this.resource = Objects.requireNonNull(resource);
        HikariConfig own = new HikariConfig();
        settings.copyStateTo(own);
        if (own.getPoolName() == null) {
            own.setPoolName(resource);
        }
        if (driver != null) {
            own.setDataSource(new XaSource(driver));
        }
        connections = new HikariDataSource(own);
    }

    @Override
    public Connection getConnection() throws SQLException {
        Part part = coordinator.working();
        if (part != null) {
            Loan.checkOpen(part);
            if (part.values().get(key) instanceof Loan shared && shared.share(part)) {
                return Handle.on(shared);
            }
        }
        Loan loan = new Loan(this, connections.getConnection());
        Connection handle = Handle.on(loan);
        try {
            loan.use(null, () -> null);
        } catch (SQLException | RuntimeException error) {
            handle.close();
            throw error;
        }
        return handle;
    }

    @Override
    public Connection getConnection(String user, String password) throws SQLException {
        throw new SQLFeatureNotSupportedException("a pool has one login; set it in the pool's settings");
    }

    Part working() {
        return coordinator.working();
    }

    void enlist(Part part, Loan loan, Connection physical) throws SQLException {
        XAResource xa = physical instanceof XaSource.Backed backed ? backed.xaResource() : null;
        if (xa == null || coordinator.resources().isManager(resource)) {
            part.enlistments().addLent(resource, physical, xa, loan);
        } else {
            part.enlistments().addLent(resource, Drivers.connectionUnder(xa), null, loan);
        }
        part.values().putIfAbsent(key, loan);
    }

    void discard(Connection pooled) {
        connections.evictConnection(pooled);
    }

    /** HikariCP's own, which does not enlist, is there for its metrics. */
    @Override
    public <T> T unwrap(Class<T> type) throws SQLException {
        return type.isInstance(this) ? type.cast(this) : connections.unwrap(type);
    }

    @Override
    public boolean isWrapperFor(Class<?> type) throws SQLException {
        return type.isInstance(this) || connections.isWrapperFor(type);
    }

    @Override
    public void close() {
        connections.close();
    }
}
