package io.betroth.internal;

import io.betroth.BetrothException;
import io.betroth.BetrothException.Kind;
import java.security.cert.CertificateException;
import java.util.concurrent.ExecutionException;

/** Makes the SDK's exceptions from the node's refusals and from each other. */
public final class Errors {
    public static final System.Logger LOG = System.getLogger("io.betroth");

    private Errors() {}

    public static BetrothException refused(String message) {
        return new BetrothException(Kind.REFUSED, message);
    }

    public static BetrothException unavailable(String message) {
        return new BetrothException(Kind.UNAVAILABLE, message);
    }

    public static BetrothException closed() {
        return refused("the client is closed; connect again");
    }

    public static BetrothException badReply() {
        return refused("the node's reply makes no sense; use an SDK of the node's version");
    }

    public static BetrothException of(betroth.v1.Session.Error error) {
        Kind kind = switch (error.getCode()) {
            case CODE_NOT_FOUND -> Kind.NOT_FOUND;
            case CODE_UNAVAILABLE -> Kind.UNAVAILABLE;
            case CODE_FULL, CODE_LIMIT -> Kind.FULL;
            case CODE_DENIED -> Kind.DENIED;
            case CODE_ABORTED -> Kind.ABORTED;
            case CODE_CONTEXT_MALFORMED -> Kind.CONTEXT_MALFORMED;
            case CODE_CONTEXT_EXPIRED -> Kind.CONTEXT_EXPIRED;
            case CODE_CONTEXT_FINISHED -> Kind.CONTEXT_FINISHED;
            case CODE_CONTEXT_UNKNOWN_CLUSTER -> Kind.CONTEXT_UNKNOWN_CLUSTER;
            default -> Kind.REFUSED;
        };
        return new BetrothException(kind, error.getMessage());
    }

    /** Why a stream ended. Only a refusal, by either side, is not worth another try. */
    public static BetrothException of(io.grpc.Status status) {
        for (Throwable cause = status.getCause(); cause != null; cause = cause.getCause()) {
            if (cause instanceof CertificateException) {
                return new BetrothException(Kind.DENIED,
                        "the node's certificate is not trusted: " + cause.getMessage());
            }
        }
        return switch (status.getCode()) {
            case OK -> unavailable("the node ended the stream");
            case UNAUTHENTICATED, PERMISSION_DENIED -> new BetrothException(Kind.DENIED, describe(status));
            case UNIMPLEMENTED -> refused(describe(status));
            default -> unavailable(describe(status));
        };
    }

    public static String describe(io.grpc.Status status) {
        Throwable cause = status.getCause();
        while (cause != null && cause.getCause() != null) {
            cause = cause.getCause();
        }
        String text = cause == null ? status.getDescription() : cause.getMessage();
        return text == null ? status.getCode().toString() : text;
    }

    /** Gives another thread's failure the stack of the thread that waited for it. */
    public static RuntimeException rethrown(ExecutionException failure) {
        if (failure.getCause() instanceof BetrothException ours) {
            return new BetrothException(ours.kind(), ours.getMessage(), ours.getCause());
        }
        return new IllegalStateException("a task of Betroth's failed", failure.getCause());
    }

    /** For the standard's exceptions, whose constructors take no cause. */
    public static <T extends Throwable> T caused(T exception, Throwable cause) {
        exception.initCause(cause);
        return exception;
    }
}
