package io.betroth;

import static org.junit.jupiter.api.Assertions.assertEquals;

import io.betroth.rig.Rig;
import io.betroth.rig.Shared;
import java.util.List;
import org.junit.jupiter.api.Test;

/** Runs the example as {@code check} has built it, outside the checkout. */
class ExampleCheck extends Shared {
    private static String runExample() {
        return Rig.run(Rig.java("-jar", System.getProperty("example.jar"), "--betroth.endpoints=" + CLUSTER.endpoint(0),
                "--spring.datasource.url=" + ORDERS.jdbcUrl(), "--betroth.datasources.stock.url=" + STOCK.jdbcUrl()));
    }

    @Test
    void oneOrderCommitsEverywhereAndTheNextNowhere() throws InterruptedException {
        CLUSTER.run("queue", "create", "shipping");
        assertEquals(List.of("Placed order 1", "Refused: only 3 left", "Orders: 1, in stock: 3"),
                runExample().lines().toList());
        assertEquals(List.of("7"), ORDERS.sql("SELECT quantity FROM purchase"));
        assertEquals(List.of("Ship order 1"), BETROTH.queue("shipping").dequeue(10, Rig.PATIENCE).stream()
                .map(delivery -> delivery.message().text()).toList());
    }
}
