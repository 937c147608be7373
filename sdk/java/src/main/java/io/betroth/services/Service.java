package io.betroth.services;

import java.time.Duration;
import java.util.concurrent.CompletableFuture;

/** A name that server processes offer. docs/services.md has the rules. */
public interface Service {
    /**
     * Calls it in the thread's transaction, which can only roll back if the call fails. In no
     * transaction, the call has one of its own, and may fail as {@code UNKNOWN}.
     */
    byte[] call(byte[] body);

    /** Calls it in the thread's transaction, whose commit waits for the call, and aborts if it fails. */
    CompletableFuture<byte[]> callAsync(byte[] body);

    /**
     * Queues a request, to run in a transaction of its own. If this thread is in a transaction, it is
     * queued only if that commits. Gives false if the id was known already, so that nothing was queued.
     */
    boolean submit(String requestId, byte[] body);

    /**
     * As {@link #submit(String, byte[])}. Zero means the default for each setting.
     *
     * @param maxAttempts how often to try before the reply is a failure, by default 5
     * @param timeout for each attempt's transaction, by default the node's
     * @param keep how long the reply is kept, and its id stays taken, by default a day
     */
    boolean submit(String requestId, byte[] body, int maxAttempts, Duration timeout, Duration keep);

    /** Reads a queued request's reply, and waits up to {@code wait} while it is pending. */
    ServiceReply reply(String requestId, Duration wait) throws InterruptedException;

    /** Serves its calls, up to {@code workers} at once, until the server is closed. */
    ServiceServer offer(int workers, ServiceHandler handler);

    /** As {@link #offer(int, ServiceHandler)}, for only those requests that satisfy a JSON Schema. */
    ServiceServer offer(int workers, String schema, ServiceHandler handler);
}
