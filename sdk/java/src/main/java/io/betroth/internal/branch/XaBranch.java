package io.betroth.internal.branch;

import io.betroth.internal.Deadline;
import java.util.ArrayList;
import java.util.IdentityHashMap;
import java.util.List;
import java.util.Map;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/** A branch in any resource manager, which only a process that has registered it can recover. */
public final class XaBranch extends Branch {
    private enum Association { ACTIVE, SUSPENDED, ENDED }

    private final XaId id;
    private final XAResource first;
    private final Recovery recovery;
    private final Map<XAResource, Association> associations = new IdentityHashMap<>();
    private final List<XAResource> members = new ArrayList<>();
    private boolean broken;

    XaBranch(String xid, Recovery recovery, Custodian custodian, XAResource first) throws XAException {
        super(xid, recovery.name(), custodian);
        this.id = new XaId(xid);
        this.first = first;
        this.recovery = recovery;
        start(first, XAResource.TMNOFLAGS);
    }

    private void start(XAResource member, int flags) throws XAException {
        member.start(id, flags);
        if (associations.put(member, Association.ACTIVE) == null) {
            members.add(member);
        }
    }

    public boolean has(XAResource member) {
        return associations.containsKey(member);
    }

    public boolean isSameResourceManager(XAResource other) throws XAException {
        return other.isSameRM(first);
    }

    /** Associates a new member with the branch, or one that was delisted. */
    public void join(XAResource member) throws XAException {
        Association association = associations.get(member);
        if (association != Association.ACTIVE) {
            start(member, association == Association.SUSPENDED ? XAResource.TMRESUME : XAResource.TMJOIN);
        }
    }

    /** Tells whether the member was associated. */
    public boolean delist(XAResource member, int flag) throws XAException {
        Association next = flag == XAResource.TMSUSPEND ? Association.SUSPENDED : Association.ENDED;
        Association last = associations.get(member);
        if (last == next || last == Association.ENDED) {
            return false;
        }
        associations.put(member, Association.ENDED);
        member.end(id, flag);
        associations.put(member, next);
        return true;
    }

    /** Gives the first error, or null. */
    private Exception endAll(int flag) {
        Exception firstError = null;
        for (XAResource member : members) {
            try {
                delist(member, flag);
            } catch (XAException | RuntimeException error) {
                firstError = firstError == null ? error : firstError;
            }
        }
        return firstError;
    }

    private void endWork(Deadline limit) throws Failure {
        Exception error = endAll(XAResource.TMSUCCESS);
        if (error != null) {
            try {
                rollBackUnprepared(limit);
            } catch (Failure failure) {
                if (failure.kind() != Failure.Kind.LOST) {
                    throw failure;
                }
                broken = true;
            }
            throw Failure.rolledBack("its work could not be ended: " + error, error);
        }
    }

    @Override
    void askVote(Deadline limit) throws Failure {
        endWork(limit);
        try {
            progress = first.prepare(id) == XAResource.XA_RDONLY ? Progress.OVER : Progress.PREPARED;
        } catch (XAException error) {
            Failure.Kind kind = XaVerdicts.isRollback(error) ? Failure.Kind.ROLLED_BACK : Failure.Kind.LOST;
            throw XaVerdicts.failure(kind, "it did not prepare", error);
        }
    }

    @Override
    void commitUnprepared(Deadline limit) throws Failure {
        endWork(limit);
        try {
            first.commit(id, true);
        } catch (XAException error) {
            if (!XaVerdicts.isHeuristic(error)) {
                Failure.Kind kind = XaVerdicts.isRollback(error) ? Failure.Kind.ROLLED_BACK : Failure.Kind.LOST;
                throw XaVerdicts.failure(kind, "its commit failed", error);
            }
            try {
                XaVerdicts.judge(first, id, true, error);
            } catch (Failure damage) {
                throw forgotten(damage);
            }
        }
    }

    @Override
    void rollBackUnprepared(Deadline limit) throws Failure {
        endAll(XAResource.TMFAIL);
        finishPrepared(false, limit);
    }

    @Override
    void finishPrepared(boolean commit, Deadline limit) throws Failure {
        try {
            XaVerdicts.finish(first, id, commit);
        } catch (Failure failure) {
            throw forgotten(failure);
        }
    }

    /** The application is about to hear of a heuristic outcome, so the resource need not keep it. */
    private Failure forgotten(Failure failure) {
        if (failure.getCause() instanceof XAException error && XaVerdicts.isHeuristic(error)) {
            XaVerdicts.forget(first, id);
        }
        return failure;
    }

    @Override
    public void release() {
        if (progress == Progress.PREPARED || progress == Progress.VOTING) {
            recovery.adopt(xid, first);
        } else {
            recovery.noteFinished(xid);
        }
        custodian.release(progress == Progress.OVER && !broken);
    }

    @Override
    public boolean needsNode() {
        return progress == Progress.PREPARED;
    }

    @Override
    public boolean isReadOnly() {
        return false;
    }

    @Override
    public boolean hasPreparedWrites() {
        return progress == Progress.PREPARED;
    }

    @Override
    public boolean isThreadFree() {
        return false;
    }

    @Override
    public void doubtAdmission() {
        recovery.hurry();
    }
}
