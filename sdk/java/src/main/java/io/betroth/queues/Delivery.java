package io.betroth.queues;

import java.time.Instant;

/**
 * A message as a queue gives it out.
 *
 * <p>A later release may add components, so use the accessors, and not the constructor or a record pattern.
 *
 * @param id never used again in its queue
 * @param attempts how many dequeues of it have been aborted
 * @param deadFrom for a dead letter, the queue in which it used up its attempts, and otherwise empty
 */
public record Delivery(long id, QueueMessage message, Instant enqueuedAt, int attempts, String deadFrom) {}
