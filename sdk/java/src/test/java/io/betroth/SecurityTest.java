package io.betroth;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;

import io.betroth.BetrothException.Kind;
import io.betroth.locks.LockSession;
import io.betroth.locks.Mode;
import io.betroth.queues.QueueMessage;
import io.betroth.rig.Cluster;
import io.betroth.rig.Rig;
import io.betroth.rig.Shared;
import jakarta.transaction.SystemException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;

class SecurityTest extends Shared {
    private static final Cluster SECURE = new Cluster(1, true);

    private static Betroth.Builder trusting() {
        return Betroth.builder(SECURE.endpoint(0)).searchTimeout(Rig.PATIENCE).tlsCa(SECURE.folder().resolve("ca.crt"));
    }

    private static String token(String name, String... scopes) {
        return SECURE.run(Stream.concat(Stream.of("token", "create", name, "--role", "application"), Stream.of(scopes))
                .toArray(String[]::new)).get("token").asText();
    }

    @Test
    void twoTokensShareATransactionThroughItsContext() throws Exception {
        Path file = Files.writeString(SECURE.folder().resolve("caller.token"), token("caller") + "\r\n");
        String queue = SECURE.newQueue();
        try (Betroth caller = trusting().tokenFile(file).connect();
                Betroth callee = trusting().token(token("callee")).connect()) {
            caller.transactionManager().begin();
            BetrothTransaction root = caller.transactionManager().getTransaction();
            String context = root.context();
            assertThrows(BetrothException.class, () -> callee.transactionManager().attach(root.tid()));
            callee.transactionManager().attach(context);
            callee.queue(queue).enqueue(QueueMessage.of(move));
            callee.transactionManager().commit();
            root.commit();
            assertEquals(move, caller.queue(queue).dequeue(Rig.PATIENCE).orElseThrow().message().text());
        }
    }

    @Test
    void aTokenIsHeldToItsScopesUntilItIsRevoked() throws Exception {
        String queue = SECURE.newQueue();
        try (Betroth client = trusting().token(token("narrow", "--lock-prefix", "mine", "--queue", "other")).connect();
                LockSession locks = client.lockSession(Duration.ofSeconds(30))) {
            locks.lock("mine", Mode.EX).close();
            assertSays("scopes", assertThrows(BetrothException.class, () -> locks.lock("theirs", Mode.EX)));
            assertKind(Kind.DENIED, () -> client.queue(queue).enqueue(QueueMessage.of(move)));
            SECURE.run("token", "revoke", "narrow");
            Rig.until("its session has ended", () -> client.endpoint().isEmpty());
            assertThrows(SystemException.class, client.transactionManager()::begin);
        }
    }

    @Test
    void eachSideRefusesWhatItCannotTrust() {
        assertKind(Kind.DENIED, () -> trusting().connect());
        assertKind(Kind.DENIED, () -> trusting().token("wrong").connect());
        SECURE.run("cert", "ca", "--dir", "other");
        assertKind(Kind.DENIED, () -> trusting().tlsCa(SECURE.folder().resolve("other/ca.crt")).connect());
        assertThrows(IllegalArgumentException.class,
                () -> trusting().tlsCa(SECURE.folder().resolve("n0.key")).connect());
        assertThrows(IllegalArgumentException.class,
                () -> Betroth.builder(SECURE.endpoint(0)).token("secret").connect());
    }
}
