package io.betroth.bench;

import jakarta.transaction.TransactionManager;
import java.util.concurrent.Callable;
import javax.transaction.xa.XAResource;

/** All that differs between the coordinators: how each starts, and is told of a resource manager. */
interface Coordinator {
    TransactionManager manager() throws Exception;

    /** Called before {@link #manager}. {@code open} gives a connection to recover through. */
    void register(String name, Callable<XAResource> open) throws Exception;
}
