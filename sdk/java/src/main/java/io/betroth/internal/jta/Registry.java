package io.betroth.internal.jta;

import jakarta.transaction.Status;
import jakarta.transaction.Synchronization;
import jakarta.transaction.TransactionSynchronizationRegistry;
import java.util.Objects;

/** What frameworks may do with the current transaction, short of ending it. */
public final class Registry implements TransactionSynchronizationRegistry {
    private final Coordinator coordinator;

    public Registry(Coordinator coordinator) {
        this.coordinator = coordinator;
    }

    /** Equal for one transaction, and gives no hold on it. */
    private static final class Key {
        private final Part part;

        Key(Part part) {
            this.part = part;
        }

        @Override
        public boolean equals(Object other) {
            return other instanceof Key key && key.part == part;
        }

        @Override
        public int hashCode() {
            return part.hashCode();
        }
    }

    @Override
    public Object getTransactionKey() {
        Part part = coordinator.getTransaction();
        return part == null ? null : new Key(part);
    }

    @Override
    public void putResource(Object key, Object value) {
        coordinator.required().values().put(Objects.requireNonNull(key), value);
    }

    @Override
    public Object getResource(Object key) {
        return coordinator.required().values().get(Objects.requireNonNull(key));
    }

    @Override
    public void registerInterposedSynchronization(Synchronization synchronization) {
        coordinator.required().interpose(synchronization);
    }

    @Override
    public int getTransactionStatus() {
        return coordinator.getStatus();
    }

    @Override
    public void setRollbackOnly() {
        coordinator.setRollbackOnly();
    }

    @Override
    public boolean getRollbackOnly() {
        int status = coordinator.required().getStatus();
        return status == Status.STATUS_MARKED_ROLLBACK || status == Status.STATUS_ROLLING_BACK
                || status == Status.STATUS_ROLLEDBACK;
    }
}
