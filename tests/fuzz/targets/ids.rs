//! TIDs and XIDs: each has one spelling.
#![no_main]

use betroth_commit::{Tid, Xid};

const SOUND: &[u8] = b"bt1-00000000000000ab-0002-000100000003-000000000011o-8000";

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut changed = SOUND.to_vec();
    for &[at, byte] in data.as_chunks().0 {
        changed[usize::from(at) % SOUND.len()] = byte;
    }
    for bytes in [data, &changed, &changed[..SOUND.len() - 5]] {
        let text = String::from_utf8_lossy(bytes);
        if let Ok(tid) = text.parse::<Tid>() {
            assert_eq!(tid.to_string(), text);
        }
        if let Ok(xid) = text.parse::<Xid>() {
            assert_eq!(xid.to_string(), text);
            assert!(text.starts_with(&Xid::prefix(xid.tid.cluster, Some(xid.tid.log))));
        }
    }
});
