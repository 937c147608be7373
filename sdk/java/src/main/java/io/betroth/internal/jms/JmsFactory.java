package io.betroth.internal.jms;

import io.betroth.internal.jta.Coordinator;
import jakarta.jms.Connection;
import jakarta.jms.ConnectionFactory;
import jakarta.jms.JMSContext;
import jakarta.jms.JMSException;
import jakarta.jms.JMSRuntimeException;

/** Its connections and sessions share the client's stream, so they cost nothing, and need no pool. */
public record JmsFactory(Coordinator coordinator) implements ConnectionFactory {
    @Override
    public Connection createConnection() {
        return new JmsConnection(coordinator);
    }

    @Override
    public Connection createConnection(String user, String password) throws JMSException {
        throw JmsErrors.unsupported("a login for each connection", "give the client a token");
    }

    @Override
    public JMSContext createContext() {
        throw new JMSRuntimeException("Betroth does not support JMSContext; use createConnection", "UNSUPPORTED");
    }

    @Override
    public JMSContext createContext(int mode) {
        return createContext();
    }

    @Override
    public JMSContext createContext(String user, String password) {
        return createContext();
    }

    @Override
    public JMSContext createContext(String user, String password, int mode) {
        return createContext();
    }
}
