package io.betroth.services;

/**
 * One call of a service.
 *
 * @param caller the name of the token that made it, or "anonymous" where there are no tokens
 * @param requestId empty for a direct call
 */
public record ServiceRequest(byte[] body, String caller, String requestId) {}
