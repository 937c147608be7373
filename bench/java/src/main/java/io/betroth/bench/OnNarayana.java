package io.betroth.bench;

import com.arjuna.ats.arjuna.common.ObjectStoreEnvironmentBean;
import com.arjuna.ats.arjuna.common.arjPropertyManager;
import com.arjuna.ats.arjuna.common.recoveryPropertyManager;
import com.arjuna.ats.arjuna.recovery.RecoveryManager;
import com.arjuna.ats.internal.arjuna.objectstore.hornetq.HornetqJournalEnvironmentBean;
import com.arjuna.ats.internal.arjuna.objectstore.hornetq.HornetqObjectStoreAdaptor;
import com.arjuna.ats.internal.arjuna.recovery.AtomicActionRecoveryModule;
import com.arjuna.ats.internal.jta.recovery.arjunacore.JTAActionStatusServiceXAResourceOrphanFilter;
import com.arjuna.ats.internal.jta.recovery.arjunacore.JTANodeNameXAResourceOrphanFilter;
import com.arjuna.ats.internal.jta.recovery.arjunacore.JTATransactionLogXAResourceOrphanFilter;
import com.arjuna.ats.internal.jta.recovery.arjunacore.XARecoveryModule;
import com.arjuna.ats.jta.common.jtaPropertyManager;
import com.arjuna.ats.jta.recovery.XAResourceRecoveryHelper;
import com.arjuna.common.internal.util.propertyservice.BeanPopulator;
import jakarta.transaction.TransactionManager;
import java.util.List;
import java.util.concurrent.Callable;
import javax.transaction.xa.XAResource;

final class OnNarayana implements Coordinator {
    private final XARecoveryModule recovery;

    OnNarayana(String folder, boolean journal, boolean tuned) throws Exception {
        String node = journal ? "journal" : "files";
        arjPropertyManager.getCoreEnvironmentBean().setNodeIdentifier(node);
        BeanPopulator.getDefaultInstance(ObjectStoreEnvironmentBean.class).setObjectStoreDir(folder);
        for (String store : List.of("stateStore", "communicationStore")) {
            BeanPopulator.getNamedInstance(ObjectStoreEnvironmentBean.class, store).setObjectStoreDir(folder);
        }
        if (journal) {
            BeanPopulator.getDefaultInstance(ObjectStoreEnvironmentBean.class)
                    .setObjectStoreType(HornetqObjectStoreAdaptor.class.getName());
            var settings = BeanPopulator.getDefaultInstance(HornetqJournalEnvironmentBean.class);
            settings.setStoreDir(folder + "/journal");
            if (tuned) {
                settings.setAsyncIO(true);
                settings.setMaxIO(500);
                settings.setBufferFlushesPerSecond(20_000);
                // A lost deletion only repeats phase two, as a lost end record does in Betroth.
                settings.setSyncDeletes(false);
            }
        }
        // The jar's own configuration has no XA recovery, which every server that embeds it adds.
        jtaPropertyManager.getJTAEnvironmentBean().setXaRecoveryNodes(List.of(node));
        jtaPropertyManager.getJTAEnvironmentBean().setXaResourceOrphanFilterClassNames(List.of(
                JTATransactionLogXAResourceOrphanFilter.class.getName(),
                JTANodeNameXAResourceOrphanFilter.class.getName(),
                JTAActionStatusServiceXAResourceOrphanFilter.class.getName()));
        recovery = new XARecoveryModule();
        var environment = recoveryPropertyManager.getRecoveryEnvironmentBean();
        environment.setRecoveryModules(List.of(new AtomicActionRecoveryModule(), recovery));
        environment.setRecoveryListener(false);
    }

    @Override
    public TransactionManager manager() {
        RecoveryManager.manager();
        return com.arjuna.ats.jta.TransactionManager.transactionManager();
    }

    @Override
    public void register(String name, Callable<XAResource> open) throws Exception {
        XAResource resource = open.call();
        recovery.addXAResourceRecoveryHelper(new XAResourceRecoveryHelper() {
            @Override
            public boolean initialise(String parameters) {
                return true;
            }

            @Override
            public XAResource[] getXAResources() {
                return new XAResource[] {resource};
            }
        });
    }
}
