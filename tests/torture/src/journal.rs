//! What the applications did and were told, one JSON line for each event.
//!
//! A line is one unbuffered write, so it survives `kill -9`. An intention is written before it is
//! carried out.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// A way to run a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Style {
    /// Every branch on the application's connections.
    Sdk,
    /// One branch on the application's connection, and the node runs the rest.
    SdkMixed,
    /// One branch writes, and others may read.
    SdkOnePhase,
    /// Each branch but the first in a subordinate of its own, at any node.
    SdkTree,
    /// As `Sdk`, and it enqueues a message.
    SdkSend,
    /// As `Sdk`, and it moves messages from the queue into PostgreSQL.
    SdkMove,
    /// As `Sdk`, and it adds to a counter under a lock of its own.
    SdkLocked,
    /// `/v1/execute`.
    HttpWhole,
    /// SQL that the node runs, a call at a time.
    HttpSteps,
    /// Branches that the caller prepares.
    HttpPrepared,
    HttpOnePhase,
    HttpTree,
    HttpSend,
    HttpMove,
}

impl Style {
    pub const SDK: [Style; 7] = [
        Style::Sdk,
        Style::SdkMixed,
        Style::SdkOnePhase,
        Style::SdkTree,
        Style::SdkSend,
        Style::SdkMove,
        Style::SdkLocked,
    ];
    pub const HTTP: [Style; 7] = [
        Style::HttpWhole,
        Style::HttpSteps,
        Style::HttpPrepared,
        Style::HttpOnePhase,
        Style::HttpTree,
        Style::HttpSend,
        Style::HttpMove,
    ];

    /// Whether its TID rules out a commit with no record, so that the cluster always knows.
    pub fn is_recorded(self) -> bool {
        matches!(
            self,
            Style::HttpWhole
                | Style::HttpSteps
                | Style::HttpPrepared
                | Style::HttpSend
                | Style::HttpMove
        )
    }

    pub fn sends(self) -> bool {
        matches!(self, Style::SdkSend | Style::HttpSend)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Word {
    Committed,
    Aborted,
    /// Still running, unknown, or no answer at all.
    Unsure,
}

impl Word {
    pub fn of(state: &str) -> Word {
        match state {
            "committed" => Word::Committed,
            "aborted" => Word::Aborted,
            _ => Word::Unsure,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// It will write to each of these resources.
    Began { worker: String, style: Style, writes: Vec<String> },
    /// It has this TID. A tree has one for each part.
    Named(String),
    /// It is about to ask for the commit.
    Committing,
    /// The answer to a call of its own.
    Told(Word, String),
    /// The answer to anyone's status query.
    Status(Word, String),
    /// The rows in a resource, just after a commit with no branch pending.
    Saw { resource: String, rows: usize },
    /// It sends a message outside its transaction: `Unsure` before the call, and then the answer.
    Posted(Word),
    /// An answer that no fault can excuse.
    Wronged(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    /// The application's own name for one try at a transaction. It is never tried again.
    pub attempt: String,
    pub event: Event,
}

pub struct Journal(File);

impl Journal {
    pub fn create(path: &Path) -> Result<Journal> {
        Ok(Journal(File::options().create_new(true).append(true).open(path)?))
    }

    pub fn note(&self, attempt: &str, event: Event) {
        let line = serde_json::to_string(&Entry { attempt: attempt.to_owned(), event });
        let line = line.expect("an entry is JSON") + "\n";
        (&self.0).write_all(line.as_bytes()).expect("write to the journal");
    }
}

/// Follows all the journals in a folder.
pub struct Reader {
    folder: PathBuf,
    offsets: BTreeMap<PathBuf, u64>,
}

impl Reader {
    pub fn new(folder: &Path) -> Reader {
        Reader { folder: folder.into(), offsets: BTreeMap::new() }
    }

    /// The whole lines that have been added since the last call.
    pub fn read(&mut self) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for found in fs::read_dir(&self.folder)? {
            let path = found?.path();
            let offset = self.offsets.entry(path.clone()).or_default();
            let (mut file, mut bytes) = (File::open(&path)?, Vec::new());
            file.seek(SeekFrom::Start(*offset))?;
            file.read_to_end(&mut bytes)?;
            for line in bytes.split_inclusive(|&byte| byte == b'\n').filter(|l| l.ends_with(b"\n"))
            {
                let entry = serde_json::from_slice(line);
                entries.push(entry.with_context(|| format!("read {}", path.display()))?);
                *offset += line.len() as u64;
            }
        }
        Ok(entries)
    }
}
