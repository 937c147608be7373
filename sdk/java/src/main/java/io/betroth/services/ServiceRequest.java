package io.betroth.services;

/**
 * One call of a service.
 *
 * <p>A later release may add components, so use the accessors, and not the constructor or a record pattern.
 *
 * @param caller the name of the token that made it, or "anonymous" where there are no tokens
 * @param requestId empty for a direct call
 */
public record ServiceRequest(byte[] body, String caller, String requestId) {}
