package io.betroth.internal.branch;

/** Why a branch was not prepared, committed or rolled back as asked. */
public final class Failure extends Exception {
    private static final long serialVersionUID = 1L;

    /** What is known of the branch. */
    public enum Kind {
        /** It is rolled back, as it had every right to be. */
        ROLLED_BACK,
        /** The resource may or may not have done as asked. */
        LOST,
        /** Someone else ended it, and some of its work may have the wrong outcome. */
        DAMAGED,
        /** Someone else rolled all of it back, when it should have committed. */
        UNDONE
    }

    private final Kind kind;

    Failure(Kind kind, String reason, Throwable cause) {
        super(reason, cause);
        this.kind = kind;
    }

    static Failure rolledBack(String reason, Throwable cause) {
        return new Failure(Kind.ROLLED_BACK, reason, cause);
    }

    static Failure lost(Throwable cause) {
        return new Failure(Kind.LOST, String.valueOf(cause.getMessage()), cause);
    }

    static Failure ended() {
        return new Failure(Kind.DAMAGED, "the application ended the transaction itself, with a COMMIT, a ROLLBACK or a "
                + "reset of the enlisted connection, so some of its work there may have committed; check the data, "
                + "and leave ending the transaction to Betroth", null);
    }

    public Kind kind() {
        return kind;
    }
}
