package io.betroth.queues;

import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.Objects;

/**
 * A message as its sender gives it. docs/queues.md has the limits.
 *
 * <p>A later release may add components, so use {@link #of(byte[])}, the {@code with} methods and the accessors, and
 * not the constructor or a record pattern.
 *
 * @param body up to 1 MiB
 * @param priority 0 to 255, and the highest goes first
 * @param delay how long after the enqueue it becomes ready
 * @param replyTo where the sender wants an answer, or empty
 * @param correlationId what a consumer can select it by, or empty
 */
public record QueueMessage(byte[] body, Map<String, String> headers, int priority, Duration delay, String replyTo,
        String correlationId) {
    /** Checks what the wire cannot carry. The node checks the rest. */
    public QueueMessage {
        Objects.requireNonNull(body);
        Objects.requireNonNull(replyTo);
        Objects.requireNonNull(correlationId);
        headers = Map.copyOf(headers);
        if (priority < 0 || delay.isNegative()) {
            throw new IllegalArgumentException("neither a priority nor a delay can be negative");
        }
    }

    /** One with just this body. */
    public static QueueMessage of(byte[] body) {
        return new QueueMessage(body, Map.of(), 0, Duration.ZERO, "", "");
    }

    /** One with just this text, in UTF-8. */
    public static QueueMessage of(String text) {
        return of(text.getBytes(StandardCharsets.UTF_8));
    }

    /** The body, read as UTF-8. */
    public String text() {
        return new String(body, StandardCharsets.UTF_8);
    }

    /** A copy with one more header. */
    public QueueMessage withHeader(String name, String value) {
        Map<String, String> more = new HashMap<>(headers);
        more.put(name, value);
        return new QueueMessage(body, more, priority, delay, replyTo, correlationId);
    }

    /** A copy with that priority. */
    public QueueMessage withPriority(int value) {
        return new QueueMessage(body, headers, value, delay, replyTo, correlationId);
    }

    /** A copy with that delay. */
    public QueueMessage withDelay(Duration value) {
        return new QueueMessage(body, headers, priority, value, replyTo, correlationId);
    }

    /** A copy that asks for an answer there. */
    public QueueMessage withReplyTo(String value) {
        return new QueueMessage(body, headers, priority, delay, value, correlationId);
    }

    /** A copy with that correlation id. */
    public QueueMessage withCorrelationId(String value) {
        return new QueueMessage(body, headers, priority, delay, replyTo, value);
    }
}
