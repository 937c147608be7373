package io.betroth.services;

/** The workers that serve a service in this process. They do not keep the JVM alive. */
public interface ServiceServer extends AutoCloseable {
    /** Takes no more calls, and waits for those under way. */
    @Override
    void close();
}
