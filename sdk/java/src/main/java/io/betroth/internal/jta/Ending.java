package io.betroth.internal.jta;

import betroth.v1.Session.Abort;
import betroth.v1.Session.Commit;
import betroth.v1.Session.Finding;
import betroth.v1.Session.Finished;
import betroth.v1.Session.Reply;
import betroth.v1.Session.Request;
import betroth.v1.Session.Standing;
import io.betroth.BetrothException;
import io.betroth.TransactionState;
import io.betroth.internal.Deadline;
import io.betroth.internal.Errors;
import io.betroth.internal.Ids;
import io.betroth.internal.Threads;
import io.betroth.internal.branch.Branch;
import io.betroth.internal.branch.Branch.Progress;
import io.betroth.internal.branch.Failure;
import io.betroth.internal.wire.Leases;
import io.betroth.internal.wire.Link;
import io.betroth.internal.wire.NodeSession;
import jakarta.transaction.Status;
import java.lang.System.Logger.Level;
import java.util.ArrayList;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import java.util.concurrent.TimeoutException;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.function.IntConsumer;
import java.util.function.Predicate;

/**
 * Commits or aborts a transaction's branches.
 *
 * <p>Until {@code Commit} is sent, nothing can commit the transaction, so it may be aborted here alone.
 * From then on, a prepared branch is finished only with an outcome that a node has told.
 */
final class Ending {
    static final String TIMED_OUT = "its timeout passed";

    private final Link link;
    private final NodeSession session;
    private final String tid;
    private final List<Branch> branches;
    private final Deadline deadline;
    /** Whether the TID has left the SDK, so that there may be branches besides ours. */
    private final boolean announced;
    private final IntConsumer status;
    private boolean anyPrepared;

    Ending(Link link, Leases.Ticket ticket, List<Branch> branches, Deadline deadline, boolean announced,
            IntConsumer status) {
        this.link = link;
        this.session = ticket.session();
        this.tid = ticket.tid();
        this.branches = branches;
        this.deadline = deadline;
        this.announced = announced;
        this.status = status;
    }

    /** Whether a branch was prepared, which rules out a commit that left no record. */
    boolean anyPrepared() {
        return anyPrepared;
    }

    Outcome abort(String reason, Throwable cause) {
        Future<Reply> told = null;
        if (announced) {
            try {
                told = session.send(abortRequest()).exceptionally(unheard -> null);
            } catch (BetrothException ended) {
                Errors.LOG.log(Level.DEBUG, "the end of the session aborts {0}", tid);
            }
        }
        Outcome outcome = rollBack(reason, cause);
        if (told != null) {
            patience().sees(told);
        }
        return outcome;
    }

    Outcome commit() {
        List<Branch> writers = branches.stream().filter(branch -> !branch.isReadOnly()).toList();
        boolean onePhase = Ids.mayLeaveNoRecord(tid) && !announced;
        if (onePhase && writers.size() <= 1) {
            return commitInOnePhase(writers);
        }
        Outcome objection = session.isClosed() ? giveUp(session.lost().getMessage(), null) : vote(branches);
        if (objection != null) {
            return objection;
        }
        if (onePhase && branches.stream().noneMatch(Branch::hasPreparedWrites)) {
            // Nothing was written, so it makes no difference what a sweep does to a branch.
            finish(branches, true);
            return committed(List.of(), Standing.getDefaultInstance());
        }
        List<Branch> listed = prepared();
        return askNode(state -> state == TransactionState.COMMITTED, standing -> {
            finish(branches, true);
            if (!listed.isEmpty() && listed.stream().noneMatch(Branch::needsNode)) {
                Request.Builder finished = Request.newBuilder().setFinished(Finished.newBuilder().setTid(tid));
                // The release of its locks, if it has any, waits for this.
                if (announced) {
                    session.tell(finished);
                } else {
                    session.tellLazily(finished);
                }
            }
            return committed(listed, standing);
        });
    }

    /** Ends a subordinate's work. Its prepared branches are the node's from then on. */
    Outcome handIn() {
        Outcome objection = vote(branches);
        return objection != null ? objection : askNode(state -> state != TransactionState.UNKNOWN, standing -> {
            each(open(), branch -> branch.finish(true, patience()));
            return new Outcome(Outcome.Kind.HANDED_IN, "", null, List.of(), false, List.of());
        });
    }

    private Outcome commitInOnePhase(List<Branch> writers) {
        Outcome objection = vote(branches.stream().filter(Branch::isReadOnly).toList());
        if (objection != null) {
            return objection;
        }
        status.accept(Status.STATUS_COMMITTING);
        for (Branch writer : writers) {
            writer.commitInOnePhase(deadline.plus(link.nodes().search()));
            Failure failure = writer.failure();
            if (failure != null && failure.kind() == Failure.Kind.LOST) {
                finish(branches.stream().filter(Branch::isReadOnly).toList(), false);
                return Outcome.unknown(writer.blame(failure)
                        + "; a commit in one phase leaves no record, so only the data can tell", failure.getCause());
            }
            if (failure != null && failure.kind() != Failure.Kind.UNDONE) {
                return rollBack(writer.blame(failure), failure.getCause());
            }
        }
        finish(branches, true);
        return committed(writers, Standing.getDefaultInstance());
    }

    /** Gives null if all agree. Otherwise it aborts. */
    private Outcome vote(List<Branch> voters) {
        each(voters, branch -> branch.vote(deadline));
        anyPrepared = !prepared().isEmpty();
        Optional<Branch> against = voters.stream().filter(branch -> branch.failure() != null).findFirst();
        Throwable cause = against.map(branch -> branch.failure().getCause()).orElse(null);
        if (deadline.hasPassed()) {
            return giveUp(TIMED_OUT + " while its branches were voting", cause);
        }
        return against.map(branch -> giveUp(branch.blame(branch.failure()), cause)).orElse(null);
    }

    /** Sends {@code Commit}, and learns what came of it from its reply, or else from any node. */
    private Outcome askNode(Predicate<TransactionState> enough, Function<Standing, Outcome> obey) {
        Commit.Builder commit = Commit.newBuilder().setTid(tid);
        prepared().forEach(branch -> commit.addPrepared(branch.listing()));
        Future<Reply> awaited;
        try {
            Request.Builder request = Request.newBuilder().setCommit(commit);
            awaited = announced ? session.send(request) : session.sendPlainCommit(request);
        } catch (BetrothException unsent) {
            return giveUp(unsent.getMessage(), null);
        }
        status.accept(Status.STATUS_PREPARED);
        Heard first = hear(() -> deadline.plus(link.nodes().search()).await(awaited));
        Heard last = first.state() == TransactionState.ABORTED || enough.test(first.state())
                ? first : hear(() -> link.ask(abortRequest()));
        if (last.state() == TransactionState.ABORTED) {
            branches.forEach(Branch::doubtAdmission);
            return rollBack(first.reason(), null);
        }
        if (enough.test(last.state())) {
            return obey.apply(last.standing());
        }
        each(open(), branch -> branch.finish(false, patience()));
        return Outcome.unknown(first.reason() + "; " + last.reason(), null);
    }

    private record Heard(TransactionState state, String reason, Standing standing) {}

    private interface Question {
        Reply ask() throws TimeoutException;
    }

    private static Heard hear(Question question) {
        try {
            Reply reply = question.ask();
            TransactionState state = Link.stateIn(reply);
            String reason = reply.getStanding().getReason();
            return new Heard(state, reason.isEmpty() ? "the node says that it is " + state : reason,
                    reply.getStanding());
        } catch (TimeoutException late) {
            return new Heard(TransactionState.UNKNOWN, "the node did not answer the commit", null);
        } catch (BetrothException error) {
            boolean aborted = error.kind() == BetrothException.Kind.ABORTED;
            return new Heard(aborted ? TransactionState.ABORTED : TransactionState.UNKNOWN, error.getMessage(), null);
        }
    }

    /** Aborts a transaction whose {@code Commit} was never sent. */
    private Outcome giveUp(String reason, Throwable cause) {
        // A sweep may have seen a branch, and would leave it for as long as the TID seems active.
        session.tell(abortRequest());
        return rollBack(reason, cause);
    }

    private Outcome rollBack(String reason, Throwable cause) {
        finish(branches, false);
        return new Outcome(Outcome.Kind.ABORTED, reason, cause, damageIn(branches), false, List.of());
    }

    /** Of its own branches, the SDK knows better than the node which are pending. */
    private Outcome committed(List<Branch> writers, Standing standing) {
        List<String> pending = new ArrayList<>(standing.getPendingList());
        branches.forEach(branch -> pending.remove(branch.xid()));
        writers.stream().filter(Branch::needsNode).map(Branch::xid).forEach(pending::add);
        List<String> damage = new ArrayList<>(damageIn(writers));
        standing.getDamageList().stream().map(Finding::getText).forEach(damage::add);
        boolean allUndone = !announced && !writers.isEmpty() && writers.stream()
                .allMatch(branch -> branch.damage() != null && branch.damage().kind() == Failure.Kind.UNDONE);
        return new Outcome(Outcome.Kind.COMMITTED, "", null, damage, allUndone, List.copyOf(pending));
    }

    private static List<String> damageIn(List<Branch> some) {
        return some.stream().filter(branch -> branch.damage() != null).map(branch -> branch.blame(branch.damage()))
                .toList();
    }

    private Request.Builder abortRequest() {
        return Request.newBuilder().setAbort(Abort.newBuilder().setTid(tid).setPrepared(anyPrepared));
    }

    private List<Branch> prepared() {
        return branches.stream().filter(branch -> branch.progress() == Progress.PREPARED).toList();
    }

    private List<Branch> open() {
        return branches.stream().filter(branch -> branch.progress() == Progress.OPEN).toList();
    }

    private Deadline patience() {
        return Deadline.after(link.nodes().search());
    }

    private void finish(List<Branch> some, boolean commit) {
        status.accept(commit ? Status.STATUS_COMMITTING : Status.STATUS_ROLLING_BACK);
        each(some.stream().filter(branch -> branch.progress() != Progress.OVER).toList(),
                branch -> branch.finish(commit, patience()));
    }

    /** Works on the databases at once. An {@code XAResource} may expect its own thread, and so waits its turn. */
    private static void each(List<Branch> some, Consumer<Branch> step) {
        List<Branch> here = new ArrayList<>();
        List<CompletableFuture<Void>> elsewhere = new ArrayList<>();
        for (int index = 0; index < some.size(); index++) {
            Branch branch = some.get(index);
            if (branch.isThreadFree() && (index < some.size() - 1 || !here.isEmpty())) {
                elsewhere.add(Threads.run(() -> step.accept(branch)));
            } else {
                here.add(branch);
            }
        }
        here.forEach(step);
        elsewhere.forEach(CompletableFuture::join);
    }
}
