package io.betroth.rig;

import io.betroth.XaConnector;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.CopyOnWriteArrayList;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** A resource manager in memory, which notes each call and fails those that it is told to. */
public final class Scripted implements XAResource {
    private final List<String> calls = new CopyOnWriteArrayList<>();
    private final Map<String, Rig.Work> hooks = new ConcurrentHashMap<>();
    /** Each branch's state, shared by the connections of one resource manager. */
    private final Map<Xid, String> store;
    private boolean readOnly;

    public Scripted() {
        store = new ConcurrentHashMap<>();
    }

    /** Another connection to the same resource manager. */
    public Scripted(Scripted other) {
        store = other.store;
    }

    public Scripted readOnly() {
        readOnly = true;
        return this;
    }

    /** Runs {@code hook} at the start of each such call. */
    public Scripted on(String call, Rig.Work hook) {
        hooks.put(call, hook);
        return this;
    }

    public Scripted failing(String call, int code) {
        return on(call, () -> {
            throw new XAException(code);
        });
    }

    public XaConnector connector() {
        return () -> new XaConnector.Opened(new Scripted(this), () -> { });
    }

    public String calls() {
        return String.join(" ", calls);
    }

    public List<String> states() {
        return List.copyOf(store.values());
    }

    private void note(String call) throws XAException {
        calls.add(call);
        try {
            hooks.getOrDefault(call, () -> { }).run();
        } catch (XAException | RuntimeException error) {
            throw error;
        } catch (Exception error) {
            throw new AssertionError(error);
        }
    }

    @Override
    public void start(Xid xid, int flags) throws XAException {
        note(flags == TMJOIN ? "join" : flags == TMRESUME ? "resume" : "start");
        store.put(xid, "open");
    }

    @Override
    public void end(Xid xid, int flags) throws XAException {
        note(flags == TMSUSPEND ? "suspend" : flags == TMFAIL ? "fail" : "end");
    }

    @Override
    public int prepare(Xid xid) throws XAException {
        note("prepare");
        store.put(xid, readOnly ? "dropped" : "prepared");
        return readOnly ? XA_RDONLY : XA_OK;
    }

    @Override
    public void commit(Xid xid, boolean onePhase) throws XAException {
        note(onePhase ? "commit-one-phase" : "commit");
        if (!store.replace(xid, onePhase ? "open" : "prepared", "committed")) {
            throw new XAException(XAException.XAER_NOTA);
        }
    }

    @Override
    public void rollback(Xid xid) throws XAException {
        note("rollback");
        if (!store.replace(xid, "open", "aborted") && !store.replace(xid, "prepared", "aborted")) {
            throw new XAException(XAException.XAER_NOTA);
        }
    }

    @Override
    public void forget(Xid xid) throws XAException {
        note("forget");
        store.remove(xid);
    }

    @Override
    public Xid[] recover(int flags) {
        return store.keySet().stream().filter(xid -> "prepared".equals(store.get(xid))).toArray(Xid[]::new);
    }

    @Override
    public boolean isSameRM(XAResource other) {
        return other instanceof Scripted scripted && scripted.store == store;
    }

    @Override
    public int getTransactionTimeout() {
        return 0;
    }

    @Override
    public boolean setTransactionTimeout(int seconds) {
        return false;
    }
}
