package io.betroth.internal.wire;

import io.betroth.internal.Errors;
import io.grpc.ChannelCredentials;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.TlsChannelCredentials;
import java.io.IOException;
import java.io.InputStream;
import java.net.URI;
import java.net.URISyntaxException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.cert.CertificateException;
import java.security.cert.CertificateFactory;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;

/** Where the nodes are, and how to reach them. */
public final class Nodes implements AutoCloseable {
    public static final Duration RETRY_AFTER = Duration.ofMillis(25);
    private static final int MAX_RESPONSE_BYTES = 32 << 20;

    private final List<URI> endpoints;
    private final Duration search;
    private final ChannelCredentials credentials;
    private final String token;
    private final ManagedChannel[] shared;
    private final Set<Runnable> dependents = ConcurrentHashMap.newKeySet();
    private boolean closed;

    /** With no {@code ca} there is no TLS, and must be no {@code token}. */
    public Nodes(List<String> endpoints, Duration search, Path ca, String token) {
        if (endpoints.isEmpty()) {
            throw new IllegalArgumentException("no endpoint was given; name a node as HOST:PORT");
        }
        this.endpoints = endpoints.stream().map(String::strip).map(Nodes::parse).toList();
        if (token != null && ca == null) {
            throw new IllegalArgumentException("a token is sent only over TLS; give the CA's certificate too");
        }
        if (token != null && !token.matches("[!-~]+")) {
            throw new IllegalArgumentException("the token is not one that `betroth token create` made");
        }
        this.search = search;
        this.token = token;
        credentials = ca == null ? InsecureChannelCredentials.create() : trusting(ca);
        shared = new ManagedChannel[endpoints.size()];
    }

    private static ChannelCredentials trusting(Path ca) {
        try (InputStream pem = Files.newInputStream(ca)) {
            if (CertificateFactory.getInstance("X.509").generateCertificates(pem).isEmpty()) {
                throw new CertificateException("it is empty");
            }
            return TlsChannelCredentials.newBuilder().trustManager(ca.toFile()).build();
        } catch (IOException | CertificateException error) {
            throw new IllegalArgumentException("cannot read a CA's certificate from " + ca + ": " + error, error);
        }
    }

    /** What each stream starts with. */
    public Metadata headers() {
        Metadata headers = new Metadata();
        if (token != null) {
            headers.put(Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER), "Bearer " + token);
        }
        return headers;
    }

    private static URI parse(String endpoint) {
        String complaint = "\"" + endpoint + "\" is not an endpoint; write it as HOST:PORT";
        try {
            URI uri = new URI(endpoint.contains("://") ? endpoint : "http://" + endpoint);
            if (!uri.getScheme().equals("http") || uri.getPort() < 1 || uri.getPort() > 0xffff
                    || !uri.getPath().isEmpty() || uri.getUserInfo() != null) {
                throw new IllegalArgumentException(complaint);
            }
            return uri;
        } catch (URISyntaxException malformed) {
            throw new IllegalArgumentException(complaint, malformed);
        }
    }

    public int count() {
        return endpoints.size();
    }

    public String name(int index) {
        return endpoints.get(index).getAuthority();
    }

    public Duration search() {
        return search;
    }

    /** A channel for the caller alone. */
    ManagedChannel dial(int index) {
        return Grpc.newChannelBuilder("dns:///" + name(index).replace("[", "%5B").replace("]", "%5D"), credentials)
                .directExecutor()
                .disableRetry()
                .disableServiceConfigLookUp()
                .keepAliveTime(10, TimeUnit.SECONDS)
                .keepAliveTimeout(5, TimeUnit.SECONDS)
                .maxInboundMessageSize(MAX_RESPONSE_BYTES)
                .build();
    }

    /** The channel that lock sessions share. Its listeners must not block. */
    public synchronized ManagedChannel channel(int index) {
        if (closed) {
            throw Errors.closed();
        }
        if (shared[index] == null) {
            shared[index] = dial(index);
        }
        return shared[index];
    }

    /** Makes the next call dial anew, with no back-off. Calls under way go on. */
    public void distrust(ManagedChannel channel) {
        synchronized (this) {
            Arrays.asList(shared).replaceAll(known -> known == channel ? null : known);
        }
        channel.shutdown();
    }

    /** What to close before the channels. Each removes itself when it ends. */
    public Set<Runnable> dependents() {
        return dependents;
    }

    @Override
    public void close() {
        dependents.forEach(Runnable::run);
        synchronized (this) {
            closed = true;
        }
        Arrays.stream(shared).filter(Objects::nonNull).forEach(ManagedChannel::shutdownNow);
    }
}
