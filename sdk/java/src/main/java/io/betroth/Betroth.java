package io.betroth;

import com.zaxxer.hikari.HikariConfig;
import io.betroth.internal.Deadline;
import io.betroth.internal.branch.Resources;
import io.betroth.internal.jdbc.Pool;
import io.betroth.internal.jms.JmsFactory;
import io.betroth.internal.jta.Coordinator;
import io.betroth.internal.jta.Registry;
import io.betroth.internal.locks.LockDriver;
import io.betroth.internal.queues.RemoteQueue;
import io.betroth.internal.services.RemoteService;
import io.betroth.internal.wire.Link;
import io.betroth.internal.wire.NodeSession;
import io.betroth.internal.wire.Nodes;
import io.betroth.locks.LockSession;
import io.betroth.queues.MessageQueue;
import io.betroth.queues.QueueMessage;
import io.betroth.services.Service;
import jakarta.jms.ConnectionFactory;
import jakarta.transaction.TransactionSynchronizationRegistry;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import java.util.Optional;
import javax.sql.XAConnection;
import javax.sql.XADataSource;

/**
 * A client of one cluster, which moves to another node when its node fails. It keeps nothing on
 * disk. Make one for the process, and share it between threads.
 */
public final class Betroth implements AutoCloseable {
    private final Nodes nodes;
    private final Link link;
    private final Resources resources;
    private final Coordinator coordinator;
    private final TransactionSynchronizationRegistry registry;

    private Betroth(Nodes nodes, Duration timeout) {
        this.nodes = nodes;
        link = Link.forTransactions(nodes);
        resources = new Resources(nodes, link);
        coordinator = new Coordinator(link, resources, timeout);
        registry = new Registry(coordinator);
    }

    /** Connects with the default settings. Each endpoint is a node's {@code HOST:PORT}. */
    public static Betroth connect(String... endpoints) {
        return builder(endpoints).connect();
    }

    /** Starts from the default settings. An argument may list several endpoints, with commas between. */
    public static Builder builder(String... endpoints) {
        return new Builder(Arrays.stream(endpoints).flatMap(list -> Arrays.stream(list.split(","))).toList());
    }

    /** The {@code TransactionManager}, which is the {@code UserTransaction} too. */
    public BetrothTransactionManager transactionManager() {
        return coordinator;
    }

    /** The registry of that manager's transactions. */
    public TransactionSynchronizationRegistry synchronizationRegistry() {
        return registry;
    }

    /** A pool for the PostgreSQL or MariaDB database that the cluster knows as {@code resource}. */
    public BetrothDataSource dataSource(String resource, String jdbcUrl) {
        HikariConfig pool = new HikariConfig();
        pool.setJdbcUrl(jdbcUrl);
        return dataSource(resource, pool);
    }

    /** As {@link #dataSource(String, String)}, with the URL, the login and the pool's settings in {@code pool}. */
    public BetrothDataSource dataSource(String resource, HikariConfig pool) {
        return new Pool(coordinator, resource, pool, null);
    }

    /** A pool for any database with an XA driver, which it also {@link #register}s. */
    public BetrothDataSource dataSource(String resource, XADataSource driver, HikariConfig pool) {
        register(resource, driver);
        return new Pool(coordinator, resource, pool, driver);
    }

    /** As {@link #register(String, XaConnector)}, for a JDBC driver. */
    public void register(String resource, XADataSource driver) {
        register(resource, () -> {
            XAConnection connection = driver.getXAConnection();
            return new XaConnector.Opened(connection.getXAResource(), connection::close);
        });
    }

    /**
     * Gives a name to the resource manager that {@code connector} reaches, before its
     * {@code XAResource}s enlist. The cluster itself recovers PostgreSQL and MariaDB, under the name
     * that they were added with. Any other is recovered by whichever live process has registered it.
     */
    public void register(String resource, XaConnector connector) {
        resources.register(resource, connector);
    }

    /** The queue of that name. Nothing is checked until it is used. */
    public MessageQueue queue(String name) {
        return new RemoteQueue(coordinator, Objects.requireNonNull(name), "");
    }

    /** Enqueues in all of a topic's queues or in none, as {@link MessageQueue} does in one, and gives their names. */
    public List<String> publish(String topic, QueueMessage message) {
        return new RemoteQueue(coordinator, topic, "").publish(coordinator.working(), message);
    }

    /** The queues and topics as Jakarta Messaging. Its sessions work in their thread's transaction. */
    public ConnectionFactory connectionFactory() {
        return new JmsFactory(coordinator);
    }

    /** The service of that name, to call or to offer. */
    public Service service(String name) {
        return new RemoteService(coordinator, Objects.requireNonNull(name));
    }

    /** Opens an owner of locks. They are lost once no node has heard from it for {@code ttl}, from 1 s to 5 min. */
    public LockSession lockSession(Duration ttl) {
        return LockDriver.open(nodes, ttl);
    }

    /**
     * Asks how a transaction stands, and leaves it be. After an {@link OutcomeUnknownException}, ask
     * the client that made the commit: only it can tell an abort from a commit that left no record.
     */
    public TransactionState state(String tid) {
        return coordinator.state(tid);
    }

    /** The node that new transactions go through. Empty during a search for one. */
    public Optional<String> endpoint() {
        return Optional.ofNullable(link.current()).map(NodeSession::endpoint);
    }

    /** Rolls back the transactions still open, and ends every session. It does not close the data sources. */
    @Override
    public void close() {
        coordinator.close();
        resources.close();
        link.close();
        nodes.close();
    }

    /** A client's settings. */
    public static final class Builder {
        private final List<String> endpoints;
        private Duration timeout = Duration.ofSeconds(30);
        private Duration searchTimeout = Duration.ofSeconds(10);
        private Path tlsCa;
        private String token;

        private Builder(List<String> endpoints) {
            this.endpoints = endpoints;
        }

        /** How long a transaction has from its begin to its commit. The default is 30 s. */
        public Builder timeout(Duration timeout) {
            this.timeout = Deadline.positive(timeout);
            return this;
        }

        /** How long to search for a node, or for the outcome of a commit whose reply was lost. The default is 10 s. */
        public Builder searchTimeout(Duration searchTimeout) {
            this.searchTimeout = Deadline.positive(searchTimeout);
            return this;
        }

        /** Turns TLS on. Nodes' certificates must come from the authority in this PEM file, and name their hosts. */
        public Builder tlsCa(Path file) {
            tlsCa = Objects.requireNonNull(file);
            return this;
        }

        /** The token to present, as {@code betroth token create} gave it. It needs TLS. */
        public Builder token(String token) {
            this.token = token.strip();
            return this;
        }

        /** As {@link #token}, read from a file now. */
        public Builder tokenFile(Path file) {
            try {
                return token(Files.readString(file).replace("\ufeff", ""));
            } catch (IOException error) {
                throw new UncheckedIOException("cannot read a token from " + file, error);
            }
        }

        /**
         * Attaches to the first endpoint that takes the session.
         *
         * @throws BetrothException if none does within the search timeout
         */
        public Betroth connect() {
            Nodes nodes = new Nodes(endpoints, searchTimeout, tlsCa, token);
            try {
                return new Betroth(nodes, timeout);
            } catch (RuntimeException failure) {
                nodes.close();
                throw failure;
            }
        }
    }
}
