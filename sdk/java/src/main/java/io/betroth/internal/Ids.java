package io.betroth.internal;

import java.util.HexFormat;
import java.util.regex.Pattern;

/** The text of transaction ids and branch ids. docs/protocol.md gives their fields. */
public final class Ids {
    private static final Pattern TID =
            Pattern.compile("bt1-[0-9a-f]{16}-[0-9a-f]{4}-[0-9a-f]{12}-[0-9a-f]{12}[or]");
    private static final Pattern XID = Pattern.compile(TID.pattern() + "-[0-9a-f]{4}");
    private static final HexFormat HEX = HexFormat.of();
    private static final int CLUSTER_END = 20;
    private static final int SEQUENCE_START = 39;
    private static final int TID_END = 52;

    private Ids() {}

    public static boolean isTid(String text) {
        return TID.matcher(text).matches();
    }

    public static boolean isXid(String text) {
        return XID.matcher(text).matches();
    }

    public static String cluster(String id) {
        return id.substring(0, CLUSTER_END);
    }

    public static boolean mayLeaveNoRecord(String tid) {
        return tid.endsWith("o");
    }

    public static String nth(String first, int offset) {
        long sequence = HexFormat.fromHexDigitsToLong(first, SEQUENCE_START, TID_END - 1) + offset;
        return first.substring(0, SEQUENCE_START) + HEX.toHexDigits(sequence, 12) + first.charAt(TID_END - 1);
    }

    public static String xid(String tid, int branch) {
        return tid + "-" + HEX.toHexDigits(branch, 4);
    }

    public static String tidOf(String xid) {
        return xid.substring(0, TID_END);
    }

    public static int branchOf(String xid) {
        return HexFormat.fromHexDigits(xid, TID_END + 1, xid.length());
    }
}
