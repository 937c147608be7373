package io.betroth.locks;

/** How a lock is held. docs/locks.md shows which modes can be held together. */
public enum Mode {
    /** Null: keeps out nothing, and keeps the value block. */
    NL(0b000000),
    /** Concurrent read. */
    CR(0b100000),
    /** Concurrent write. */
    CW(0b111000),
    /** Protected read. */
    PR(0b110100),
    /** Protected write. */
    PW(0b111100),
    /** Exclusive. */
    EX(0b111110);

    /** One bit for each incompatible mode, with NL lowest. */
    private final int excluded;

    Mode(int excluded) {
        this.excluded = excluded;
    }

    /** Whether both can be held on one name at once. */
    public boolean isCompatibleWith(Mode other) {
        return (excluded & 1 << other.ordinal()) == 0;
    }

    /** Whether this keeps out all that {@code other} does, so that converting to {@code other} never waits. */
    public boolean covers(Mode other) {
        return (other.excluded & ~excluded) == 0;
    }
}
