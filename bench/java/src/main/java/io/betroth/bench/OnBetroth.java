package io.betroth.bench;

import io.betroth.Betroth;
import io.betroth.XaConnector;
import jakarta.transaction.TransactionManager;
import java.util.concurrent.Callable;
import javax.transaction.xa.XAResource;

final class OnBetroth implements Coordinator {
    private final Betroth betroth;

    OnBetroth(String endpoints) {
        betroth = Betroth.connect(endpoints);
    }

    @Override
    public TransactionManager manager() {
        return betroth.transactionManager();
    }

    @Override
    public void register(String name, Callable<XAResource> open) {
        betroth.register(name, () -> new XaConnector.Opened(open.call(), () -> {}));
    }
}
