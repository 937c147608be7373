package io.betroth.internal.jms;

import io.betroth.internal.jta.Coordinator;
import jakarta.jms.Connection;
import jakarta.jms.ConnectionConsumer;
import jakarta.jms.ConnectionMetaData;
import jakarta.jms.Destination;
import jakarta.jms.ExceptionListener;
import jakarta.jms.JMSException;
import jakarta.jms.ServerSessionPool;
import jakarta.jms.Session;
import jakarta.jms.Topic;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;

/** A group of sessions that start, stop and close together. It cannot break: the client finds another node. */
final class JmsConnection implements Connection {
    private final Coordinator coordinator;
    private final Set<JmsSession> sessions = ConcurrentHashMap.newKeySet();
    private volatile boolean started;
    private volatile boolean closed;
    private volatile String clientId;
    private volatile ExceptionListener listener;

    JmsConnection(Coordinator coordinator) {
        this.coordinator = coordinator;
    }

    boolean isStarted() {
        return started;
    }

    void forget(JmsSession session) {
        sessions.remove(session);
    }

    private void checkOpen() throws JMSException {
        if (closed) {
            throw JmsErrors.closed("connection");
        }
    }

    @Override
    public Session createSession(boolean transacted, int mode) throws JMSException {
        return createSession(transacted ? Session.SESSION_TRANSACTED : Math.max(mode, Session.AUTO_ACKNOWLEDGE));
    }

    @Override
    public Session createSession() throws JMSException {
        return createSession(Session.AUTO_ACKNOWLEDGE);
    }

    @Override
    public Session createSession(int mode) throws JMSException {
        checkOpen();
        if (mode < Session.SESSION_TRANSACTED || mode > Session.DUPS_OK_ACKNOWLEDGE) {
            throw JmsErrors.unsupported("session mode " + mode, "use one of the standard's");
        }
        JmsSession session = new JmsSession(coordinator, this, mode);
        sessions.add(session);
        return session;
    }

    @Override
    public String getClientID() {
        return clientId;
    }

    @Override
    public void setClientID(String id) throws JMSException {
        checkOpen();
        clientId = id;
    }

    @Override
    public ConnectionMetaData getMetaData() throws JMSException {
        throw JmsErrors.unsupported("connection metadata", "it implements a part of Jakarta Messaging 3.1");
    }

    @Override
    public ExceptionListener getExceptionListener() {
        return listener;
    }

    @Override
    public void setExceptionListener(ExceptionListener value) {
        listener = value;
    }

    @Override
    public void start() throws JMSException {
        checkOpen();
        started = true;
    }

    @Override
    public void stop() throws JMSException {
        checkOpen();
        started = false;
        sessions.forEach(JmsSession::awaitTaking);
    }

    @Override
    public void close() {
        closed = true;
        sessions.forEach(JmsSession::close);
    }

    @Override
    public ConnectionConsumer createConnectionConsumer(Destination from, String selector, ServerSessionPool pool,
            int max) throws JMSException {
        throw JmsErrors.unsupported("connection consumers", "call receive on a session's consumer");
    }

    @Override
    public ConnectionConsumer createSharedConnectionConsumer(Topic topic, String name, String selector,
            ServerSessionPool pool, int max) throws JMSException {
        return createConnectionConsumer(topic, selector, pool, max);
    }

    @Override
    public ConnectionConsumer createDurableConnectionConsumer(Topic topic, String name, String selector,
            ServerSessionPool pool, int max) throws JMSException {
        return createConnectionConsumer(topic, selector, pool, max);
    }

    @Override
    public ConnectionConsumer createSharedDurableConnectionConsumer(Topic topic, String name, String selector,
            ServerSessionPool pool, int max) throws JMSException {
        return createConnectionConsumer(topic, selector, pool, max);
    }
}
