package io.betroth;

import javax.transaction.xa.XAResource;

/** Opens a connection to a resource manager, for Betroth to finish the branches that others left. */
@FunctionalInterface
public interface XaConnector {
    /** Called at the registration, and again after the last connection has failed. */
    Opened open() throws Exception;

    /**
     * An open connection.
     *
     * @param resource lists and finishes prepared branches
     * @param connection is closed when Betroth has no more use for it
     */
    record Opened(XAResource resource, AutoCloseable connection) {}
}
