package io.betroth.internal.jms;

import io.betroth.BetrothException;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.jta.Coordinator;
import io.betroth.internal.jta.Part;
import io.betroth.internal.queues.RemoteQueue;
import io.betroth.queues.Delivery;
import io.betroth.queues.QueueMessage;
import jakarta.jms.BytesMessage;
import jakarta.jms.Destination;
import jakarta.jms.InvalidSelectorException;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.MessageConsumer;
import jakarta.jms.MessageProducer;
import jakarta.jms.Queue;
import jakarta.jms.QueueBrowser;
import jakarta.jms.TextMessage;
import jakarta.jms.Topic;
import jakarta.jms.TransactionInProgressException;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.locks.ReentrantLock;
import java.util.function.BooleanSupplier;
import java.util.function.Supplier;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * Works in the thread's transaction if there is one, whatever its mode, as in an application server.
 * Otherwise it holds what it has received, and if it is transacted what it has sent, in one of its own.
 */
final class JmsSession extends SessionGaps {
    private static final Pattern SELECTOR = Pattern.compile("\\s*JMSCorrelationID\\s*=\\s*'((?:[^']++|'')++)'\\s*");
    private static final Duration STOPPED_POLL = Duration.ofMillis(20);

    private final Coordinator coordinator;
    private final JmsConnection connection;
    private final int mode;
    /** Held while messages change hands, since any thread may close the session. */
    private final ReentrantLock working = new ReentrantLock();
    private Part local;
    private volatile boolean closed;

    JmsSession(Coordinator coordinator, JmsConnection connection, int mode) {
        this.coordinator = coordinator;
        this.connection = connection;
        this.mode = mode;
    }

    void checkOpen() throws JMSException {
        if (closed) {
            throw JmsErrors.closed("session");
        }
    }

    private <T> T locked(Supplier<T> work) throws JMSException {
        working.lock();
        try {
            checkOpen();
            return work.get();
        } catch (BetrothException failure) {
            throw JmsErrors.of(failure);
        } finally {
            working.unlock();
        }
    }

    void awaitTaking() {
        working.lock();
        working.unlock();
    }

    void send(Destination to, QueueMessage message) throws JMSException {
        RemoteQueue target = new RemoteQueue(coordinator, Destinations.nameOf(to), "");
        locked(() -> {
            Part part = coordinator.working();
            if (part == null && mode == SESSION_TRANSACTED) {
                local = local == null ? coordinator.beginApart() : local;
                part = local;
            }
            return to instanceof Queue ? target.enqueue(part, List.of(message)) : target.publish(part, message);
        });
    }

    /** Gives null at the limit, or once the consumer or the session is closed. */
    Message receive(RemoteQueue from, Deadline limit, BooleanSupplier consumerOpen) throws JMSException {
        checkOpen();
        BooleanSupplier wanted = () -> !closed && consumerOpen.getAsBoolean();
        try {
            do {
                if (!connection.isStarted()) {
                    Thread.sleep(STOPPED_POLL.toMillis());
                } else if (from.watch(coordinator.working(), limit, wanted)) {
                    // After the watch, so that an idle consumer's transaction never reaches a node.
                    Delivery delivery = take(from, wanted);
                    if (delivery != null) {
                        return MessageCodec.decode(delivery, from.name(), this);
                    }
                }
            } while (wanted.getAsBoolean() && !limit.hasPassed());
            return null;
        } catch (InterruptedException interrupt) {
            Thread.currentThread().interrupt();
            throw Errors.caused(new JMSException("the receive was interrupted"), interrupt);
        } catch (BetrothException failure) {
            throw JmsErrors.of(failure);
        }
    }

    private Delivery take(RemoteQueue from, BooleanSupplier wanted) {
        working.lock();
        try {
            if (!wanted.getAsBoolean() || !connection.isStarted()) {
                return null;
            }
            Part part = coordinator.working() != null ? coordinator.working() : local;
            return part == null ? takeFirst(from) : from.take(part, 1).stream().findFirst().orElse(null);
        } finally {
            working.unlock();
        }
    }

    /** Even an automatic acknowledgement has a transaction, so that a lost reply loses no message. */
    private Delivery takeFirst(RemoteQueue from) {
        Part own = coordinator.beginApart();
        List<Delivery> taken = List.of();
        try {
            taken = from.take(own, 1);
        } finally {
            if (taken.isEmpty()) {
                own.overtake("it took no message");
            }
        }
        if (taken.isEmpty()) {
            return null;
        }
        if (mode == SESSION_TRANSACTED || mode == CLIENT_ACKNOWLEDGE) {
            local = own;
            return taken.get(0);
        }
        try {
            Coordinator.commitApart(own);
        } catch (BetrothException failure) {
            // If the outcome is unknown, a duplicate is better than a loss.
            if (failure.kind() == BetrothException.Kind.ABORTED) {
                return null;
            }
        }
        return taken.get(0);
    }

    private Part endLocal(boolean commit) {
        Part ending = local;
        local = null;
        if (ending != null && commit) {
            Coordinator.commitApart(ending);
        } else if (ending != null) {
            ending.overtake("its session rolled it back");
        }
        return ending;
    }

    void acknowledge() throws JMSException {
        if (mode == CLIENT_ACKNOWLEDGE) {
            locked(() -> endLocal(true));
        }
    }

    private void demarcate(boolean commit) throws JMSException {
        if (coordinator.working() != null && locked(() -> local) == null) {
            throw new TransactionInProgressException("the session works in the thread's transaction; end that instead");
        }
        if (mode != SESSION_TRANSACTED) {
            throw new jakarta.jms.IllegalStateException("the session is not transacted");
        }
        locked(() -> endLocal(commit));
    }

    @Override
    public void commit() throws JMSException {
        demarcate(true);
    }

    @Override
    public void rollback() throws JMSException {
        demarcate(false);
    }

    @Override
    public void recover() throws JMSException {
        if (mode == SESSION_TRANSACTED) {
            throw new jakarta.jms.IllegalStateException("the session is transacted; roll it back instead");
        }
        locked(() -> endLocal(false));
    }

    @Override
    public void close() {
        closed = true;
        connection.forget(this);
        working.lock();
        try {
            endLocal(false);
        } finally {
            working.unlock();
        }
    }

    @Override
    public boolean getTransacted() {
        return mode == SESSION_TRANSACTED;
    }

    @Override
    public int getAcknowledgeMode() {
        return mode;
    }

    @Override
    public Message createMessage() {
        return new JmsMessage();
    }

    @Override
    public BytesMessage createBytesMessage() {
        return new JmsBytesMessage();
    }

    @Override
    public TextMessage createTextMessage() {
        return new JmsTextMessage(null);
    }

    @Override
    public TextMessage createTextMessage(String text) {
        return new JmsTextMessage(text);
    }

    @Override
    public Queue createQueue(String name) {
        return new Destinations.NamedQueue(name);
    }

    @Override
    public Topic createTopic(String name) {
        return new Destinations.NamedTopic(name);
    }

    @Override
    public MessageProducer createProducer(Destination to) throws JMSException {
        checkOpen();
        return new JmsProducer(this, to);
    }

    @Override
    public MessageConsumer createConsumer(Destination from) throws JMSException {
        return createConsumer(from, null);
    }

    @Override
    public MessageConsumer createConsumer(Destination from, String selector, boolean noLocal) throws JMSException {
        return createConsumer(from, selector);
    }

    @Override
    public MessageConsumer createConsumer(Destination from, String selector) throws JMSException {
        return new JmsConsumer(this, select(from, selector), selector);
    }

    @Override
    public QueueBrowser createBrowser(Queue queue) throws JMSException {
        return createBrowser(queue, null);
    }

    @Override
    public QueueBrowser createBrowser(Queue queue, String selector) throws JMSException {
        return new JmsBrowser(select(queue, selector), queue, selector);
    }

    private RemoteQueue select(Destination from, String selector) throws JMSException {
        checkOpen();
        RemoteQueue queue = new RemoteQueue(coordinator, Destinations.nameOf(from), "");
        if (!(from instanceof Queue)) {
            throw noSubscriptions();
        }
        if (selector == null || selector.isBlank()) {
            return queue;
        }
        Matcher match = SELECTOR.matcher(selector);
        if (!match.matches()) {
            throw new InvalidSelectorException("Betroth supports only the selector JMSCorrelationID = '...'",
                    "UNSUPPORTED");
        }
        return queue.correlated(match.group(1).replace("''", "'"));
    }
}
