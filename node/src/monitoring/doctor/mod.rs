//! The checks behind `betroth doctor`.

mod cluster;
mod disk;
mod host;

use betroth_api::v1::Check;
use betroth_api::v1::check::Verdict;
pub(crate) use cluster::{Examiner, PeerCall, answer};
pub use host::{examine_data_dir, examine_volume};

/// The subject of the checks that all see one disk.
pub const SHARING: &str = "shared disk";

fn passed(subject: &str, finding: impl ToString) -> Check {
    check(Verdict::Passed, subject, finding, "")
}

fn warning(subject: &str, finding: impl ToString, advice: &str) -> Check {
    check(Verdict::Warning, subject, finding, advice)
}

pub fn failed(subject: &str, finding: impl ToString, advice: &str) -> Check {
    check(Verdict::Failed, subject, finding, advice)
}

fn check(verdict: Verdict, subject: &str, finding: impl ToString, advice: &str) -> Check {
    Check {
        verdict: verdict.into(),
        subject: subject.to_owned(),
        finding: finding.to_string(),
        advice: advice.to_owned(),
    }
}
