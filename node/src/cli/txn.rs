//! `betroth txn`.

use std::time::Duration;

use betroth_api::v1::{
    ForgetTransactionRequest, ListTransactionsRequest, ShowTransactionRequest, State, Transaction,
};
use betroth_commit::{ParseIdError, Tid, Xid};
use serde_json::{Value, json};

use super::admin::Admin;
use super::exit::{Exit, Failure};
use super::output::{Output, or_dash, or_null, table, warn};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the unfinished transactions
    List,
    /// Show how a transaction stands; exit with 3 if that is unknown
    Show {
        /// The transaction's id, or that of one of its branches
        #[arg(value_parser = tid_of)]
        tid: Tid,
    },
    /// Drop a transaction that is kept only because a branch of it is damaged
    Forget {
        /// The transaction's id, or that of one of its branches
        #[arg(value_parser = tid_of)]
        tid: Tid,
    },
}

/// What an operator finds in `pg_prepared_xacts` is a branch's id.
fn tid_of(text: &str) -> Result<Tid, ParseIdError> {
    text.parse().map(|xid: Xid| xid.tid).or_else(|_| text.parse())
}

pub async fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::List => list(admin, out).await,
        Command::Show { tid } => {
            let txn = look_up(admin, tid).await?;
            out.text(details(&txn));
            out.object(object(&txn));
            let known = !matches!(txn.state(), State::Unknown | State::Unspecified);
            Ok(if known { Exit::Done } else { Exit::OutcomeUnknown })
        }
        Command::Forget { tid } => {
            let request = ForgetTransactionRequest { tid: tid.to_string() };
            admin.call(async |mut node| node.forget_transaction(request.clone()).await).await?;
            out.text(format_args!("Forgot {tid}"));
            out.object(json!({ "forgotten": request.tid }));
            Ok(Exit::Done)
        }
    }
}

pub async fn look_up(admin: &Admin, tid: Tid) -> Result<Transaction, Failure> {
    let request = ShowTransactionRequest { tid: tid.to_string() };
    admin.call(async |mut node| node.show_transaction(request.clone()).await).await
}

async fn list(admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let request = ListTransactionsRequest {};
    let listed = admin.call(async |mut node| node.list_transactions(request).await).await?;
    if !listed.transactions.is_empty() {
        let headings = ["TID", "STATE", "AGE", "HOST", "BRANCHES"];
        out.text(table(&headings, listed.transactions.iter().map(row)));
    } else if listed.unreachable.is_empty() {
        out.text("No unfinished transactions.");
    }
    if listed.omitted > 0 {
        out.text(format_args!("... and {} more", listed.omitted));
    }
    out.object(json!({
        "transactions": listed.transactions.iter().map(object).collect::<Value>(),
        "omitted": listed.omitted,
        "unreachable": listed.unreachable,
    }));
    for owner in &listed.unreachable {
        warn(format_args!("the log of {owner} could not be asked; see `betroth status`"));
    }
    Ok(if listed.unreachable.is_empty() { Exit::Done } else { Exit::Failed })
}

fn row(txn: &Transaction) -> [String; 5] {
    let branches = txn.branches.iter().map(|b| format!("{} ({})", b.resource, b.state));
    [
        txn.tid.clone(),
        state_name(txn.state()).to_owned(),
        or_dash(&txn.age_ms.map(age).unwrap_or_default()),
        or_dash(&txn.host),
        or_dash(&branches.collect::<Vec<_>>().join(", ")),
    ]
}

fn details(txn: &Transaction) -> String {
    let fields = [
        ("TID", txn.tid.as_str()),
        ("State", state_name(txn.state())),
        ("Reason", &txn.reason),
        ("Host", &txn.host),
        ("Age", &txn.age_ms.map(age).unwrap_or_default()),
    ];
    let known = fields.iter().filter(|(_, value)| !value.is_empty());
    let mut lines: Vec<_> = known.map(|(name, value)| format!("{name:8}{value}")).collect();
    if !txn.branches.is_empty() {
        let rows = txn.branches.iter().map(|branch| {
            [&branch.xid, &branch.resource, &branch.run_by, &branch.state, &branch.problem]
                .map(|cell| or_dash(cell))
        });
        lines.push(String::new());
        lines.push(table(&["BRANCH", "RESOURCE", "RUN BY", "STATE", "PROBLEM"], rows));
    }
    lines.join("\n")
}

fn age(ms: u64) -> String {
    let rounded = if ms < 1000 { ms } else { ms - ms % 1000 };
    humantime::format_duration(Duration::from_millis(rounded)).to_string()
}

pub fn state_name(state: State) -> &'static str {
    match state {
        State::Active => "active",
        State::Preparing => "preparing",
        State::Prepared => "prepared",
        State::Committed => "committed",
        State::Aborted => "aborted",
        State::Unknown | State::Unspecified => "unknown",
    }
}

fn object(txn: &Transaction) -> Value {
    let branches = txn.branches.iter().map(|branch| {
        json!({
            "xid": branch.xid,
            "resource": branch.resource,
            "run_by": branch.run_by,
            "state": branch.state,
            "problem": or_null(&branch.problem),
        })
    });
    json!({
        "tid": txn.tid,
        "state": state_name(txn.state()),
        "reason": or_null(&txn.reason),
        "host": or_null(&txn.host),
        "age_ms": txn.age_ms,
        "branches": branches.collect::<Value>(),
    })
}
