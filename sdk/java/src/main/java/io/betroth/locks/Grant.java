package io.betroth.locks;

import java.util.Optional;

/**
 * A lock that a transaction holds until it ends.
 *
 * <p>A later release may add components, so use the accessors, and not the constructor or a record pattern.
 *
 * @param mode covers every mode that the transaction has asked for on this name
 * @param token the fencing token
 * @param value the name's value block, unless it is invalid
 */
public record Grant(Mode mode, long token, Optional<byte[]> value) {}
