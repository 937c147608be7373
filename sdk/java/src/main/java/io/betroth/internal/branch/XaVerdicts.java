package io.betroth.internal.branch;

import io.betroth.internal.Errors;
import java.lang.System.Logger.Level;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/** What the errors of an {@code XAResource} say about a branch. */
final class XaVerdicts {
    private XaVerdicts() {}

    static boolean isRollback(XAException error) {
        return error.errorCode >= XAException.XA_RBBASE && error.errorCode <= XAException.XA_RBEND;
    }

    static boolean isHeuristic(XAException error) {
        return error.errorCode >= XAException.XA_HEURMIX && error.errorCode <= XAException.XA_HEURHAZ;
    }

    static Failure failure(Failure.Kind kind, String what, XAException error) {
        String detail = error.getMessage() == null ? "" : ": " + error.getMessage();
        return new Failure(kind, what + " (XA error " + error.errorCode + detail + ")", error);
    }

    /** Commits or rolls back a branch that was prepared, or else rolls back one that may have been. */
    static void finish(XAResource resource, XaId id, boolean commit) throws Failure {
        try {
            if (commit) {
                resource.commit(id, false);
            } else {
                resource.rollback(id);
            }
        } catch (XAException error) {
            judge(resource, id, commit, error);
        }
    }

    /** Returns if the branch has the outcome that was asked for. Damage is left for the caller to forget. */
    static void judge(XAResource resource, XaId id, boolean commit, XAException error) throws Failure {
        int code = error.errorCode;
        if (code == (commit ? XAException.XA_HEURCOM : XAException.XA_HEURRB)) {
            forget(resource, id);
        } else if (commit && (code == XAException.XA_HEURRB || isRollback(error))) {
            throw failure(Failure.Kind.UNDONE, "it rolled its branch back by itself; repair its data", error);
        } else if (isHeuristic(error)) {
            throw failure(Failure.Kind.DAMAGED, "it ended its branch by itself; check its data", error);
        } else if (code == XAException.XAER_NOTA || commit && code == XAException.XAER_RMERR) {
            // Some resources disown a branch that another connection still has.
            if (mayHold(resource, id)) {
                throw failure(Failure.Kind.LOST, "it could not finish its branch", error);
            }
            if (code == XAException.XAER_RMERR) {
                throw failure(Failure.Kind.DAMAGED, "its commit failed and its branch is gone; check its data", error);
            }
        } else if (!isRollback(error)) {
            throw failure(Failure.Kind.LOST, "it could not finish its branch", error);
        }
    }

    private static boolean mayHold(XAResource resource, XaId id) {
        try {
            return XaId.preparedIn(resource).contains(id.xid());
        } catch (XAException unheard) {
            return true;
        }
    }

    static void forget(XAResource resource, XaId id) {
        try {
            resource.forget(id);
        } catch (XAException | RuntimeException error) {
            Errors.LOG.log(Level.WARNING, "the resource did not forget branch " + id, error);
        }
    }
}
