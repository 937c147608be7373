package io.betroth.rig;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.InputStream;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.stream.Stream;

/** Real nodes on one volume. */
public final class Cluster {
    private static final String BINARY = Path.of(
            Objects.requireNonNullElse(System.getenv("BETROTH_BINARY"), "../../target/debug/betroth"))
            .toAbsolutePath().toString();
    /** {@code --die-with} ties a node to the thread that started it, so that thread must outlive the test. */
    private static final ExecutorService PARENT = Executors.newSingleThreadExecutor(task -> {
        Thread thread = new Thread(task, "parent of the nodes");
        thread.setDaemon(true);
        return thread;
    });

    private final Path folder = Rig.folder();
    private final List<String> endpoints = new ArrayList<>();
    private final List<List<String>> commands = new ArrayList<>();
    private final Map<Integer, Process> running = new ConcurrentHashMap<>();
    private final Map<String, String> environment = new HashMap<>();

    /** A secure cluster has one node. */
    public Cluster(int size, boolean secure) {
        Rig.keep("TERM", folder, List.of("tail", "-f", "/dev/null"));
        run("volume", "format", "volume", "--size", "1GiB");
        for (int index = 0; index < size; index++) {
            endpoints.add(Rig.HOST + ":" + Rig.port());
            List<String> command = new ArrayList<>(List.of(BINARY, "node", "start", "--name", "n" + index, "--data-dir",
                    "n" + index, "--volume", folder + "/volume", "--listen", endpoints.get(index), "--peer-listen",
                    Rig.HOST + ":" + Rig.port(), "--die-with", "" + ProcessHandle.current().pid(),
                    // A busy machine must not start a takeover that no test asked for.
                    "--silence-timeout", "5s"));
            command.addAll(index == 0 ? List.of("--bootstrap") : List.of("--join", endpoints.get(0)));
            commands.add(command);
        }
        if (secure) {
            run("cert", "ca", "--dir", ".");
            run("cert", "node", "n0", "--host", Rig.HOST, "--dir", ".");
            commands.get(0).addAll(List.of("--tls-ca", "ca.crt", "--tls-cert", "n0.crt", "--tls-key", "n0.key"));
            environment.putAll(Map.of("BETROTH_TLS_CA", "ca.crt", "BETROTH_TOKEN_FILE", "n0/operator.token"));
        }
        environment.put("BETROTH_ENDPOINTS", String.join(",", endpoints));
        heal();
    }

    public Path folder() {
        return folder;
    }

    public String endpoint(int node) {
        return endpoints.get(node);
    }

    /** All of them, starting with that node's. */
    public String endpointsFrom(int node) {
        List<String> rotated = new ArrayList<>(endpoints);
        Collections.rotate(rotated, -node);
        return String.join(",", rotated);
    }

    private ProcessBuilder command(List<String> words) {
        ProcessBuilder command = new ProcessBuilder(words).directory(folder.toFile());
        command.environment().keySet().removeIf(name -> name.startsWith("BETROTH_"));
        return command;
    }

    public JsonNode run(String... arguments) {
        ProcessBuilder command = command(Stream.concat(Stream.of(BINARY, "--json"), Stream.of(arguments)).toList());
        command.environment().putAll(environment);
        String output = Rig.run(command);
        return Rig.get(() -> new ObjectMapper().readTree(output));
    }

    public String newQueue(String... options) {
        String name = Rig.name("queue");
        run(Stream.concat(Stream.of("queue", "create", name), Stream.of(options)).toArray(String[]::new));
        return name;
    }

    /** Starts the nodes that are not running, and waits until each is up, votes and hosts its own log. */
    public void heal() {
        for (int index = 0; index < commands.size(); index++) {
            if (!running.containsKey(index) || !running.get(index).isAlive()) {
                ProcessBuilder command = command(commands.get(index)).redirectErrorStream(true)
                        .redirectOutput(
                                ProcessBuilder.Redirect.appendTo(folder.resolve("n" + index + ".log").toFile()));
                running.put(index, Rig.await(PARENT.submit(command::start)));
            }
        }
        endpoints.forEach(endpoint -> Rig.until(endpoint + " sees the cluster whole", () -> isWholeAt(endpoint)));
    }

    private boolean isWholeAt(String endpoint) {
        JsonNode status;
        try {
            status = run("status", "--endpoints", endpoint);
        } catch (AssertionError notReady) {
            throw new IllegalStateException(notReady);
        }
        long voters = status.get("nodes").valueStream()
                .filter(node -> node.path("up").asBoolean() && node.path("voter").asBoolean()).count();
        return voters == endpoints.size() && status.get("logs").valueStream()
                .allMatch(log -> !log.hasNonNull("owner") || log.get("owner").equals(log.get("host")));
    }

    public Process node(int node) {
        return running.get(node);
    }

    public void kill(int node) {
        Rig.await(node(node).destroyForcibly().onExit());
    }

    /** How many commit records the nodes have written. */
    public long commitRecords() {
        return endpoints.stream().flatMap(endpoint -> Rig.get(() -> {
            try (InputStream metrics = URI.create("http://" + endpoint + "/metrics").toURL().openStream()) {
                return new String(metrics.readAllBytes(), StandardCharsets.UTF_8).lines();
            }
        })).filter(line -> line.startsWith("betroth_log_records_total{kind=\"commit\"}"))
                .mapToLong(line -> Long.parseLong(line.substring(line.indexOf(' ') + 1))).sum();
    }

    public void awaitNothingUnfinished() {
        Rig.until("no transaction is unfinished", () -> run("txn", "list").get("transactions").isEmpty());
    }
}
