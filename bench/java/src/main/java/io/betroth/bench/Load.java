package io.betroth.bench;

import jakarta.transaction.TransactionManager;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.management.CompilationMXBean;
import java.lang.management.ManagementFactory;
import java.nio.charset.StandardCharsets;
import java.sql.PreparedStatement;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.IdentityHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.function.UnaryOperator;
import java.util.logging.Level;
import java.util.logging.Logger;
import javax.sql.XAConnection;
import javax.transaction.xa.XAResource;
import org.HdrHistogram.Histogram;
import org.postgresql.xa.PGXADataSource;

/**
 * Runs transactions through Jakarta Transactions alone. Its arguments are the coordinator, "tuned" or
 * "default", the coordinator's endpoints or folder, and two JDBC URLs. Each line of its input is a
 * kind of work, a number of threads and a number of seconds.
 */
public final class Load {
    private static final List<String> SIDES = List.of("east", "west");
    private static final List<String> IDLE = List.of("idle-east", "idle-west");

    private final Map<XAResource, String> names = Collections.synchronizedMap(new IdentityHashMap<>());
    private final List<PGXADataSource> databases = new ArrayList<>();
    /** For each kind of work. They are kept, so that the databases' caches stay warm too. */
    private final Map<String, List<Worker>> hired = new HashMap<>();
    private final ExecutorService threads = Executors.newCachedThreadPool();
    private final TransactionManager manager;

    /** One thread's two branches, and the statement that it runs in each, if any. */
    private record Worker(List<XAResource> resources, List<PreparedStatement> statements) {}

    private Load(String[] arguments) throws Exception {
        boolean tuned = arguments[1].equals("tuned");
        Coordinator coordinator = switch (arguments[0]) {
            case "betroth" -> new OnBetroth(arguments[2]);
            case "narayana-journal" -> new OnNarayana(arguments[2], true, tuned);
            case "narayana-file" -> new OnNarayana(arguments[2], false, tuned);
            case "atomikos" -> new OnAtomikos(arguments[2], tuned, this::belongs);
            default -> throw new IllegalArgumentException("no coordinator is named " + arguments[0]);
        };
        for (int side = 0; side < 2; side++) {
            PGXADataSource database = new PGXADataSource();
            database.setUrl(arguments[3 + side]);
            databases.add(database);
            coordinator.register(SIDES.get(side), () -> database.getXAConnection().getXAResource());
            String idle = IDLE.get(side);
            coordinator.register(idle, () -> new IdleResource(idle));
        }
        manager = coordinator.manager();
    }

    private boolean belongs(String name, XAResource resource) {
        return resource instanceof IdleResource idle ? idle.isNamed(name) : name.equals(names.get(resource));
    }

    public static void main(String[] arguments) throws Exception {
        // Atomikos prints all its settings.
        Logger.getLogger("").setLevel(Level.WARNING);
        int status = 1;
        try (var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8))) {
            Load load = new Load(arguments);
            for (String line = input.readLine(); line != null; line = input.readLine()) {
                String[] words = line.split(" ");
                load.obey(words[0], Integer.parseInt(words[1]), Double.parseDouble(words[2]));
            }
            status = 0;
        } catch (Exception error) {
            error.printStackTrace();
        } finally {
            // The coordinators' own threads would keep the process alive.
            Runtime.getRuntime().halt(status);
        }
    }

    private void obey(String work, int count, double seconds) throws Exception {
        List<Worker> workers = hired.computeIfAbsent(work, none -> new ArrayList<>());
        CountDownLatch stranded = new CountDownLatch(count);
        for (int nth = workers.size(); nth < count; nth++) {
            String add = "UPDATE accounts SET balance = balance %s 1 WHERE id = " + nth;
            String move = "INSERT INTO moves VALUES ('" + nth + "')";
            workers.add(switch (work) {
                case "transfer" -> onDatabases(List.of(add.formatted("-"), add.formatted("+")), same -> same);
                case "strand" -> onDatabases(List.of(move, move), new Stranding(nth % 2 == 0, stranded)::around);
                default -> new Worker(IDLE.stream().<XAResource>map(IdleResource::new).toList(), List.of());
            });
        }
        if (work.equals("strand")) {
            workers.forEach(worker -> threads.submit(() -> repeat(worker, 0)));
            if (!stranded.await(1, TimeUnit.MINUTES)) {
                throw new IllegalStateException(stranded.getCount() + " transactions did not get that far");
            }
        }
        System.out.println("reply {}");
        if (seconds > 0) {
            measure(workers.subList(0, count), seconds);
        }
    }

    private Worker onDatabases(List<String> sql, UnaryOperator<XAResource> wrap) throws Exception {
        Worker worker = new Worker(new ArrayList<>(), new ArrayList<>());
        for (int side = 0; side < 2; side++) {
            XAConnection connection = databases.get(side).getXAConnection();
            XAResource resource = wrap.apply(connection.getXAResource());
            names.put(resource, SIDES.get(side));
            worker.resources().add(resource);
            worker.statements().add(connection.getConnection().prepareStatement(sql.get(side)));
        }
        return worker;
    }

    private void measure(List<Worker> workers, double seconds) throws Exception {
        CompilationMXBean compiler = ManagementFactory.getCompilationMXBean();
        long compiledMs = compiler.getTotalCompilationTime();
        long began = System.nanoTime();
        long until = began + (long) (seconds * 1e9);
        List<Callable<Histogram>> loops = new ArrayList<>();
        workers.forEach(worker -> loops.add(() -> repeat(worker, until)));
        Histogram micros = new Histogram(2);
        for (Future<Histogram> loop : threads.invokeAll(loops)) {
            micros.add(loop.get());
        }
        long committed = micros.getTotalCount();
        System.out.printf(Locale.ROOT,
                "reply {\"committed\": %d, \"per_second\": %.1f, \"p99_ms\": %.3f, \"compiling_ms\": %d}%n",
                committed, committed * 1e9 / (System.nanoTime() - began), micros.getValueAtPercentile(99) / 1e3,
                compiler.getTotalCompilationTime() - compiledMs);
    }

    private Histogram repeat(Worker worker, long until) throws Exception {
        Histogram micros = new Histogram(2);
        long now = System.nanoTime();
        do {
            long began = now;
            manager.begin();
            for (int side = 0; side < 2; side++) {
                manager.getTransaction().enlistResource(worker.resources().get(side));
                if (!worker.statements().isEmpty()) {
                    worker.statements().get(side).executeUpdate();
                }
            }
            manager.commit();
            now = System.nanoTime();
            micros.recordValue((now - began) / 1000);
        } while (now - until < 0);
        return micros;
    }
}
