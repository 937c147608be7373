package io.betroth.internal.branch;

import betroth.v1.Session.Admit;
import betroth.v1.Session.Request;
import io.betroth.internal.wire.Link;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.concurrent.atomic.AtomicBoolean;

/** What is known of one physical connection, from one transaction to the next. */
final class Site {
    /**
     * A node's word that it can finish what a connection with this identity prepares.
     *
     * @param address where the resource was at the time
     */
    record Admission(String cluster, String resource, Dialect.Identity identity, String address) {}

    final Dialect dialect;
    final AtomicBoolean enlisted = new AtomicBoolean();
    private volatile Admission admission;

    Site(Dialect dialect) {
        this.dialect = dialect;
    }

    Admission admit(Link link, Connection connection, String cluster, String resource) throws SQLException {
        Admission known = admission;
        if (known == null || !known.resource().equals(resource) || !known.cluster().equals(cluster)) {
            Dialect.Identity identity = dialect.identify(connection);
            known = new Admission(cluster, resource, identity, ask(link, resource, identity));
            admission = known;
        }
        return known;
    }

    static String ask(Link link, String resource, Dialect.Identity identity) {
        Admit.Builder admit = Admit.newBuilder().setResource(resource).setDatabase(identity.database())
                .setServer(identity.server()).setRole(identity.role());
        return link.ask(Request.newBuilder().setAdmit(admit)).getAdmitted().getAddress();
    }

    /** Null if it has not been admitted. */
    String resource() {
        Admission known = admission;
        return known == null ? null : known.resource();
    }

    void forget() {
        admission = null;
    }
}
