package io.betroth.services;

/** Serves one call, on a thread that is in the caller's transaction. */
@FunctionalInterface
public interface ServiceHandler {
    /** Gives the reply. Whatever it throws aborts the transaction. It must not commit or roll back. */
    byte[] handle(ServiceRequest request) throws Exception;
}
