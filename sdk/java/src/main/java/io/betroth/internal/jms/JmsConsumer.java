package io.betroth.internal.jms;

import io.betroth.internal.Deadline;
import io.betroth.internal.queues.RemoteQueue;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.MessageConsumer;
import jakarta.jms.MessageListener;
import java.time.Duration;

/** Takes one message at a time, and fetches none ahead. */
final class JmsConsumer implements MessageConsumer {
    private final JmsSession session;
    private final RemoteQueue from;
    private final String selector;
    private volatile boolean closed;

    JmsConsumer(JmsSession session, RemoteQueue from, String selector) {
        this.session = session;
        this.from = from;
        this.selector = selector;
    }

    @Override
    public String getMessageSelector() {
        return selector;
    }

    @Override
    public MessageListener getMessageListener() {
        return null;
    }

    @Override
    public void setMessageListener(MessageListener listener) throws JMSException {
        if (listener != null) {
            throw SessionGaps.noListeners();
        }
    }

    @Override
    public Message receive() throws JMSException {
        return receive(0);
    }

    @Override
    public Message receive(long timeoutMs) throws JMSException {
        return receiveWithin(timeoutMs == 0 ? Deadline.LONGEST : Duration.ofMillis(Math.max(0, timeoutMs)));
    }

    @Override
    public Message receiveNoWait() throws JMSException {
        return receiveWithin(Duration.ZERO);
    }

    private Message receiveWithin(Duration wait) throws JMSException {
        if (closed) {
            throw JmsErrors.closed("consumer");
        }
        return session.receive(from, Deadline.after(wait), () -> !closed);
    }

    @Override
    public void close() {
        closed = true;
        session.awaitTaking();
    }
}
