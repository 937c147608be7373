package io.betroth.services;

/**
 * How a queued request stands.
 *
 * <p>A later release may add components, so use the accessors, and not the constructor or a record pattern.
 *
 * @param body the reply, once it is done
 * @param reason why its last attempt aborted, once it has failed
 */
public record ServiceReply(State state, byte[] body, String reason) {
    /** Where a request is. */
    public enum State {
        /** It was never submitted, or its reply has expired. */
        UNKNOWN,
        /** It is queued, or running. */
        PENDING,
        /** Its transaction committed. */
        DONE,
        /** Every attempt aborted. */
        FAILED
    }
}
