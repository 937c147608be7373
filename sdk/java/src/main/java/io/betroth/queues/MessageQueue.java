package io.betroth.queues;

import java.time.Duration;
import java.util.List;
import java.util.Optional;

/**
 * A queue. Each enqueue and dequeue is part of the calling thread's transaction, which can only roll
 * back if the call fails. In no transaction it commits by itself, and may fail as {@code UNKNOWN}.
 */
public interface MessageQueue {
    /** Gives the message's id. */
    long enqueue(QueueMessage message);

    /** Enqueues all or none, up to 1,000, and gives their ids. */
    List<Long> enqueue(List<QueueMessage> messages);

    /** Takes the next message, or none if none is ready within {@code wait}, which may be zero. */
    Optional<Delivery> dequeue(Duration wait) throws InterruptedException;

    /** Waits for the first message, and takes up to {@code max}. */
    List<Delivery> dequeue(int max, Duration wait) throws InterruptedException;

    /** Waits until a dequeue might find a message. It takes nothing, so it needs no transaction to stay open. */
    boolean watch(Duration wait) throws InterruptedException;

    /** Reads up to {@code max} messages without taking them, the ready ones first. */
    List<Delivery> peek(int max);

    /** The same queue, whose dequeues, watches and peeks see only the messages with that correlation id. */
    MessageQueue correlated(String correlationId);
}
