package io.betroth.internal.jms;

import jakarta.jms.JMSException;
import jakarta.jms.MapMessage;
import jakarta.jms.MessageConsumer;
import jakarta.jms.MessageListener;
import jakarta.jms.ObjectMessage;
import jakarta.jms.Session;
import jakarta.jms.StreamMessage;
import jakarta.jms.TemporaryQueue;
import jakarta.jms.TemporaryTopic;
import jakarta.jms.Topic;
import jakarta.jms.TopicSubscriber;
import java.io.Serializable;

/** What a session does not support, and what to do instead. */
abstract class SessionGaps implements Session {
    static JMSException noSuchBody(String type) {
        return JmsErrors.unsupported(type, "send text or bytes, such as JSON");
    }

    static JMSException noSubscriptions() {
        return JmsErrors.unsupported("subscriptions",
                "add a queue to the topic with `betroth topic set`, and read that");
    }

    static JMSException noListeners() {
        return JmsErrors.unsupported("message listeners", "call receive, as Spring's default listener container does");
    }

    private static JMSException noTemporaries() {
        return JmsErrors.unsupported("temporary destinations", "use a queue, and select replies by JMSCorrelationID");
    }

    @Override
    public MapMessage createMapMessage() throws JMSException {
        throw noSuchBody("MapMessage");
    }

    @Override
    public ObjectMessage createObjectMessage() throws JMSException {
        throw noSuchBody("ObjectMessage");
    }

    @Override
    public ObjectMessage createObjectMessage(Serializable object) throws JMSException {
        throw noSuchBody("ObjectMessage");
    }

    @Override
    public StreamMessage createStreamMessage() throws JMSException {
        throw noSuchBody("StreamMessage");
    }

    @Override
    public void setMessageListener(MessageListener listener) throws JMSException {
        throw noListeners();
    }

    @Override
    public TemporaryQueue createTemporaryQueue() throws JMSException {
        throw noTemporaries();
    }

    @Override
    public TemporaryTopic createTemporaryTopic() throws JMSException {
        throw noTemporaries();
    }

    @Override
    public MessageConsumer createSharedConsumer(Topic topic, String name) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public MessageConsumer createSharedConsumer(Topic topic, String name, String selector) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public TopicSubscriber createDurableSubscriber(Topic topic, String name) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public TopicSubscriber createDurableSubscriber(Topic topic, String name, String selector, boolean noLocal)
            throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public MessageConsumer createDurableConsumer(Topic topic, String name) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public MessageConsumer createDurableConsumer(Topic topic, String name, String selector, boolean noLocal)
            throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public MessageConsumer createSharedDurableConsumer(Topic topic, String name) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public MessageConsumer createSharedDurableConsumer(Topic topic, String name, String selector) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public void unsubscribe(String name) throws JMSException {
        throw noSubscriptions();
    }

    @Override
    public MessageListener getMessageListener() {
        return null;
    }

    @Override
    public void run() {
        throw new UnsupportedOperationException(noListeners().getMessage());
    }
}
