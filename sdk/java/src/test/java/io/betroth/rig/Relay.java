package io.betroth.rig;

import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CopyOnWriteArrayList;

/** Passes TCP on to a port of the tests' own, until it sees what it was told to lose. */
public final class Relay implements AutoCloseable {
    private final ServerSocket listener;
    private final List<Socket> sockets = new CopyOnWriteArrayList<>();
    private final CompletableFuture<Void> struck = new CompletableFuture<>();
    private volatile String trigger;
    private volatile boolean delivered;

    public Relay(int target) throws IOException {
        listener = new ServerSocket(Rig.port(), 50, InetAddress.getByName(Rig.HOST));
        Rig.elsewhere(() -> {
            while (true) {
                Socket near = listener.accept();
                Socket far = new Socket(Rig.HOST, target);
                sockets.addAll(List.of(near, far));
                Rig.elsewhere(() -> pump(near, far, true));
                Rig.elsewhere(() -> pump(far, near, false));
            }
        });
    }

    public int port() {
        return listener.getLocalPort();
    }

    /** Loses the request that has this text, and everything after it. Completes when it has. */
    public CompletableFuture<Void> loseRequest(String text) {
        trigger = text;
        return struck;
    }

    /** As {@link #loseRequest}, but the request itself arrives. */
    public CompletableFuture<Void> loseAnswer(String text) {
        delivered = true;
        return loseRequest(text);
    }

    private Void pump(Socket from, Socket to, boolean requests) throws IOException {
        try (from; to) {
            to.setTcpNoDelay(true);
            byte[] buffer = new byte[65_536];
            for (int count; (count = from.getInputStream().read(buffer)) > 0; ) {
                boolean hit = requests && trigger != null
                        && new String(buffer, 0, count, StandardCharsets.ISO_8859_1).contains(trigger)
                        && struck.complete(null);
                if (!struck.isDone() || hit && delivered) {
                    to.getOutputStream().write(buffer, 0, count);
                }
            }
        }
        return null;
    }

    /** Breaks every connection, and takes no more. */
    public void cut() throws IOException {
        listener.close();
        for (Socket socket : sockets) {
            socket.close();
        }
    }

    @Override
    public void close() throws IOException {
        cut();
    }
}
