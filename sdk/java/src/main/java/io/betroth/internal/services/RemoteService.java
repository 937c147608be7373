package io.betroth.internal.services;

import betroth.v1.Services.ServiceCall;
import betroth.v1.Services.ServiceFetch;
import betroth.v1.Services.ServiceFetched;
import betroth.v1.Services.ServiceInvoke;
import betroth.v1.Services.ServiceOffer;
import betroth.v1.Services.ServiceSubmit;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import com.google.protobuf.ByteString;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import io.betroth.internal.jta.Coordinator;
import io.betroth.internal.jta.Part;
import io.betroth.services.Service;
import io.betroth.services.ServiceHandler;
import io.betroth.services.ServiceReply;
import io.betroth.services.ServiceServer;
import java.time.Duration;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.function.Function;

/** The calls of a service's clients. */
public record RemoteService(Coordinator coordinator, String name) implements Service {
    private static final long LONGEST_FETCH_MS = 2000;

    static Request.Builder request(ServiceCall.Builder call) {
        return Request.newBuilder().setService(call);
    }

    @Override
    public byte[] call(byte[] body) {
        Part part = coordinator.working();
        if (part != null) {
            return part.atNode().await(invoke(part, body));
        }
        Part own = coordinator.beginApart();
        byte[] reply;
        try {
            reply = own.atNode().await(invoke(own, body));
        } catch (RuntimeException failure) {
            own.overtake("its call failed");
            throw failure;
        }
        Coordinator.commitApart(own);
        return reply;
    }

    @Override
    public CompletableFuture<byte[]> callAsync(byte[] body) {
        Part part = coordinator.working();
        if (part == null) {
            throw new IllegalStateException("this thread is in no transaction");
        }
        // The application's stages must not run on the transport's thread.
        return invoke(part, body).whenCompleteAsync((reply, failure) -> { }, Threads.workers());
    }

    private CompletableFuture<byte[]> invoke(Part part, byte[] body) {
        ServiceInvoke.Builder invoke = ServiceInvoke.newBuilder().setService(name).setBody(ByteString.copyFrom(body));
        return part.atNode().start(tid -> request(ServiceCall.newBuilder().setInvoke(invoke.setTid(tid))), reply -> {
            if (!reply.getService().hasReturned()) {
                throw Errors.badReply();
            }
            return reply.getService().getReturned().getBody().toByteArray();
        }, true);
    }

    @Override
    public boolean submit(String requestId, byte[] body) {
        return submit(requestId, body, 0, Duration.ZERO, Duration.ZERO);
    }

    @Override
    public boolean submit(String requestId, byte[] body, int maxAttempts, Duration timeout, Duration keep) {
        if (maxAttempts < 0 || timeout.isNegative() || keep.isNegative()) {
            throw new IllegalArgumentException("a request's settings cannot be negative");
        }
        ServiceSubmit.Builder submit = ServiceSubmit.newBuilder().setService(name).setRequestId(requestId)
                .setBody(ByteString.copyFrom(body)).setMaxAttempts(maxAttempts)
                .setTimeoutMs(TimeUnit.MILLISECONDS.convert(timeout)).setKeepMs(TimeUnit.MILLISECONDS.convert(keep));
        Function<String, Request.Builder> request =
                tid -> request(ServiceCall.newBuilder().setSubmit(submit.setTid(tid)));
        Part part = coordinator.working();
        Reply reply = part == null
                ? coordinator.link().ask(request.apply(""))
                : part.atNode().await(part.atNode().start(request, Function.identity(), true));
        return !reply.getService().getSubmitted().getDuplicate();
    }

    @Override
    public ServiceReply reply(String requestId, Duration wait) throws InterruptedException {
        Deadline limit = Deadline.after(wait);
        ServiceFetch.Builder fetch = ServiceFetch.newBuilder().setService(name).setRequestId(requestId);
        ServiceFetched fetched;
        do {
            fetch.setWaitMs(limit.hasPassed() ? 0 : Math.min(limit.millisLeft(), LONGEST_FETCH_MS));
            fetched = coordinator.link()
                    .poll(request(ServiceCall.newBuilder().setFetch(fetch)), Duration.ofMillis(fetch.getWaitMs()),
                            () -> true)
                    .getService().getFetched();
        } while (fetched.getState() == ServiceFetched.State.STATE_PENDING && !limit.hasPassed());
        return new ServiceReply(switch (fetched.getState()) {
            case STATE_UNKNOWN -> ServiceReply.State.UNKNOWN;
            case STATE_PENDING -> ServiceReply.State.PENDING;
            case STATE_DONE -> ServiceReply.State.DONE;
            case STATE_FAILED -> ServiceReply.State.FAILED;
            default -> throw Errors.badReply();
        }, fetched.getBody().toByteArray(), fetched.getReason());
    }

    @Override
    public ServiceServer offer(int workers, ServiceHandler handler) {
        return offer(workers, "", handler);
    }

    @Override
    public ServiceServer offer(int workers, String schema, ServiceHandler handler) {
        if (workers < 1) {
            throw new IllegalArgumentException("a server needs at least one worker");
        }
        Objects.requireNonNull(handler);
        ServiceOffer.Builder offer = ServiceOffer.newBuilder().setService(name).setSchema(schema);
        coordinator.link().ask(request(ServiceCall.newBuilder().setOffer(offer)));
        return new Workers(coordinator, name, workers, handler);
    }
}
