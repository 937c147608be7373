package io.betroth.internal.jms;

import io.betroth.BetrothException;
import io.betroth.internal.queues.RemoteQueue;
import io.betroth.queues.Delivery;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.Queue;
import jakarta.jms.QueueBrowser;
import java.util.Enumeration;
import java.util.Iterator;

/** Reads a queue's ready messages without taking them. */
record JmsBrowser(RemoteQueue from, Queue getQueue, String getMessageSelector) implements QueueBrowser {
    @Override
    public Enumeration<Message> getEnumeration() throws JMSException {
        Iterator<Delivery> ready;
        try {
            ready = from.ready().iterator();
        } catch (BetrothException failure) {
            throw JmsErrors.of(failure);
        }
        return new Enumeration<>() {
            @Override
            public boolean hasMoreElements() {
                return ready.hasNext();
            }

            @Override
            public Message nextElement() {
                return MessageCodec.decode(ready.next(), from.name(), null);
            }
        };
    }

    @Override
    public void close() {}
}
