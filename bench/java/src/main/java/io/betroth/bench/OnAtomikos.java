package io.betroth.bench;

import com.atomikos.datasource.ResourceException;
import com.atomikos.datasource.xa.XATransactionalResource;
import com.atomikos.icatch.config.Configuration;
import com.atomikos.icatch.jta.UserTransactionManager;
import jakarta.transaction.TransactionManager;
import java.util.concurrent.Callable;
import java.util.function.BiPredicate;
import javax.transaction.xa.XAResource;

final class OnAtomikos implements Coordinator {
    private final BiPredicate<String, XAResource> belongs;

    /** pgjdbc calls no two connections the same resource manager, so {@code belongs} has to say. */
    OnAtomikos(String folder, boolean tuned, BiPredicate<String, XAResource> belongs) {
        this.belongs = belongs;
        set("log_base_dir", folder);
        set("tm_unique_name", "bench");
        set("registered", "true");
        // The default of 50 would refuse the threads.
        set("max_actives", "-1");
        if (tuned) {
            set("checkpoint_interval", "10000");
        }
    }

    private static void set(String name, String value) {
        System.setProperty("com.atomikos.icatch." + name, value);
    }

    @Override
    public TransactionManager manager() throws Exception {
        UserTransactionManager manager = new UserTransactionManager();
        manager.init();
        return manager;
    }

    @Override
    public void register(String name, Callable<XAResource> open) {
        Configuration.addResource(new XATransactionalResource(name) {
            @Override
            protected XAResource refreshXAConnection() {
                try {
                    return open.call();
                } catch (Exception error) {
                    throw new ResourceException("cannot reach " + name, error);
                }
            }

            @Override
            public boolean usesXAResource(XAResource resource) {
                return belongs.test(name, resource);
            }
        });
    }
}
