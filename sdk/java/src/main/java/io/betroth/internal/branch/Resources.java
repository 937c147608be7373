package io.betroth.internal.branch;

import io.betroth.BetrothException;
import io.betroth.XaConnector;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import io.betroth.internal.wire.Link;
import io.betroth.internal.wire.Nodes;
import java.lang.System.Logger.Level;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.Collections;
import java.util.Map;
import java.util.Set;
import java.util.WeakHashMap;
import java.util.concurrent.ConcurrentHashMap;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/** The resources that a client knows by name, and how a branch begins in each kind. */
public final class Resources implements AutoCloseable {
    private static final Custodian NOBODY = new Custodian() {
        @Override
        public void seize() {}

        @Override
        public void revoke() {}

        @Override
        public void release(boolean reusable) {}
    };

    private final Nodes nodes;
    private final Link link;
    private final Map<Connection, Site> sites = Collections.synchronizedMap(new WeakHashMap<>());
    /** By each database's identity. */
    private final Map<String, String> databases = new ConcurrentHashMap<>();
    private final Map<String, Recovery> managers = new ConcurrentHashMap<>();
    /** The name that each resource was found to have, which spares asking it again. */
    private final Map<XAResource, Recovery> recognized = Collections.synchronizedMap(new WeakHashMap<>());
    private final Set<Class<?>> warnedOf = ConcurrentHashMap.newKeySet();
    private Recovery unregistered;
    private boolean closed;

    public Resources(Nodes nodes, Link link) {
        this.nodes = nodes;
        this.link = link;
    }

    public synchronized void register(String name, XaConnector connector) {
        if (closed) {
            throw Errors.closed();
        }
        if (managers.containsKey(name)) {
            throw Errors.refused("\"" + name + "\" is registered already");
        }
        XaConnector.Opened opened = null;
        try {
            opened = connector.open();
            Connection connection = Drivers.connectionUnder(opened.resource());
            if (connection != null) {
                Dialect.Identity identity = site(connection).dialect.identify(connection);
                Site.ask(link, name, identity);
                databases.put(identity.database(), name);
            } else {
                managers.put(name, new Recovery(nodes, name, connector, opened));
                recognized.clear();
                opened = null;
            }
        } catch (BetrothException refusal) {
            throw refusal;
        } catch (Exception error) {
            throw new BetrothException(BetrothException.Kind.UNAVAILABLE, "cannot reach " + name + ": " + error, error);
        } finally {
            Recovery.close(opened);
        }
    }

    /** Whether the name is of a resource that this process recovers, and not of a database of the cluster's. */
    public boolean isManager(String name) {
        return managers.containsKey(name);
    }

    private Site site(Connection connection) throws SQLException {
        Connection physical = connection.unwrap(Connection.class);
        Site site = sites.get(physical);
        if (site != null) {
            return site;
        }
        Dialect dialect = Dialect.of(connection);
        if (dialect == null) {
            throw Errors.refused("the connection is not to PostgreSQL or MariaDB; give Betroth its XADataSource");
        }
        return sites.computeIfAbsent(physical, unknown -> new Site(dialect));
    }

    public SqlBranch begin(String xid, String name, Connection connection, Custodian custodian, boolean readOnly,
            Deadline deadline) throws SQLException {
        SqlBranch branch = new SqlBranch(xid, name, custodian, connection, site(connection), readOnly);
        branch.begin(link, deadline);
        return branch;
    }

    /** The name and the custodian may be null. */
    public Branch begin(String xid, String name, XAResource resource, Custodian custodian, Deadline deadline)
            throws SQLException, XAException {
        Connection connection = Drivers.connectionUnder(resource);
        if (connection == null) {
            return new XaBranch(xid, recoveryOf(name, resource), custodian == null ? NOBODY : custodian, resource);
        }
        Site site = site(connection);
        String database = name != null ? name : nameOf(site, connection);
        // Before the driver begins anything, so that a refusal leaves the connection as it was.
        site.admit(link, connection, Ids.cluster(xid), database);
        Custodian driver = Drivers.occupy(resource, connection);
        try {
            return begin(xid, database, connection, driver, false, deadline);
        } catch (SQLException | RuntimeException error) {
            driver.release(false);
            throw error;
        }
    }

    private String nameOf(Site site, Connection connection) throws SQLException {
        String name = site.resource();
        name = name != null ? name : databases.get(site.dialect.identify(connection).database());
        if (name == null) {
            throw Errors.refused("the XAResource is of a database that has no name here; first call "
                    + "Betroth.register with its XADataSource and the name that `betroth resource add` gave it");
        }
        return name;
    }

    private Recovery recoveryOf(String name, XAResource resource) {
        if (name != null) {
            Recovery named = managers.get(name);
            if (named == null) {
                throw Errors.refused("no resource manager is registered as \"" + name + "\"; call Betroth.register");
            }
            return named;
        }
        Recovery known = recognized.get(resource);
        if (known != null) {
            return known;
        }
        for (Recovery manager : managers.values()) {
            if (manager.owns(resource)) {
                recognized.put(resource, manager);
                return manager;
            }
        }
        if (warnedOf.add(resource.getClass())) {
            Errors.LOG.log(Level.WARNING, "a {0} has enlisted that matches no registered resource, so nobody can "
                    + "finish its branches if this process dies; call Betroth.register", resource.getClass().getName());
        }
        return unregistered();
    }

    private synchronized Recovery unregistered() {
        if (closed) {
            throw Errors.closed();
        }
        if (unregistered == null) {
            unregistered = new Recovery(nodes, Recovery.UNREGISTERED, null, null);
        }
        return unregistered;
    }

    @Override
    public synchronized void close() {
        closed = true;
        managers.values().forEach(Recovery::close);
        if (unregistered != null) {
            unregistered.close();
        }
    }
}
