package io.betroth.internal.queues;

import betroth.v1.QueuesOuterClass.QueueAnswer;
import betroth.v1.QueuesOuterClass.QueueCall;
import betroth.v1.QueuesOuterClass.QueueDelivery;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import com.google.protobuf.ByteString;
import io.betroth.BetrothException;
import io.betroth.BetrothException.Kind;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.jta.Coordinator;
import io.betroth.internal.jta.Part;
import io.betroth.queues.Delivery;
import io.betroth.queues.MessageQueue;
import io.betroth.queues.QueueMessage;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Objects;
import java.util.Optional;
import java.util.concurrent.TimeUnit;
import java.util.function.BooleanSupplier;
import java.util.function.Supplier;
import java.util.stream.Stream;

/** The calls of a queue or a topic. Those that take a transaction work in none if it is null. */
public record RemoteQueue(Coordinator coordinator, String name, String correlationId) implements MessageQueue {
    /** A transaction's timeout is noticed between watches. */
    private static final long LONGEST_WATCH_MS = 1000;
    private static final int PAGE = 1000;

    @Override
    public long enqueue(QueueMessage message) {
        return enqueue(List.of(message)).get(0);
    }

    @Override
    public List<Long> enqueue(List<QueueMessage> messages) {
        return enqueue(coordinator.working(), messages);
    }

    public List<Long> enqueue(Part part, List<QueueMessage> messages) {
        return change(part, call().setEnqueue(wire(messages))).getEnqueued().getIdsList();
    }

    /** Gives the topic's queues. */
    public List<String> publish(Part part, QueueMessage message) {
        return List.copyOf(change(part, call().setPublish(wire(List.of(message)))).getPublished().getQueuesList());
    }

    @Override
    public Optional<Delivery> dequeue(Duration wait) throws InterruptedException {
        return dequeue(1, wait).stream().findFirst();
    }

    /** Waits in a watch and not in the dequeue, so that a failure during the wait takes nothing. */
    @Override
    public List<Delivery> dequeue(int max, Duration wait) throws InterruptedException {
        if (max < 1) {
            throw new IllegalArgumentException("a dequeue takes at least one message");
        }
        Deadline limit = Deadline.after(wait);
        Part part = coordinator.working();
        List<Delivery> taken = take(part, max);
        while (taken.isEmpty() && !limit.hasPassed() && watch(part, limit, () -> true)) {
            taken = take(part, max);
        }
        return taken;
    }

    /** Does not wait. */
    public List<Delivery> take(Part part, int max) {
        QueueCall.Dequeue.Builder dequeue = QueueCall.Dequeue.newBuilder().setMax(max).setCorrelationId(correlationId);
        return change(part, call().setDequeue(dequeue)).getMessages().getMessagesList().stream()
                .map(RemoteQueue::read).toList();
    }

    @Override
    public boolean watch(Duration wait) throws InterruptedException {
        return watch(null, Deadline.after(wait), () -> true);
    }

    /** Gives up if {@code part} ends, or once the answer is not {@code wanted}. */
    public boolean watch(Part part, Deadline limit, BooleanSupplier wanted) throws InterruptedException {
        do {
            if (part != null) {
                part.checkOpen();
            }
            long waitMs = limit.hasPassed() ? 0 : Math.min(limit.millisLeft(), LONGEST_WATCH_MS);
            QueueCall.Watch.Builder watch =
                    QueueCall.Watch.newBuilder().setWaitMs(waitMs).setCorrelationId(correlationId);
            Reply reply = coordinator.link().poll(request(call().setWatch(watch)), Duration.ofMillis(waitMs), wanted);
            if (reply == null) {
                return false;
            }
            if (open(reply).getReady()) {
                return true;
            }
        } while (!limit.hasPassed());
        return false;
    }

    @Override
    public List<Delivery> peek(int max) {
        return browse(Math.min(max, PAGE)).limit(max).map(RemoteQueue::read).toList();
    }

    /** The messages that no transaction holds, read as they are needed. */
    public Stream<Delivery> ready() {
        return browse(PAGE).takeWhile(delivery -> delivery.getState() == QueueDelivery.State.STATE_READY)
                .map(RemoteQueue::read);
    }

    private Stream<QueueDelivery> browse(int pageSize) {
        QueueCall.Peek.Builder peek = QueueCall.Peek.newBuilder().setMax(pageSize).setCorrelationId(correlationId);
        Supplier<QueueAnswer.Messages> page =
                () -> open(coordinator.link().ask(request(call().setPeek(peek)))).getMessages();
        return Stream.iterate(page.get(), Objects::nonNull, last -> {
            peek.setAfter(last.getNext());
            return last.hasNext() ? page.get() : null;
        }).flatMap(messages -> messages.getMessagesList().stream());
    }

    @Override
    public RemoteQueue correlated(String id) {
        return new RemoteQueue(coordinator, name, Objects.requireNonNull(id));
    }

    private QueueCall.Builder call() {
        return QueueCall.newBuilder().setName(name);
    }

    private static Request.Builder request(QueueCall.Builder call) {
        return Request.newBuilder().setQueue(call);
    }

    private QueueAnswer change(Part part, QueueCall.Builder call) {
        if (part == null) {
            return open(coordinator.link().askOnce(request(call)));
        }
        return part.atNode().await(part.atNode().start(tid -> request(call.setTid(tid)), RemoteQueue::open, true));
    }

    private static QueueAnswer open(Reply reply) {
        if (!reply.hasQueue()) {
            throw Errors.badReply();
        }
        QueueAnswer answer = reply.getQueue();
        if (answer.hasFailure()) {
            throw new BetrothException(switch (answer.getFailure().getCode()) {
                case CODE_NOT_FOUND -> Kind.NOT_FOUND;
                case CODE_QUEUE_FULL, CODE_VOLUME_FULL -> Kind.FULL;
                default -> Kind.UNKNOWN;
            }, answer.getFailure().getMessage());
        }
        return answer;
    }

    private static QueueCall.Enqueue.Builder wire(List<QueueMessage> messages) {
        QueueCall.Enqueue.Builder enqueue = QueueCall.Enqueue.newBuilder();
        for (QueueMessage message : messages) {
            enqueue.addMessagesBuilder().setBody(ByteString.copyFrom(message.body())).putAllHeaders(message.headers())
                    .setPriority(message.priority()).setDelayMs(TimeUnit.MILLISECONDS.convert(message.delay()))
                    .setReplyTo(message.replyTo()).setCorrelationId(message.correlationId());
        }
        return enqueue;
    }

    private static Delivery read(QueueDelivery delivery) {
        betroth.v1.QueuesOuterClass.QueueMessage sent = delivery.getMessage();
        QueueMessage message = new QueueMessage(sent.getBody().toByteArray(), sent.getHeadersMap(), sent.getPriority(),
                Duration.ofMillis(sent.getDelayMs()), sent.getReplyTo(), sent.getCorrelationId());
        return new Delivery(delivery.getId(), message, Instant.ofEpochMilli(delivery.getEnqueuedMs()),
                delivery.getAttempts(), delivery.getDeadFrom());
    }
}
