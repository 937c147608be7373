//! The file that holds the Raft log: records appended after the data directory's header.
//!
//! | Bytes | Little-endian field |
//! |---|---|
//! | 4 | Length of the body |
//! | 8 | How much of the file was durable when this record was written |
//! | 4 | CRC-32C of the body |
//! | 4 | CRC-32C of the above and of the record's offset |
//! | | The body: a list of changes |
//!
//! A bad record is a torn tail unless a later one says that it was durable. An empty record
//! follows each flush, so that there is a later one to say so. It begins the next 4 KiB block, so
//! that no block with flushed records is written again, or is lost together with its witness.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;

use betroth_types::codec;
use bytes::Buf;

use super::stored::Change;
use crate::StartError;
use crate::data_dir::{DataDir, HEADER_BYTES, damaged, read_file};

pub(super) const FILE: &str = "raft-log";
const HEAD_BYTES: usize = 20;
pub(super) const BLOCK_BYTES: usize = 4096;

pub(super) struct Journal {
    file: File,
    len: u64,
    durable: u64,
}

impl Journal {
    /// Replaces the file with one that holds just `changes`.
    pub fn create(dir: &DataDir, changes: &[Change]) -> io::Result<Journal> {
        let start = HEADER_BYTES as u64;
        let record = encode(changes, start, start)?;
        let len = start + record.len() as u64;
        let mut journal = Journal { file: dir.replace(FILE, &record)?, len, durable: len };
        journal.vouch()?;
        Ok(journal)
    }

    pub fn open(dir: &DataDir) -> Result<(Journal, Vec<Change>), StartError> {
        let path = dir.file(FILE);
        let bytes = read_file(&path)?.ok_or_else(|| damaged(&path, "it is missing"))?;
        let mut changes = Vec::new();
        let mut end = HEADER_BYTES;
        loop {
            let next_block = end.next_multiple_of(BLOCK_BYTES);
            let witness = decode(&bytes, next_block).filter(|(durable, _)| *durable == end as u64);
            let at = if witness.is_some() { next_block } else { end };
            let Some((_, body)) = decode(&bytes, at) else { break };
            changes.extend(codec::decode::<Vec<Change>>(body).map_err(|e| damaged(&path, e))?);
            end = at + HEAD_BYTES + body.len();
        }
        let mut later = (end..bytes.len()).filter_map(|offset| decode(&bytes, offset));
        if end == HEADER_BYTES || later.any(|(durable, _)| durable > end as u64) {
            return Err(damaged(&path, format!("the record at byte {end} is unreadable")));
        }
        if end < bytes.len() {
            tracing::warn!(bytes = bytes.len() - end, "cutting a torn tail off {}", path.display());
        }
        let reopen = || {
            let file = OpenOptions::new().write(true).open(&path)?;
            file.set_len(end as u64)?;
            let mut journal = Journal { file, len: end as u64, durable: 0 };
            journal.flush()?;
            Ok(journal)
        };
        Ok((reopen().map_err(StartError::io(format!("write to {}", path.display())))?, changes))
    }

    pub fn write(&mut self, changes: &[Change]) -> io::Result<()> {
        let record = encode(changes, self.len, self.durable)?;
        self.file.write_all_at(&record, self.len)?;
        self.len += record.len() as u64;
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        self.vouch()
    }

    fn vouch(&mut self) -> io::Result<()> {
        (self.durable, self.len) = (self.len, self.len.next_multiple_of(BLOCK_BYTES as u64));
        self.write(&[])
    }
}

fn head_crc(fields: &[u8], offset: u64) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(fields), &offset.to_le_bytes())
}

fn encode(changes: &[Change], offset: u64, durable: u64) -> io::Result<Vec<u8>> {
    let body = codec::encode(changes);
    let mut record = Vec::with_capacity(HEAD_BYTES + body.len());
    record.extend(u32::try_from(body.len()).map_err(io::Error::other)?.to_le_bytes());
    record.extend(durable.to_le_bytes());
    record.extend(crc32c::crc32c(&body).to_le_bytes());
    record.extend(head_crc(&record, offset).to_le_bytes());
    record.extend(body);
    Ok(record)
}

/// The durable length and the body of the record at `offset`, if a whole one is there.
fn decode(file: &[u8], offset: usize) -> Option<(u64, &[u8])> {
    let (head, rest) = file.get(offset..)?.split_at_checked(HEAD_BYTES)?;
    let mut fields = head;
    let (len, durable, crc) = (fields.get_u32_le(), fields.get_u64_le(), fields.get_u32_le());
    if fields.get_u32_le() != head_crc(&head[..HEAD_BYTES - 4], offset as u64) {
        return None;
    }
    let body = rest.get(..len as usize)?;
    (crc32c::crc32c(body) == crc).then_some((durable, body))
}
