package io.betroth.internal.services;

import betroth.v1.Services.ServiceAccept;
import betroth.v1.Services.ServiceCall;
import betroth.v1.Services.ServiceRespond;
import betroth.v1.Services.ServiceWork;
import betroth.v1.Session.Reply;
import com.google.protobuf.ByteString;
import io.betroth.BetrothException;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Threads;
import io.betroth.internal.jta.Coordinator;
import io.betroth.internal.jta.Part;
import io.betroth.internal.wire.Leases;
import io.betroth.internal.wire.NodeSession;
import io.betroth.internal.wire.Nodes;
import io.betroth.services.ServiceHandler;
import io.betroth.services.ServiceRequest;
import io.betroth.services.ServiceServer;
import java.lang.System.Logger.Level;
import java.time.Duration;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeoutException;
import java.util.stream.IntStream;
import java.util.stream.Stream;

/** A service's server: each thread accepts a call, runs it in a subordinate, and responds. */
final class Workers implements ServiceServer {
    private static final int MAX_BODY_BYTES = 1 << 20;
    private static final int MAX_FAILURE_CHARS = 4096;
    private static final Duration AFTER_REFUSAL = Duration.ofSeconds(1);

    private final Coordinator coordinator;
    private final String service;
    private final ServiceHandler handler;
    private final Set<Thread> threads = ConcurrentHashMap.newKeySet();
    private final CompletableFuture<Void> stopping = new CompletableFuture<>();
    private final CompletableFuture<Void> stopped;

    Workers(Coordinator coordinator, String service, int count, ServiceHandler handler) {
        this.coordinator = coordinator;
        this.service = service;
        this.handler = handler;
        stopped = CompletableFuture.allOf(IntStream.range(0, count)
                .mapToObj(index -> Threads.start("betroth-" + service + "-" + index, this::work))
                .toArray(CompletableFuture<?>[]::new));
    }

    private void work() {
        threads.add(Thread.currentThread());
        while (!stopping.isDone() && !coordinator.link().isClosed()) {
            try {
                acceptOne();
            } catch (TimeoutException late) {
                Errors.LOG.log(Level.DEBUG, "the node did not answer a worker of {0}", service);
            } catch (BetrothException failure) {
                boolean passing = failure.kind() == BetrothException.Kind.UNAVAILABLE || coordinator.link().isClosed();
                Errors.LOG.log(passing ? Level.DEBUG : Level.WARNING, "cannot serve " + service, failure);
                Deadline.after(passing ? Nodes.RETRY_AFTER : AFTER_REFUSAL).sees(stopping);
            }
        }
    }

    private void acceptOne() throws TimeoutException {
        // Holding a TID keeps a draining node's session open until the response has gone.
        Leases.Ticket hold = coordinator.link().takeTid();
        try {
            ServiceCall.Builder accept =
                    ServiceCall.newBuilder().setAccept(ServiceAccept.newBuilder().setService(service));
            // No limit: work that came later would go unanswered, and a silent node's session ends anyway.
            Reply reply = Deadline.after(Deadline.LONGEST).await(hold.session().send(RemoteService.request(accept)));
            if (reply.getService().hasWork()) {
                serve(hold.session(), reply.getService().getWork());
            }
        } finally {
            hold.giveBack().run();
        }
    }

    private void serve(NodeSession session, ServiceWork work) {
        ServiceRespond.Builder respond = ServiceRespond.newBuilder().setId(work.getId());
        Part part = null;
        try {
            coordinator.attach(work.getContext());
            part = coordinator.getTransaction();
            byte[] body = handler.handle(
                    new ServiceRequest(work.getBody().toByteArray(), work.getCaller(), work.getRequestId()));
            if (body == null || body.length > MAX_BODY_BYTES) {
                throw new IllegalStateException("a handler must give a reply, of up to 1 MiB");
            }
            part.commit();
            respond.setBody(ByteString.copyFrom(body));
        } catch (Exception | Error failure) {
            Errors.LOG.log(Level.INFO, "a call of " + service + " failed", failure);
            String text = failure.toString();
            respond.setFailure(text.substring(0, Math.min(text.length(), MAX_FAILURE_CHARS)));
        }
        // Before the abort, so that the caller hears why.
        session.tell(RemoteService.request(ServiceCall.newBuilder().setRespond(respond)));
        Stream.of(part, coordinator.suspend()).filter(Objects::nonNull)
                .forEach(left -> left.overtake("its call failed"));
        // An interrupt that a handler left set would fail the waits of every later call.
        Thread.interrupted();
    }

    @Override
    public void close() {
        stopping.complete(null);
        if (!threads.contains(Thread.currentThread())) {
            stopped.join();
        }
    }
}
