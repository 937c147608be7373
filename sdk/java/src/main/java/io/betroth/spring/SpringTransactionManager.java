package io.betroth.spring;

import io.betroth.Betroth;
import io.betroth.BetrothTransactionManager;
import jakarta.transaction.NotSupportedException;
import jakarta.transaction.SystemException;
import java.time.Duration;
import org.springframework.transaction.TransactionDefinition;
import org.springframework.transaction.jta.JtaTransactionManager;
import org.springframework.transaction.jta.JtaTransactionObject;

/** Passes {@code readOnly} on, for which Jakarta Transactions has no word. */
final class SpringTransactionManager extends JtaTransactionManager {
    private static final long serialVersionUID = 1L;

    private final transient BetrothTransactionManager manager;

    SpringTransactionManager(Betroth betroth) {
        super(betroth.transactionManager(), betroth.transactionManager());
        manager = betroth.transactionManager();
        setTransactionSynchronizationRegistry(betroth.synchronizationRegistry());
    }

    @Override
    protected void doJtaBegin(JtaTransactionObject transaction, TransactionDefinition definition)
            throws NotSupportedException, SystemException {
        applyIsolationLevel(transaction, definition.getIsolationLevel());
        int seconds = determineTimeout(definition);
        // Spring would set the thread's timeout, which a transaction begun within this one would inherit.
        if (seconds > 0) {
            manager.begin(Duration.ofSeconds(seconds));
        } else {
            manager.begin();
        }
        if (definition.isReadOnly()) {
            manager.getTransaction().setReadOnly();
        }
    }
}
