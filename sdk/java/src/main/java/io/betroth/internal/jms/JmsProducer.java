package io.betroth.internal.jms;

import jakarta.jms.CompletionListener;
import jakarta.jms.DeliveryMode;
import jakarta.jms.Destination;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.MessageProducer;
import java.time.Duration;
import java.util.UUID;

/** Sends to a queue or a topic. Every message is persistent, and has an id and a timestamp. */
final class JmsProducer implements MessageProducer {
    static final int HIGHEST_PRIORITY = 9;

    private final JmsSession session;
    private final Destination destination;
    private int deliveryMode = DeliveryMode.PERSISTENT;
    private int priority = Message.DEFAULT_PRIORITY;
    private long deliveryDelay;
    private boolean disableMessageID;
    private boolean disableMessageTimestamp;
    private volatile boolean closed;

    JmsProducer(JmsSession session, Destination destination) {
        this.session = session;
        this.destination = destination;
    }

    @Override
    public int getDeliveryMode() {
        return deliveryMode;
    }

    @Override
    public void setDeliveryMode(int value) {
        deliveryMode = value;
    }

    @Override
    public int getPriority() {
        return priority;
    }

    @Override
    public void setPriority(int value) {
        priority = value;
    }

    @Override
    public long getDeliveryDelay() {
        return deliveryDelay;
    }

    @Override
    public void setDeliveryDelay(long value) {
        deliveryDelay = value;
    }

    @Override
    public boolean getDisableMessageID() {
        return disableMessageID;
    }

    @Override
    public void setDisableMessageID(boolean value) {
        disableMessageID = value;
    }

    @Override
    public boolean getDisableMessageTimestamp() {
        return disableMessageTimestamp;
    }

    @Override
    public void setDisableMessageTimestamp(boolean value) {
        disableMessageTimestamp = value;
    }

    @Override
    public void setTimeToLive(long timeToLiveMs) throws JMSException {
        if (timeToLiveMs != 0) {
            throw JmsErrors.unsupported("a time to live", "put a deadline in a property, and check it on receipt");
        }
    }

    @Override
    public long getTimeToLive() {
        return 0;
    }

    @Override
    public Destination getDestination() {
        return destination;
    }

    @Override
    public void close() {
        closed = true;
    }

    @Override
    public void send(Message message) throws JMSException {
        send(message, deliveryMode, priority, 0);
    }

    @Override
    public void send(Message message, int mode, int rank, long timeToLiveMs) throws JMSException {
        if (destination == null) {
            throw new UnsupportedOperationException("the producer has no destination; give one with the message");
        }
        deliver(destination, message, mode, rank, timeToLiveMs);
    }

    @Override
    public void send(Destination to, Message message) throws JMSException {
        send(to, message, deliveryMode, priority, 0);
    }

    @Override
    public void send(Destination to, Message message, int mode, int rank, long timeToLiveMs) throws JMSException {
        if (destination != null) {
            throw new UnsupportedOperationException("the producer has a destination already");
        }
        deliver(to, message, mode, rank, timeToLiveMs);
    }

    private void deliver(Destination to, Message message, int mode, int rank, long timeToLiveMs) throws JMSException {
        if (closed) {
            throw JmsErrors.closed("producer");
        }
        setTimeToLive(timeToLiveMs);
        if (rank < 0 || rank > HIGHEST_PRIORITY || deliveryDelay < 0) {
            throw new JMSException("a priority is from 0 to 9, and a delay cannot be negative");
        }
        long now = System.currentTimeMillis();
        message.setJMSDestination(to);
        message.setJMSDeliveryMode(mode);
        message.setJMSPriority(rank);
        message.setJMSExpiration(0);
        message.setJMSTimestamp(now);
        message.setJMSDeliveryTime(now + deliveryDelay);
        message.setJMSMessageID("ID:" + UUID.randomUUID());
        session.send(to, MessageCodec.encode(message, Duration.ofMillis(deliveryDelay)));
    }

    @Override
    public void send(Message message, CompletionListener listener) throws JMSException {
        throw JmsErrors.unsupported("asynchronous sends", "send in a transaction, which makes one write for all");
    }

    @Override
    public void send(Message message, int mode, int rank, long timeToLiveMs, CompletionListener listener)
            throws JMSException {
        send(message, listener);
    }

    @Override
    public void send(Destination to, Message message, CompletionListener listener) throws JMSException {
        send(message, listener);
    }

    @Override
    public void send(Destination to, Message message, int mode, int rank, long timeToLiveMs,
            CompletionListener listener) throws JMSException {
        send(message, listener);
    }
}
