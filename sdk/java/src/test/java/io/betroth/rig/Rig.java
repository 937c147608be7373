package io.betroth.rig;

import io.betroth.internal.Deadline;
import java.io.File;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.Future;
import java.util.concurrent.FutureTask;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;

/** Starts and waits for the processes that the tests share. All of them end with this JVM. */
public final class Rig {
    /** Far more than anything needs, since a loaded machine must not fail a test. */
    public static final Duration PATIENCE = Duration.ofSeconds(60);
    /** A loopback address of this process's own, so that a port stays free while its server is down. */
    public static final String HOST = host(ProcessHandle.current().pid());
    private static final AtomicInteger PORT = new AtomicInteger(20_000);
    private static final AtomicInteger NAME = new AtomicInteger();
    /** Runs a server until its input closes, however this JVM ends, and then removes its files. */
    private static final String KEEPER = """
            signal=$1; dir=$2; shift 2; "$@" & read -r _; kill -$signal $!; wait; rm -rf "$dir"
            """;
    /** A process that is collected has its input closed. */
    private static final List<Process> KEPT = new CopyOnWriteArrayList<>();

    private Rig() {}

    /** Work that a test does not expect to fail. */
    public interface Work {
        void run() throws Exception;
    }

    private static String host(long pid) {
        return "127." + (64 | pid >> 16 & 63) + "." + (pid >> 8 & 255) + "." + (pid & 255);
    }

    public static int port() {
        return PORT.getAndIncrement();
    }

    public static String name(String prefix) {
        return prefix + NAME.incrementAndGet();
    }

    public static <T> T get(Callable<T> work) {
        try {
            return work.call();
        } catch (Exception error) {
            throw new AssertionError(error);
        }
    }

    public static <T> Future<T> elsewhere(Callable<T> work) {
        FutureTask<T> task = new FutureTask<>(work);
        Thread thread = new Thread(task);
        thread.setDaemon(true);
        thread.start();
        return task;
    }

    public static <T> T await(Future<T> result) {
        return get(() -> result.get(PATIENCE.toSeconds(), TimeUnit.SECONDS));
    }

    /** An exception counts as "not yet". */
    public static void until(String what, Callable<Boolean> condition) {
        Deadline limit = Deadline.after(PATIENCE);
        Exception last = null;
        for (long pauseMs = 2; !limit.hasPassed(); pauseMs = Math.min(2 * pauseMs, 50)) {
            try {
                if (condition.call()) {
                    return;
                }
            } catch (Exception error) {
                last = error;
            }
            Deadline.pause(Duration.ofMillis(pauseMs));
        }
        throw new AssertionError("waited in vain until " + what, last);
    }

    /** Not in /tmp, which may be a tmpfs, where there is no direct I/O. */
    public static Path folder() {
        return get(() -> Files.createTempDirectory(Path.of("/var/tmp"), "betroth-java-"));
    }

    static void keep(String signal, Path folder, List<String> server) {
        List<String> command = new ArrayList<>(List.of("sh", "-c", KEEPER, "keeper", signal, folder.toString()));
        command.addAll(server);
        KEPT.add(get(() -> new ProcessBuilder(command).directory(new File("/")).redirectErrorStream(true)
                .redirectOutput(folder.resolve("log").toFile()).start()));
    }

    /** Gives the output of a command that must succeed. */
    public static String run(ProcessBuilder command) {
        return get(() -> {
            Process process = command.start();
            try {
                Future<byte[]> errors = elsewhere(process.getErrorStream()::readAllBytes);
                Future<byte[]> output = elsewhere(process.getInputStream()::readAllBytes);
                if (!process.waitFor(3 * PATIENCE.toSeconds(), TimeUnit.SECONDS)) {
                    throw new AssertionError(command.command() + " did not end");
                }
                String text = new String(output.get(), StandardCharsets.UTF_8);
                if (process.exitValue() != 0) {
                    throw new AssertionError(command.command() + ": " + text
                            + new String(errors.get(), StandardCharsets.UTF_8));
                }
                return text;
            } finally {
                process.destroyForcibly();
            }
        });
    }

    public static ProcessBuilder java(String... arguments) {
        List<String> command = new ArrayList<>(List.of(System.getProperty("java.home") + "/bin/java",
                "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"));
        command.addAll(List.of(arguments));
        return new ProcessBuilder(command);
    }

    public static void signal(String signal, long pid) {
        run(new ProcessBuilder("sh", "-c", "kill -" + signal + " " + pid));
    }
}
