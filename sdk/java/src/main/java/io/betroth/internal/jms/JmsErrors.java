package io.betroth.internal.jms;

import io.betroth.BetrothException;
import io.betroth.internal.Errors;
import jakarta.jms.InvalidDestinationException;
import jakarta.jms.JMSException;
import jakarta.jms.JMSSecurityException;
import jakarta.jms.ResourceAllocationException;
import jakarta.jms.TransactionRolledBackException;

/** Betroth's failures as Jakarta Messaging's. The error code is the kind, or {@code UNSUPPORTED}. */
final class JmsErrors {
    private JmsErrors() {}

    static JMSException of(BetrothException failure) {
        String message = failure.getMessage();
        String code = failure.kind().name();
        JMSException error = switch (failure.kind()) {
            case NOT_FOUND -> new InvalidDestinationException(message, code);
            case FULL -> new ResourceAllocationException(message, code);
            case DENIED -> new JMSSecurityException(message, code);
            case ABORTED -> new TransactionRolledBackException(message, code);
            default -> new JMSException(message, code);
        };
        error.setLinkedException(failure);
        return Errors.caused(error, failure);
    }

    static JMSException unsupported(String what, String advice) {
        return new JMSException("Betroth does not support " + what + "; " + advice, "UNSUPPORTED");
    }

    static JMSException closed(String what) {
        return new jakarta.jms.IllegalStateException("the " + what + " is closed");
    }
}
