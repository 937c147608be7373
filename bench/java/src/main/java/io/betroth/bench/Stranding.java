package io.betroth.bench;

import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Semaphore;
import java.util.concurrent.atomic.AtomicInteger;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** Stops one transaction for good between its phases, with both branches prepared. */
final class Stranding {
    private final boolean decided;
    private final CountDownLatch stopped;
    private final AtomicInteger votes = new AtomicInteger();

    /** A decided one stops at its first order to commit, and any other as its last vote returns. */
    Stranding(boolean decided, CountDownLatch stopped) {
        this.decided = decided;
        this.stopped = stopped;
    }

    XAResource around(XAResource resource) {
        return new Stopping(resource);
    }

    private void stopIf(boolean now) {
        if (now) {
            stopped.countDown();
            new Semaphore(0).acquireUninterruptibly();
        }
    }

    /** Not a proxy, which is serializable, and which Narayana would therefore try to log. */
    private final class Stopping implements XAResource {
        private final XAResource resource;

        Stopping(XAResource resource) {
            this.resource = resource;
        }

        @Override
        public int prepare(Xid xid) throws XAException {
            int vote = resource.prepare(xid);
            stopIf(votes.incrementAndGet() == 2 && !decided);
            return vote;
        }

        @Override
        public void commit(Xid xid, boolean onePhase) {
            stopIf(true);
        }

        @Override
        public void start(Xid xid, int flags) throws XAException {
            resource.start(xid, flags);
        }

        @Override
        public void end(Xid xid, int flags) throws XAException {
            resource.end(xid, flags);
        }

        @Override
        public void rollback(Xid xid) throws XAException {
            resource.rollback(xid);
        }

        @Override
        public void forget(Xid xid) throws XAException {
            resource.forget(xid);
        }

        @Override
        public Xid[] recover(int flags) throws XAException {
            return resource.recover(flags);
        }

        @Override
        public boolean isSameRM(XAResource other) throws XAException {
            return resource.isSameRM(other);
        }

        @Override
        public int getTransactionTimeout() throws XAException {
            return resource.getTransactionTimeout();
        }

        @Override
        public boolean setTransactionTimeout(int seconds) throws XAException {
            return resource.setTransactionTimeout(seconds);
        }
    }
}
