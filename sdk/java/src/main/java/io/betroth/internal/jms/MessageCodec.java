package io.betroth.internal.jms;

import com.google.protobuf.ByteString;
import io.betroth.queues.Delivery;
import io.betroth.queues.QueueMessage;
import jakarta.jms.BytesMessage;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.Queue;
import jakarta.jms.TextMessage;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Enumeration;
import java.util.HashMap;
import java.util.Map;
import java.util.Objects;
import java.util.function.Function;

/** Messages to and from Betroth's form. Properties become headers, so that other languages can read them. */
final class MessageCodec {
    /** No property of the standard's has a hyphen in its name. */
    static final String RESERVED = "jms-";
    private static final String ID = "jms-id";
    private static final String TYPE = "jms-type";
    private static final String BODY = "jms-body";
    /** With a property's name after it, for the type of one that is not a string. */
    private static final String TYPE_OF = "jms-type-of-";
    private static final String DELIVERY_COUNT = "JMSXDeliveryCount";
    private static final Map<String, Function<String, Object>> PARSERS = Map.of(
            "Boolean", Boolean::valueOf, "Byte", Byte::valueOf, "Short", Short::valueOf, "Integer", Integer::valueOf,
            "Long", Long::valueOf, "Float", Float::valueOf, "Double", Double::valueOf);

    private MessageCodec() {}

    static boolean isPropertyType(Class<?> type) {
        return type == String.class
                || type.getPackageName().equals("java.lang") && PARSERS.containsKey(type.getSimpleName());
    }

    static QueueMessage encode(Message message, Duration delay) throws JMSException {
        Map<String, String> headers = new HashMap<>();
        Enumeration<?> names = message.getPropertyNames();
        while (names.hasMoreElements()) {
            String name = (String) names.nextElement();
            Object value = message.getObjectProperty(name);
            if (value != null && !name.equals(DELIVERY_COUNT)) {
                headers.put(name, value.toString());
                if (!(value instanceof String)) {
                    headers.put(TYPE_OF + name, value.getClass().getSimpleName());
                }
            }
        }
        headers.put(ID, message.getJMSMessageID());
        if (message.getJMSType() != null) {
            headers.put(TYPE, message.getJMSType());
        }
        if (message.getJMSReplyTo() != null && !(message.getJMSReplyTo() instanceof Queue)) {
            throw JmsErrors.unsupported("a topic as JMSReplyTo", "name a queue");
        }
        String replyTo = message.getJMSReplyTo() == null ? "" : Destinations.nameOf(message.getJMSReplyTo());
        byte[] body = body(message, headers);
        return new QueueMessage(body, headers, message.getJMSPriority(), delay, replyTo,
                Objects.requireNonNullElse(message.getJMSCorrelationID(), ""));
    }

    private static byte[] body(Message message, Map<String, String> headers) throws JMSException {
        if (message instanceof TextMessage text) {
            if (text.getText() != null) {
                return text.getText().getBytes(StandardCharsets.UTF_8);
            }
            headers.put(BODY, "null");
        } else if (message instanceof BytesMessage bytes) {
            headers.put(BODY, "bytes");
            bytes.reset();
            return Objects.requireNonNullElse(bytes.getBody(byte[].class), new byte[0]);
        } else if (message.isBodyAssignableTo(Void.class)) {
            headers.put(BODY, "none");
        } else {
            throw SessionGaps.noSuchBody("this type of message");
        }
        return new byte[0];
    }

    /** It never fails, whoever wrote the message: one that could not be received would block its queue. */
    static Message decode(Delivery delivery, String queue, JmsSession session) {
        QueueMessage sent = delivery.message();
        Map<String, String> headers = sent.headers();
        JmsMessage message = switch (headers.getOrDefault(BODY, "")) {
            case "none" -> new JmsMessage();
            case "null" -> new JmsTextMessage(null);
            case "bytes" -> new JmsBytesMessage(sent.body());
            default -> ByteString.copyFrom(sent.body()).isValidUtf8()
                    ? new JmsTextMessage(sent.text()) : new JmsBytesMessage(sent.body());
        };
        headers.forEach((name, text) -> {
            if (!name.startsWith(RESERVED)) {
                message.properties.put(name, parse(text, headers.getOrDefault(TYPE_OF + name, "")));
            }
        });
        message.properties.put(DELIVERY_COUNT, delivery.attempts() + 1);
        message.setJMSRedelivered(delivery.attempts() > 0);
        message.setJMSMessageID(headers.getOrDefault(ID, "ID:" + queue + ":" + delivery.id()));
        message.setJMSType(headers.get(TYPE));
        message.setJMSDestination(new Destinations.NamedQueue(queue));
        message.setJMSReplyTo(sent.replyTo().isEmpty() ? null : new Destinations.NamedQueue(sent.replyTo()));
        message.setJMSCorrelationID(sent.correlationId().isEmpty() ? null : sent.correlationId());
        message.setJMSPriority(Math.min(sent.priority(), JmsProducer.HIGHEST_PRIORITY));
        message.setJMSTimestamp(delivery.enqueuedAt().toEpochMilli());
        message.setJMSDeliveryTime(delivery.enqueuedAt().plus(sent.delay()).toEpochMilli());
        message.receivedIn(session);
        return message;
    }

    private static Object parse(String text, String type) {
        try {
            return PARSERS.getOrDefault(type, same -> same).apply(text);
        } catch (NumberFormatException mislabelled) {
            return text;
        }
    }
}
