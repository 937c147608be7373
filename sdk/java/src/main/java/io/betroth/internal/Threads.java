package io.betroth.internal;

import java.lang.System.Logger.Level;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Executor;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.ScheduledThreadPoolExecutor;
import java.util.concurrent.ThreadFactory;
import java.util.concurrent.TimeUnit;

/** The threads that all clients share. They are daemons, and end when idle, so none needs closing. */
public final class Threads {
    private static final ExecutorService WORKERS = Executors.newCachedThreadPool(named("betroth-worker"));
    private static final ScheduledThreadPoolExecutor TIMER = new ScheduledThreadPoolExecutor(1, named("betroth-timer"));

    static {
        TIMER.setRemoveOnCancelPolicy(true);
        TIMER.setKeepAliveTime(1, TimeUnit.MINUTES);
        TIMER.allowCoreThreadTimeOut(true);
    }

    private Threads() {}

    private static ThreadFactory named(String name) {
        return task -> {
            Thread thread = new Thread(task, name);
            thread.setDaemon(true);
            return thread;
        };
    }

    public static Executor workers() {
        return WORKERS;
    }

    public static CompletableFuture<Void> run(Runnable task) {
        return CompletableFuture.runAsync(task, WORKERS);
    }

    /** For a task that lasts as long as a session. */
    public static CompletableFuture<Void> start(String name, Runnable task) {
        return CompletableFuture.runAsync(task, wrapped -> named(name).newThread(wrapped).start())
                .whenComplete((done, failure) -> {
                    if (failure != null) {
                        Errors.LOG.log(Level.ERROR, name + " failed", failure);
                    }
                });
    }

    /** The task must not block. */
    public static Future<?> at(Deadline moment, Runnable task) {
        return TIMER.schedule(task, moment.nanosLeft(), TimeUnit.NANOSECONDS);
    }
}
