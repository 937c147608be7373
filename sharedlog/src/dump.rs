//! What the volume alone says about its logs.

use std::collections::BTreeMap;

use betroth_types::{ExtentId, LogId, Tenure};

use crate::format::{BatchHeader, Mark, Owner, Position, Stamp};
use crate::io::{Buffer, IoError, IoResult, whole_read};
use crate::layout::Layout;
use crate::log::Base;
use crate::reader::{Contents, Damage, ReadError, Reader, Step};

/// A live writer can release and reuse extents under a dump, which then looks like damage.
const TRIES: usize = 3;

/// A log, as its stamps and marks show it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogSurvey {
    pub log: LogId,
    /// Oldest first.
    pub tenures: Vec<TenureSurvey>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TenureSurvey {
    pub tenure: Tenure,
    /// By ordinal. A freed extent keeps its stamp until it is used again, so it is listed too.
    pub extents: BTreeMap<u32, ExtentId>,
    /// Its own mark is not in its slot: it was sealed, or never got as far as writing one.
    pub sealed: bool,
    /// [`Config::tag`](crate::Config::tag), or 0 if all its stamps are lost.
    pub tag: u8,
}

/// A log and what it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogDump {
    pub log: LogId,
    /// Oldest first.
    pub tenures: Vec<TenureSurvey>,
    /// The newest tenure that finished its opening record, if any did.
    pub newest: Option<(Tenure, Result<Contents, ReadError>)>,
}

impl LogDump {
    /// What a takeover must read: the unbroken run of `newest`'s extents in which its batches end.
    /// A gap before that run is a released extent, and one after it a stamp that never landed.
    pub fn base(&self, layout: &Layout) -> Option<Base> {
        let (tenure, contents) = self.newest.as_ref()?;
        let extents = &self.tenures.iter().find(|found| found.tenure == *tenure)?.extents;
        let last = match contents {
            Ok(contents) => layout.ordinal_of(Position(contents.end.0.saturating_sub(1))),
            Err(_) => *extents.keys().next_back()?,
        };
        let first_ordinal = (0..=last).rev().take_while(|n| extents.contains_key(n)).last()?;
        let run = (first_ordinal..=u32::MAX).map_while(|n| extents.get(&n).copied());
        Some(Base { tenure: *tenure, first_ordinal, extents: run.collect() })
    }
}

/// Lists the logs on a volume, given a function that reads `(offset, len)`.
pub fn survey(
    layout: &Layout,
    mut read: impl FnMut(u64, usize) -> Result<Buffer, IoError>,
) -> Result<Vec<LogSurvey>, IoError> {
    let mut logs = BTreeMap::<LogId, BTreeMap<Tenure, (BTreeMap<u32, ExtentId>, u8)>>::new();
    for extent in (0..layout.extents).map(ExtentId) {
        if let Some(Stamp { owner, ordinal, tag }) = read_stamp(layout, extent, &mut read)? {
            let tenures = logs.entry(owner.log).or_default();
            let (extents, known_tag) = tenures.entry(owner.tenure).or_default();
            extents.insert(ordinal, extent);
            *known_tag = tag.max(*known_tag);
        }
    }
    let mut is_sealed = |log, tenure| {
        let own = Mark { owner: Owner { cluster: layout.cluster, log, tenure }, sealed: false };
        let sector = read(layout.mark_offset(log, tenure), layout.sector_len());
        sector.ok().and_then(|bytes| Mark::decode(&bytes)) != Some(own)
    };
    let surveys = logs.into_iter().map(|(log, tenures)| {
        let tenures = tenures.into_iter().map(|(tenure, (extents, tag))| TenureSurvey {
            tenure,
            extents,
            sealed: is_sealed(log, tenure),
            tag,
        });
        LogSurvey { log, tenures: tenures.collect() }
    });
    Ok(surveys.collect())
}

/// Reads every log on a volume, given a function that reads `(offset, len)`.
pub fn dump(
    layout: &Layout,
    mut read: impl FnMut(u64, usize) -> Result<Buffer, IoError>,
) -> Result<Vec<LogDump>, IoError> {
    let mut dumps = BTreeMap::<LogId, LogDump>::new();
    let failed = |dump: &LogDump| matches!(dump.newest, Some((_, Err(_))));
    for _ in 0..TRIES {
        for LogSurvey { log, tenures } in survey(layout, &mut read)? {
            if dumps.get(&log).is_none_or(failed) {
                let newest = tenures.iter().rev().find_map(|found| {
                    Some((found.tenure, read_tenure(layout, log, found, &mut read).transpose()?))
                });
                dumps.insert(log, LogDump { log, tenures, newest });
            }
        }
        if !dumps.values().any(failed) {
            break;
        }
    }
    Ok(dumps.into_values().collect())
}

/// Reads a tenure's last extents, and more only while no snapshot turns up: it may have left its
/// stamp on most of the volume.
fn read_tenure(
    layout: &Layout,
    log: LogId,
    found: &TenureSurvey,
    read: &mut impl FnMut(u64, usize) -> IoResult,
) -> Result<Option<Contents>, ReadError> {
    let owner = Owner { cluster: layout.cluster, log, tenure: found.tenure };
    let mut count = 8;
    loop {
        let last = found.extents.iter().rev().take(count).map(|(&n, &id)| (n, id)).collect();
        match run(Reader::new(*layout, owner, &last), read) {
            Ok(None) | Err(ReadError::Io(_) | ReadError::Damaged(Damage::NoOpening { .. }))
                if count < found.extents.len() =>
            {
                count *= 4
            }
            verdict => return verdict,
        }
    }
}

fn run(
    mut reader: Reader,
    read: &mut impl FnMut(u64, usize) -> IoResult,
) -> Result<Option<Contents>, ReadError> {
    loop {
        match reader.poll() {
            Step::Read { span, offset, len } => reader.read_done(span, read(offset, len)),
            Step::Done(verdict) => return verdict,
            Step::Wait => unreachable!("each read is answered before the next poll"),
        }
    }
}

/// Whose an extent is. Its first batch speaks for it where the stamp is lost, or where a writer
/// from before a rebuild has stamped over it.
fn read_stamp(
    layout: &Layout,
    extent: ExtentId,
    read: &mut impl FnMut(u64, usize) -> IoResult,
) -> Result<Option<Stamp>, IoError> {
    let (offset, len) = (layout.extent_offset(extent), layout.sector_len());
    let [first, second, batch] = match whole_read(read(offset, 3 * len), 3 * len) {
        Ok(bytes) => [0, 1, 2].map(|n| Ok(Buffer::from(&bytes[n * len..][..len]))),
        Err(_) => [0, 1, 2].map(|n| read(offset + (n * len) as u64, len)),
    };
    if let (Err(error), Err(_)) = (&first, &second) {
        return Err(*error);
    }
    let ours = |stamp: &Stamp| {
        stamp.owner.cluster == layout.cluster && u32::from(stamp.owner.log.0) < layout.max_logs
    };
    let stamps = [first, second].map(|copy| Stamp::decode(&copy.ok()?).filter(ours));
    let stamp = stamps.into_iter().flatten().next();
    let implied = batch
        .ok()
        .and_then(|bytes| BatchHeader::decode(&bytes))
        .map(|header| Stamp {
            owner: header.owner,
            ordinal: layout.ordinal_of(header.position),
            tag: 0,
        })
        .filter(ours)
        .filter(|implied| stamp.is_none_or(|s| s.owner.tenure.epoch < implied.owner.tenure.epoch));
    Ok(implied.or(stamp))
}
