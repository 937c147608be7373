package io.betroth.rig;

import io.betroth.Betroth;
import io.betroth.BetrothException;
import io.betroth.BetrothTransaction;
import io.betroth.BetrothTransactionManager;
import io.betroth.OutcomeUnknownException;
import io.betroth.locks.Lock;
import io.betroth.locks.LockSession;
import io.betroth.locks.Mode;
import io.betroth.queues.QueueMessage;
import jakarta.transaction.HeuristicMixedException;
import jakarta.transaction.HeuristicRollbackException;
import jakarta.transaction.RollbackException;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.stream.Collectors;

/** Drives the SDK by the commands of tests/sdk/README.md, one a line. */
public final class Agent {
    private final Map<String, Connection> connections = new HashMap<>();
    private final List<AutoCloseable> held = new ArrayList<>();
    private Betroth client;
    private BetrothTransactionManager manager;
    private BetrothTransaction last;
    private LockSession locks;
    private Lock lock;

    private Agent() {}

    public static void main(String[] arguments) throws IOException {
        PrintStream answers = new PrintStream(System.out, true, StandardCharsets.UTF_8);
        // A logging framework on the class path writes there.
        System.setOut(System.err);
        System.setProperty("mariadb.logging.disable", "true");
        BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        Agent agent = new Agent();
        for (String line; (line = commands.readLine()) != null; ) {
            answers.println(agent.answer(line.split("\t", -1)).stream().map(field -> field.replaceAll("\\s", " "))
                    .collect(Collectors.joining("\t")));
        }
    }

    private List<String> answer(String[] words) {
        try {
            String result = obey(words);
            return result == null ? List.of("ok") : List.of("ok", result);
        } catch (Exception error) {
            String verdict = verdict(error);
            String reason = String.valueOf(error.getMessage());
            return verdict == null
                    ? List.of("failed", error.toString()) : List.of(verdict, last == null ? "" : last.tid(), reason);
        }
    }

    private static String verdict(Throwable error) {
        if (error instanceof RollbackException) {
            return "aborted";
        }
        if (error instanceof OutcomeUnknownException) {
            return "unknown";
        }
        if (error instanceof HeuristicMixedException || error instanceof HeuristicRollbackException) {
            return "damaged";
        }
        if (error instanceof BetrothException failure) {
            return Map.of(BetrothException.Kind.ABORTED, "aborted", BetrothException.Kind.UNKNOWN, "unknown")
                    .get(failure.kind());
        }
        return error.getCause() == null ? null : verdict(error.getCause());
    }

    private String obey(String[] words) throws Exception {
        switch (words[0]) {
            case "connect" -> connect(words[1], Duration.ofMillis(Long.parseLong(words[2])));
            case "open" -> open(words[1], URI.create(words[2]));
            case "begin" -> manager.begin(Duration.ofMillis(Long.parseLong(words[1])));
            case "attach" -> manager.attach(words[1]);
            case "enlist" -> last.enlist(words[1], connections.get(words[1]));
            case "enlist-read-only" -> last.enlistReadOnly(words[1], connections.get(words[1]));
            case "sql" -> Database.sql(connections.get(words[1]), words[2]);
            case "rollback-only" -> manager.setRollbackOnly();
            case "done" -> manager.commit();
            case "abort" -> manager.rollback();
            case "enqueue" -> client.queue(words[1]).enqueue(QueueMessage.of(words[2]));
            case "unlock" -> unlock();
            case "offer" -> offer(words[1], words[2], words.length > 3 ? words[3] : null);
            default -> {
                return ask(words);
            }
        }
        last = manager.getTransaction() == null ? last : manager.getTransaction();
        return null;
    }

    private String ask(String[] words) throws Exception {
        return switch (words[0]) {
            case "context" -> last.context();
            case "commit" -> {
                manager.commit();
                yield last.tid();
            }
            case "state" -> client.state(words[1]).name().toLowerCase(Locale.ROOT);
            case "dequeue" -> client.queue(words[1]).dequeue(Duration.ZERO).map(got -> got.message().text())
                    .orElse(null);
            case "lock" -> {
                locks = client.lockSession(Duration.ofSeconds(10));
                lock = locks.lock(words[1], Mode.EX, Duration.ZERO);
                yield Long.toString(lock.token());
            }
            case "call" -> new String(client.service(words[1]).call(words[2].getBytes(StandardCharsets.UTF_8)),
                    StandardCharsets.UTF_8);
            default -> throw new IllegalArgumentException("no such command: " + words[0]);
        };
    }

    private void connect(String endpoints, Duration search) {
        // Closing may wait for a node or a database that a scenario has cut off.
        connections.values().forEach(connection -> Rig.elsewhere(() -> {
            connection.abort(Runnable::run);
            return null;
        }));
        held.forEach(old -> Rig.elsewhere(() -> {
            old.close();
            return null;
        }));
        connections.clear();
        held.clear();
        last = null;
        client = Betroth.builder(endpoints).searchTimeout(search).connect();
        manager = client.transactionManager();
        held.add(client);
    }

    private void open(String resource, URI url) throws SQLException {
        boolean postgres = url.getScheme().startsWith("postgres");
        Connection old = connections.put(resource, DriverManager.getConnection(
                (postgres ? "jdbc:postgresql://" : "jdbc:mariadb://") + url.getHost() + ":" + url.getPort()
                        + url.getPath() + "?user=" + url.getUserInfo() + (postgres ? "&sslmode=disable" : "")));
        if (old != null) {
            old.close();
        }
    }

    private void unlock() {
        lock.close();
        locks.close();
    }

    private void offer(String service, String resource, String next) {
        Betroth owner = client;
        Connection connection = connections.get(resource);
        held.add(owner.service(service).offer(1, request -> {
            owner.transactionManager().getTransaction().enlist(resource, connection);
            Database.sql(connection, Database.insert(new String(request.body(), StandardCharsets.UTF_8)));
            if (next != null) {
                owner.service(next).call(request.body());
            }
            return request.body();
        }));
    }
}
