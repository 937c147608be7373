package io.betroth;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotNull;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import io.betroth.BetrothException.Kind;
import io.betroth.queues.Delivery;
import io.betroth.queues.MessageQueue;
import io.betroth.queues.QueueMessage;
import io.betroth.rig.Relay;
import io.betroth.rig.Rig;
import io.betroth.rig.Shared;
import jakarta.jms.BytesMessage;
import jakarta.jms.Connection;
import jakarta.jms.JMSException;
import jakarta.jms.JMSRuntimeException;
import jakarta.jms.Message;
import jakarta.jms.MessageConsumer;
import jakarta.jms.MessageEOFException;
import jakarta.jms.MessageFormatException;
import jakarta.jms.MessageNotWriteableException;
import jakarta.jms.MessageProducer;
import jakarta.jms.Queue;
import jakarta.jms.Session;
import jakarta.jms.TextMessage;
import jakarta.jms.TransactionInProgressException;
import jakarta.transaction.RollbackException;
import java.net.URI;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.FutureTask;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.function.Executable;

/** Queues in Betroth's own terms, and as Jakarta Messaging. */
class QueuesTest extends Shared {
    private static final String NAME = CLUSTER.newQueue();
    private static final MessageQueue QUEUE = BETROTH.queue(NAME);
    private static final long WAIT_MS = Rig.PATIENCE.toMillis();

    private Connection jms;
    private Session session;
    private Queue destination;

    @BeforeEach
    void open() throws JMSException {
        jms = BETROTH.connectionFactory().createConnection();
        jms.start();
        session = jms.createSession();
        destination = session.createQueue(NAME);
    }

    @AfterEach
    void leavesTheQueueEmpty() throws JMSException {
        jms.close();
        Rig.until("the queue is empty", () -> QUEUE.peek(1).isEmpty());
    }

    private static Delivery next() throws InterruptedException {
        return QUEUE.dequeue(Rig.PATIENCE).orElseThrow();
    }

    @Test
    void aMessageMovesIntoTheDatabasesOnlyWithTheCommit() throws Exception {
        QUEUE.enqueue(QueueMessage.of(move).withHeader("colour", "red"));
        MANAGER.begin();
        assertEquals(0, next().attempts());
        QUEUE.enqueue(QueueMessage.of("never"));
        MANAGER.rollback();

        MANAGER.begin();
        Delivery again = next();
        insertInBoth();
        MANAGER.commit();
        assertEquals(List.of(move, Map.of("colour", "red"), 1),
                List.of(again.message().text(), again.message().headers(), again.attempts()));
        assertInBoth(true);
    }

    @Test
    void aFailedEnqueueRulesOutACommit() throws Exception {
        MANAGER.begin();
        insertInBoth();
        assertKind(Kind.NOT_FOUND, () -> BETROTH.queue("nowhere").enqueue(QueueMessage.of(move)));
        assertThrows(RollbackException.class, MANAGER::commit);
        assertInBoth(false);
        assertKind(Kind.REFUSED, () -> QUEUE.enqueue(QueueMessage.of(new byte[5 << 20])));
    }

    @Test
    void batchesComeByPriorityOrByCorrelation() throws Exception {
        QUEUE.enqueue(List.of(QueueMessage.of("low"), QueueMessage.of(new byte[1 << 20]).withCorrelationId("big"),
                QueueMessage.of("high").withPriority(9)));
        assertEquals(1 << 20, QUEUE.correlated("big").dequeue(Rig.PATIENCE).orElseThrow().message().body().length);
        assertEquals(List.of("high", "low"),
                QUEUE.dequeue(5, Rig.PATIENCE).stream().map(delivery -> delivery.message().text()).toList());
        assertEquals(Optional.empty(), QUEUE.dequeue(Duration.ofMillis(20)));
        Thread.currentThread().interrupt();
        assertThrows(InterruptedException.class, () -> QUEUE.dequeue(Rig.PATIENCE));
    }

    @Test
    void anEnqueueWhoseReplyIsLostIsUnknownAndNotRepeated() throws Exception {
        try (Relay relay = new Relay(URI.create("//" + CLUSTER.endpoint(0)).getPort());
                Betroth client = connect(Rig.HOST + ":" + relay.port() + "," + CLUSTER.endpoint(2))) {
            relay.loseAnswer(move);
            assertKind(Kind.UNKNOWN, () -> client.queue(NAME).enqueue(QueueMessage.of(move)));
        }
        assertEquals(move, next().message().text());
    }

    @Test
    void aJmsMessageKeepsItsHeadersAndProperties() throws Exception {
        TextMessage sent = session.createTextMessage("żółw");
        sent.setJMSCorrelationID("it's");
        sent.setJMSReplyTo(destination);
        sent.setJMSType("order");
        sent.setIntProperty("count", 7);
        sent.setStringProperty("digits", "12");
        session.createProducer(destination).send(sent);
        assertEquals("7", QUEUE.peek(1).get(0).message().headers().get("count"));
        assertTrue(session.createBrowser(destination).getEnumeration().hasMoreElements());
        assertNull(session.createConsumer(destination, "JMSCorrelationID = 'other'").receiveNoWait());

        TextMessage got =
                (TextMessage) session.createConsumer(destination, "JMSCorrelationID='it''s'").receive(WAIT_MS);
        assertEquals(List.of("żółw", sent.getJMSMessageID(), destination, "order", 7, 7L, 12, 1, 4),
                List.of(got.getText(), got.getJMSMessageID(), got.getJMSReplyTo(), got.getJMSType(),
                        got.getObjectProperty("count"), got.getLongProperty("count"), got.getIntProperty("digits"),
                        got.getIntProperty("JMSXDeliveryCount"), got.getJMSPriority()));
        assertThrows(MessageFormatException.class, () -> got.getShortProperty("count"));
        assertThrows(MessageNotWriteableException.class, () -> got.setText("other"));
    }

    @Test
    void bytesGoThroughATopicAndOtherLanguagesMessagesAreRead() throws Exception {
        CLUSTER.run("topic", "set", move, NAME);
        BytesMessage sent = session.createBytesMessage();
        sent.writeShort((short) 7);
        session.createProducer(session.createTopic(move)).send(sent);
        MessageConsumer consumer = session.createConsumer(destination);
        BytesMessage got = (BytesMessage) consumer.receive(WAIT_MS);
        assertThrows(MessageEOFException.class, got::readInt);
        assertEquals(7, got.readShort());

        assertEquals(List.of(NAME), BETROTH.publish(move, QueueMessage.of("plain")));
        assertEquals("plain", consumer.receive(WAIT_MS).getBody(String.class));
        QUEUE.enqueue(QueueMessage.of(new byte[] {-1}));
        assertArrayEquals(new byte[] {-1}, consumer.receive(WAIT_MS).getBody(byte[].class));
    }

    @Test
    void aTransactedSessionHasItsOwnTransactionUnlessTheThreadHasOne() throws Exception {
        Session transacted = jms.createSession(Session.SESSION_TRANSACTED);
        MessageProducer producer = transacted.createProducer(destination);
        MessageConsumer consumer = transacted.createConsumer(destination);
        producer.send(transacted.createTextMessage("never"));
        transacted.rollback();
        MANAGER.begin();
        producer.send(transacted.createTextMessage(move));
        assertThrows(TransactionInProgressException.class, transacted::commit);
        MANAGER.commit();

        assertFalse(consumer.receive(WAIT_MS).getJMSRedelivered());
        transacted.rollback();
        Message again = consumer.receive(WAIT_MS);
        assertTrue(again.getJMSRedelivered());
        assertEquals(move, again.getBody(String.class));
        transacted.commit();
    }

    @Test
    void whatIsNotAcknowledgedComesBack() throws Exception {
        QUEUE.enqueue(QueueMessage.of(move));
        try (Session first = jms.createSession(Session.CLIENT_ACKNOWLEDGE)) {
            assertNotNull(first.createConsumer(destination).receive(WAIT_MS));
        }
        MessageConsumer consumer = jms.createSession(Session.CLIENT_ACKNOWLEDGE).createConsumer(destination);
        jms.stop();
        assertNull(consumer.receive(50));
        jms.start();
        consumer.receive(WAIT_MS).acknowledge();

        FutureTask<Message> blocked = new FutureTask<>(consumer::receive);
        Thread receiver = new Thread(blocked);
        receiver.start();
        Rig.until("it waits", () -> receiver.getState() == Thread.State.TIMED_WAITING);
        consumer.close();
        assertNull(Rig.await(blocked));
    }

    @Test
    void whatIsUnsupportedSaysSo() {
        for (Executable call : List.<Executable>of(session::createMapMessage, session::createObjectMessage,
                session::createTemporaryQueue, () -> session.createConsumer(session.createTopic("news")),
                () -> session.createConsumer(destination, "colour = 'red'"),
                () -> session.createConsumer(destination).setMessageListener(message -> { }),
                () -> session.createProducer(destination).setTimeToLive(1))) {
            assertEquals("UNSUPPORTED", assertThrows(JMSException.class, call).getErrorCode());
        }
        assertThrows(JMSRuntimeException.class, BETROTH.connectionFactory()::createContext);
    }
}
