package io.betroth.internal.branch;

import betroth.v1.Session.PreparedBranch;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import java.lang.System.Logger.Level;

/** A branch that this process prepares and finishes. One thread at a time works on it. */
public abstract class Branch {
    /** How far it has got. */
    public enum Progress {
        OPEN,
        /** Its vote was asked for and not heard. It may be open, or prepared. */
        VOTING,
        PREPARED,
        OVER
    }

    final String xid;
    final String resource;
    final Custodian custodian;
    Progress progress = Progress.OPEN;
    private Failure failure;
    private Failure damage;

    Branch(String xid, String resource, Custodian custodian) {
        this.xid = xid;
        this.resource = resource;
        this.custodian = custodian;
    }

    abstract void askVote(Deadline limit) throws Failure;

    abstract void commitUnprepared(Deadline limit) throws Failure;

    abstract void rollBackUnprepared(Deadline limit) throws Failure;

    abstract void finishPrepared(boolean commit, Deadline limit) throws Failure;

    /** Gives the connection back, in no transaction or else closed. */
    public abstract void release();

    /** Whether it was enlisted to read only. Such a branch stays open until the outcome is known. */
    public abstract boolean isReadOnly();

    /** Whether it is prepared, with work that the outcome matters to. */
    public abstract boolean hasPreparedWrites();

    /** Whether any thread may work on it. */
    public abstract boolean isThreadFree();

    /** Whether a node that came to finish it would learn anything. */
    public boolean needsNode() {
        return progress == Progress.PREPARED || damage != null;
    }

    public PreparedBranch.Builder listing() {
        return PreparedBranch.newBuilder().setNumber(Ids.branchOf(xid)).setResource(resource);
    }

    /** Makes the connection's next enlistment ask a node again, in case the resource has changed. */
    public abstract void doubtAdmission();

    public final String xid() {
        return xid;
    }

    public final Custodian custodian() {
        return custodian;
    }

    public final Progress progress() {
        return progress;
    }

    /** Why its last step failed, or null. */
    public final Failure failure() {
        return failure;
    }

    /** How someone else ended it, or null. */
    public final Failure damage() {
        return damage;
    }

    public final String blame(Failure problem) {
        return resource + ": " + problem.getMessage();
    }

    public final void vote(Deadline limit) {
        progress = Progress.VOTING;
        if (!attempt(() -> askVote(limit))) {
            doubtAdmission();
        }
    }

    public final void commitInOnePhase(Deadline limit) {
        if (attempt(() -> commitUnprepared(limit))) {
            progress = Progress.OVER;
        }
    }

    /** Leaves a prepared branch as it is if it cannot be finished. */
    public final void finish(boolean commit, Deadline limit) {
        boolean done = switch (progress) {
            case PREPARED -> attempt(() -> finishPrepared(commit, limit));
            // Only a read-only branch is still open at a commit.
            case OPEN, VOTING -> attempt(() -> {
                if (commit) {
                    commitUnprepared(limit);
                } else {
                    rollBackUnprepared(limit);
                }
            });
            case OVER -> true;
        };
        if (done) {
            progress = Progress.OVER;
        } else if (progress == Progress.PREPARED) {
            Errors.LOG.log(Level.WARNING, "left branch {0} to be recovered: {1}", xid, blame(failure));
        }
    }

    private interface Step {
        void run() throws Failure;
    }

    private boolean attempt(Step step) {
        failure = null;
        try {
            step.run();
            return true;
        } catch (Failure known) {
            failure = known;
        } catch (Exception | Error unforeseen) {
            failure = new Failure(Failure.Kind.LOST, unforeseen.toString(), unforeseen);
        }
        if (failure.kind() != Failure.Kind.LOST) {
            progress = Progress.OVER;
            damage = failure.kind() == Failure.Kind.ROLLED_BACK ? null : failure;
        }
        return false;
    }
}
