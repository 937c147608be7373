package io.betroth.bench;

import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** A participant that votes yes, so that every commit is logged, and keeps nothing. */
class IdleResource implements XAResource {
    private final String name;

    IdleResource(String name) {
        this.name = name;
    }

    final boolean isNamed(String other) {
        return name.equals(other);
    }

    @Override
    public boolean isSameRM(XAResource other) {
        return other instanceof IdleResource idle && idle.isNamed(name);
    }

    @Override
    public int prepare(Xid xid) {
        return XA_OK;
    }

    @Override
    public Xid[] recover(int flags) {
        return new Xid[0];
    }

    @Override
    public int getTransactionTimeout() {
        return 0;
    }

    @Override
    public boolean setTransactionTimeout(int seconds) {
        return false;
    }

    @Override
    public void start(Xid xid, int flags) {}

    @Override
    public void end(Xid xid, int flags) {}

    @Override
    public void commit(Xid xid, boolean onePhase) {}

    @Override
    public void rollback(Xid xid) {}

    @Override
    public void forget(Xid xid) {}
}
