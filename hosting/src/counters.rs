//! What a node has written and sent.

use betroth_commit::{Message, Record, Response, Urgency};
use serde::{Deserialize, Serialize};

/// Totals since the process started, over every log that it has written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub prepare_records: u64,
    pub commit_records: u64,
    pub end_records: u64,
    /// Of heuristics and damage, and notes of what has settled.
    pub other_records: u64,
    pub forced_records: u64,
    /// Writes to the volume.
    pub writes: u64,
    /// Tenures activated on other nodes' logs.
    pub takeovers: u64,
    pub messages: Messages,
}

/// Sent to other parts of trees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Messages {
    pub prepare: u64,
    pub vote: u64,
    pub commit: u64,
    pub acknowledgement: u64,
    pub abort: u64,
    pub hand_over: u64,
    pub inquiry: u64,
    /// Attachments, reports, and the answers not named above.
    pub other: u64,
}

impl Counters {
    pub fn records(&self) -> u64 {
        self.prepare_records + self.commit_records + self.end_records + self.other_records
    }

    pub(crate) fn count_record(&mut self, record: &Record, urgency: Urgency) {
        *match record {
            Record::Prepare { .. } => &mut self.prepare_records,
            Record::Commit(_) => &mut self.commit_records,
            Record::End(_) => &mut self.end_records,
            _ => &mut self.other_records,
        } += 1;
        self.forced_records += u64::from(urgency == Urgency::Forced);
    }
}

impl Messages {
    pub(crate) fn count_call(&mut self, message: &Message) {
        *match message {
            Message::Prepare => &mut self.prepare,
            Message::Commit => &mut self.commit,
            Message::Abort(_) | Message::Withdraw(_) => &mut self.abort,
            Message::HandOver => &mut self.hand_over,
            Message::Inquire => &mut self.inquiry,
            Message::Attach { .. } | Message::Report { .. } | Message::Canvass => &mut self.other,
        } += 1;
    }

    pub(crate) fn count_response(&mut self, response: &Response) {
        *match response {
            Response::Vote(_) => &mut self.vote,
            Response::Acknowledged => &mut self.acknowledgement,
            _ => &mut self.other,
        } += 1;
    }
}
