//! A disk in memory, a stand-in for Raft, and a driver whose I/O completes when a test says so.
//!
//! The application counts. Each record carries the next number and a snapshot carries the count,
//! so every replay shows whether anything is missing, repeated or altered.

use std::collections::{BTreeSet, VecDeque};

use betroth_sharedlog::format::BatchHeader;
use betroth_sharedlog::*;
use betroth_types::{ClusterId, Epoch, ExtentId, LogId, Tenure};

pub const LOG: LogId = LogId(1);
pub const SECTOR: usize = 512;

pub fn tenure(number: u32) -> Tenure {
    Tenure { epoch: Epoch(1), number }
}

pub fn layout(extent_sectors: u32, extents: u32) -> Layout {
    let extent_bytes = extent_sectors * 512;
    let geometry = Geometry { sector_bytes: 512, extent_bytes, extents, max_logs: 8, max_nodes: 4 };
    Layout::new(ClusterId(0x1122_3344_5566_7788), geometry).unwrap()
}

pub fn numbered(number: u64, len: usize) -> Vec<u8> {
    let mut bytes = number.to_le_bytes().repeat(len.div_ceil(8).max(1));
    bytes.truncate(len.max(8));
    bytes
}

/// The count that a replay adds up to.
pub fn count_of(snapshot: &[u8], records: &[Vec<u8>]) -> u64 {
    let start = u64::from_le_bytes(*snapshot.first_chunk().unwrap());
    assert_eq!(snapshot, numbered(start, snapshot.len()));
    for (number, record) in (start + 1..).zip(records) {
        assert_eq!(*record, numbered(number, record.len()));
    }
    start + records.len() as u64
}

#[derive(Clone)]
pub struct Memory {
    pub bytes: Vec<u8>,
    /// The offsets of sectors that cannot be read.
    pub unreadable: BTreeSet<u64>,
    pub bytes_read: usize,
}

impl Memory {
    pub fn perform(&mut self, op: IoOp) -> Result<Buffer, IoError> {
        match op {
            IoOp::Read { offset, len } => {
                self.bytes_read += len;
                match self.unreadable.range(offset..offset + len as u64).next() {
                    Some(_) => Err(IoError::EIO),
                    None => Ok(self.bytes[offset as usize..][..len].into()),
                }
            }
            IoOp::Write { offset, data } => {
                self.put(offset, &data);
                Ok(data)
            }
            IoOp::Flush => Ok(Buffer::default()),
        }
    }

    pub fn put(&mut self, offset: u64, bytes: &[u8]) {
        self.bytes[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn rot(&mut self, offset: u64) {
        self.bytes[offset as usize..][..SECTOR].iter_mut().for_each(|byte| *byte ^= 0x5a);
    }
}

#[derive(Clone)]
pub struct Raft {
    pub layout: Layout,
    /// The extent freed last is granted first, so that stale batches lie around.
    pub free: Vec<ExtentId>,
    pub reserve: usize,
    pub granted: u32,
}

impl Raft {
    pub fn new(layout: Layout) -> Raft {
        let free = (0..layout.extents).rev().map(ExtentId).collect();
        Raft { layout, free, reserve: 0, granted: 0 }
    }

    pub fn grant(&mut self, base: Option<Base>) -> Host {
        self.granted += 1;
        let tenure = tenure(self.granted);
        let log = Log::take_over(self.layout, Grant { log: LOG, tenure, base }, Config::default());
        let mut host = Host {
            log,
            tenure,
            first_ordinal: 0,
            extents: Vec::new(),
            claim: None,
            io: VecDeque::new(),
            batches: Vec::new(),
            seen: Vec::new(),
            replayed: None,
            count: 0,
            acknowledged: 0,
            snapshot_len: 8,
            checkpoints: true,
            activates: true,
            raft_answers: true,
        };
        // The first claim is answered at once; all else waits for the test's settings.
        if let Some(Output::Claim { upto_ordinal, urgent }) = host.log.poll() {
            host.claim = Some((upto_ordinal, urgent));
        }
        host
    }
}

pub struct Host {
    pub log: Log,
    pub tenure: Tenure,
    pub first_ordinal: u32,
    pub extents: Vec<ExtentId>,
    pub claim: Option<(u32, bool)>,
    /// Issued and not yet carried out.
    pub io: VecDeque<(IoId, IoOp)>,
    /// The offset and length of each batch issued.
    pub batches: Vec<(u64, u64)>,
    /// Every output but `Io`.
    pub seen: Vec<Output>,
    pub replayed: Option<u64>,
    pub count: u64,
    pub acknowledged: u64,
    pub snapshot_len: usize,
    pub checkpoints: bool,
    pub activates: bool,
    pub raft_answers: bool,
}

impl Host {
    pub fn append(&mut self, len: usize, durability: Durability) -> Lsn {
        self.count += 1;
        self.log.append(&numbered(self.count, len), durability)
    }

    pub fn checkpoint(&mut self) {
        self.log.checkpoint(numbered(self.count, self.snapshot_len));
    }

    pub fn as_base(&self) -> Option<Base> {
        let (tenure, first_ordinal) = (self.tenure, self.first_ordinal);
        Some(Base { tenure, first_ordinal, extents: self.extents.clone() })
    }

    pub fn end(&self) -> Option<End> {
        self.seen.iter().find_map(|output| match output {
            Output::Ended(end) => Some(end.clone()),
            _ => None,
        })
    }

    /// Polls, and answers all but I/O.
    pub fn pump(&mut self, raft: &mut Raft) {
        loop {
            if self.raft_answers {
                self.answer_claim(raft);
            }
            match self.log.poll() {
                None => return,
                Some(Output::Io(id, op)) => {
                    if let IoOp::Write { offset, data } = &op
                        && BatchHeader::decode(data).is_some()
                    {
                        self.batches.push((*offset, data.len() as u64));
                    }
                    self.io.push_back((id, op));
                }
                Some(output) => {
                    self.answer(&output, raft);
                    self.seen.push(output);
                }
            }
        }
    }

    pub fn answer_claim(&mut self, raft: &mut Raft) {
        let Some((upto, urgent)) = self.claim else { return };
        while self.first_ordinal + (self.extents.len() as u32) < upto
            && raft.free.len() > if urgent { 0 } else { raft.reserve }
        {
            self.extents.extend(raft.free.pop());
        }
        self.log.extents_granted(self.first_ordinal, &self.extents);
    }

    fn answer(&mut self, output: &Output, raft: &mut Raft) {
        match *output {
            Output::Claim { upto_ordinal, urgent } => self.claim = Some((upto_ordinal, urgent)),
            Output::Replayed { ref snapshot, ref records } => {
                self.count = snapshot.as_ref().map_or(0, |snapshot| count_of(snapshot, records));
                self.replayed = Some(self.count);
                self.log.open(numbered(self.count, self.snapshot_len));
            }
            Output::Opened if self.activates => {
                self.acknowledged = self.replayed.unwrap();
                self.log.activated();
            }
            Output::Durable(lsn) => self.acknowledged = self.replayed.unwrap() + lsn.0,
            Output::WantsCheckpoint if self.checkpoints => self.checkpoint(),
            Output::Release { below_ordinal } if self.raft_answers => {
                self.release(below_ordinal, raft);
            }
            _ => {}
        }
    }

    pub fn release(&mut self, below_ordinal: u32, raft: &mut Raft) {
        let freed: Vec<_> =
            self.extents.drain(..(below_ordinal - self.first_ordinal) as usize).collect();
        for (_, op) in &self.io {
            if let IoOp::Write { offset, .. } = op {
                let region = raft.layout.region_of(*offset);
                assert!(freed.iter().all(|&extent| region != Region::Extent(extent)));
            }
        }
        raft.free.extend(freed);
        self.first_ordinal = below_ordinal;
    }
}

#[derive(Clone)]
pub struct World {
    pub layout: Layout,
    pub disk: Memory,
    pub raft: Raft,
}

impl World {
    pub fn new(extent_sectors: u32, extents: u32) -> World {
        let layout = layout(extent_sectors, extents);
        let bytes = vec![0; layout.volume_bytes() as usize];
        let mut disk = Memory { bytes, unreadable: BTreeSet::new(), bytes_read: 0 };
        for (offset, data) in layout.format_writes() {
            disk.put(offset, &data);
        }
        World { layout, disk, raft: Raft::new(layout) }
    }

    /// A new tenure, run until it has nothing to do.
    pub fn take_over(&mut self, base: Option<Base>) -> Host {
        let mut host = self.raft.grant(base);
        self.settle(&mut host);
        host
    }

    /// Completes one of the host's requests.
    pub fn step(&mut self, host: &mut Host, index: usize) {
        let (id, op) = host.io.remove(index).unwrap();
        if let IoOp::Write { offset, .. } = op {
            match self.layout.region_of(offset) {
                Region::Extent(extent) => assert!(host.extents.contains(&extent)),
                region => assert_eq!(region, Region::Mark(LOG)),
            }
        }
        host.log.io_done(id, self.disk.perform(op));
        host.pump(&mut self.raft);
    }

    pub fn settle(&mut self, host: &mut Host) {
        self.settle_but(host, |_| false);
    }

    /// Completes all requests but those that `held` picks.
    pub fn settle_but(&mut self, host: &mut Host, held: impl Fn(&IoOp) -> bool) {
        host.pump(&mut self.raft);
        for _ in 0..100_000 {
            match host.io.iter().position(|(_, op)| !held(op)) {
                Some(index) => self.step(host, index),
                None => return,
            }
        }
        panic!("the log never comes to rest");
    }

    /// Appends a forced record, and issues its write.
    pub fn issue(&mut self, host: &mut Host, len: usize) {
        host.append(len, Durability::Forced);
        host.pump(&mut self.raft);
    }

    pub fn commit(&mut self, host: &mut Host, len: usize) {
        self.issue(host, len);
        self.settle(host);
        assert_eq!(host.acknowledged, host.count);
    }

    /// What a takeover from `base` would come to, with this world left as it is.
    pub fn replay(&self, base: &Host) -> Result<u64, End> {
        let host = self.clone().take_over(base.as_base());
        host.end().map_or_else(|| Ok(host.replayed.unwrap()), Err)
    }

    pub fn dump(&mut self) -> Vec<LogDump> {
        dump(&self.layout, |offset, len| self.disk.perform(IoOp::Read { offset, len })).unwrap()
    }

    /// Picks the requests to a region.
    pub fn within(&self, region: Region) -> impl Fn(&IoOp) -> bool + use<> {
        let layout = self.layout;
        move |op| match op {
            IoOp::Read { offset, .. } | IoOp::Write { offset, .. } => {
                layout.region_of(*offset) == region
            }
            IoOp::Flush => false,
        }
    }
}
