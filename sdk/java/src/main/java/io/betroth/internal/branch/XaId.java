package io.betroth.internal.branch;

import io.betroth.internal.Ids;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.Objects;
import java.util.Set;
import java.util.stream.Collectors;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** A branch's XID as XA spells it: the TID, and the branch's number as the qualifier. */
record XaId(String xid) implements Xid {
    /** "BTR1". */
    private static final int FORMAT = 0x42545231;

    /** Null for one that is not Betroth's. */
    static String read(Xid other) {
        if (other.getFormatId() != FORMAT) {
            return null;
        }
        String text = new String(other.getGlobalTransactionId(), StandardCharsets.US_ASCII) + "-"
                + new String(other.getBranchQualifier(), StandardCharsets.US_ASCII);
        return Ids.isXid(text) ? text : null;
    }

    /** Betroth's branches among those that the resource holds prepared. */
    static Set<String> preparedIn(XAResource resource) throws XAException {
        Xid[] all = resource.recover(XAResource.TMSTARTRSCAN | XAResource.TMENDRSCAN);
        return Arrays.stream(all == null ? new Xid[0] : all).map(XaId::read).filter(Objects::nonNull)
                .collect(Collectors.toSet());
    }

    @Override
    public int getFormatId() {
        return FORMAT;
    }

    @Override
    public byte[] getGlobalTransactionId() {
        return Ids.tidOf(xid).getBytes(StandardCharsets.US_ASCII);
    }

    @Override
    public byte[] getBranchQualifier() {
        return xid.substring(xid.lastIndexOf('-') + 1).getBytes(StandardCharsets.US_ASCII);
    }

    @Override
    public String toString() {
        return xid;
    }
}
