//! `betroth txn`.

mod tree;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use betroth::transaction_to_json;
use betroth_api::v1::{
    ForgetTransactionRequest, ListTransactionsRequest, ResolveTransactionRequest,
    ShowTransactionRequest, State, Transaction,
};
use betroth_commit::{ParseIdError, Tid, Xid};
use serde_json::{Value, json};
pub use tree::state_name;

use super::admin::Admin;
use super::exit::{Exit, Failure};
use super::output::{Output, or_dash, table, warn};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the transactions that are unfinished or damaged
    List(Filter),
    /// Draw a transaction's tree, and whom it waits for; exit with 3 if its state is unknown
    Show(Which),
    /// Force a transaction that is in doubt, which splits it if its superior decides otherwise
    Resolve(Resolve),
    /// Drop a transaction's damage, once its data is repaired
    Forget(Which),
}

#[derive(clap::Args)]
pub struct Which {
    /// The transaction's id, or that of one of its branches
    #[arg(value_parser = tid_of)]
    tid: Tid,
}

#[derive(clap::Args)]
pub struct Filter {
    /// Only those in one of these states
    #[arg(long, value_enum, value_delimiter = ',')]
    state: Vec<Wanted>,
    /// Only those with heuristic damage or a hazard
    #[arg(long)]
    damaged: bool,
    /// Only those at least this old, such as 30s or 5m
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    older_than: Option<Duration>,
    /// Only those with a branch in this resource
    #[arg(long, value_name = "NAME")]
    resource: Option<String>,
    /// Only those in a log that this node owns or hosts
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Wanted {
    Active,
    Preparing,
    /// In doubt
    #[value(alias = "in-doubt")]
    Prepared,
    Committed,
    Aborted,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("outcome").required(true))]
pub struct Resolve {
    #[command(flatten)]
    which: Which,
    /// Commit its branches and subordinates
    #[arg(long, group = "outcome")]
    commit: bool,
    /// Roll them back
    #[arg(long, group = "outcome")]
    abort: bool,
    /// Do not ask for a confirmation
    #[arg(long, short)]
    yes: bool,
}

/// What an operator finds in `pg_prepared_xacts` is a branch's id.
fn tid_of(text: &str) -> Result<Tid, ParseIdError> {
    text.parse().map(|xid: Xid| xid.tid).or_else(|_| text.parse())
}

pub async fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::List(filter) => list(filter, admin, out).await,
        Command::Show(Which { tid }) => {
            let txn = look_up(admin, tid).await?;
            if !out.json {
                out.text(whole_tree(admin, &txn).await);
            }
            out.object(transaction_to_json(&txn));
            let known = !matches!(txn.state(), State::Unknown | State::Unspecified);
            Ok(if known { Exit::Done } else { Exit::OutcomeUnknown })
        }
        Command::Resolve(asked) => resolve(asked, admin, out).await,
        Command::Forget(Which { tid }) => {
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

/// Draws from the highest ancestor that answers, and still knows of the transaction.
async fn whole_tree(admin: &Admin, txn: &Transaction) -> String {
    let mut failed = Vec::new();
    for ancestor in txn.ancestors.iter().filter_map(|tid| tid.parse::<Tid>().ok()) {
        if failed.contains(&ancestor.cluster) {
            continue;
        }
        match look_up(admin, ancestor).await {
            Ok(above) if tree::contains(&above, &txn.tid) => return tree::draw(&above, &txn.tid),
            Ok(_) => {}
            Err(_) => failed.push(ancestor.cluster),
        }
    }
    tree::draw(txn, &txn.tid)
}

async fn resolve(asked: Resolve, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let Resolve { which: Which { tid }, commit, yes, .. } = asked;
    let (outcome, verb) =
        if commit { (State::Committed, "commit") } else { (State::Aborted, "abort") };
    if !yes {
        let before = look_up(admin, tid).await?;
        if before.state() != State::Prepared {
            let state = tree::standing(&before);
            let why = format!("the transaction is {state}; only one in doubt can be forced");
            return Err(Failure::new("refused", why).into());
        }
        confirm(&tree::draw(&before, &before.tid), verb)?;
    }
    let request = ResolveTransactionRequest { tid: tid.to_string(), outcome: outcome.into() };
    let txn = admin.call(async |mut node| node.resolve_transaction(request.clone()).await).await?;
    out.text(tree::draw(&txn, &txn.tid));
    out.object(transaction_to_json(&txn));
    Ok(Exit::Done)
}

fn confirm(drawing: &str, verb: &str) -> anyhow::Result<()> {
    let warning = "If its superior decides otherwise, the transaction is split, and its data will need repair.";
    let _ = write!(io::stderr(), "{drawing}\n\n{warning}\nForce it to {verb}? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !io::stdin().is_terminal() {
        let _ = writeln!(io::stderr());
    }
    if ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        return Ok(());
    }
    Err(Failure::new("refused", "not confirmed, so nothing was forced; a script gives --yes")
        .into())
}

async fn list(filter: Filter, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let state = |wanted| match wanted {
        Wanted::Active => State::Active,
        Wanted::Preparing => State::Preparing,
        Wanted::Prepared => State::Prepared,
        Wanted::Committed => State::Committed,
        Wanted::Aborted => State::Aborted,
    };
    let request = ListTransactionsRequest {
        states: filter.state.into_iter().map(state).map(Into::into).collect(),
        damaged: filter.damaged,
        least_age_ms: filter.older_than.unwrap_or_default().as_millis().try_into()?,
        resource: filter.resource.unwrap_or_default(),
        node: filter.node.unwrap_or_default(),
    };
    let listed = admin.call(async |mut node| node.list_transactions(request.clone()).await).await?;
    if !listed.transactions.is_empty() {
        let headings = ["TID", "STATE", "AGE", "HOST", "BRANCHES"];
        out.text(table(&headings, listed.transactions.iter().map(row)));
    } else if listed.unreachable.is_empty() {
        let filtered = request != ListTransactionsRequest::default();
        out.text(if filtered { "No such transactions." } else { "No unfinished transactions." });
    }
    if listed.omitted > 0 {
        out.text(format_args!("... and {} more", listed.omitted));
    }
    out.object(json!({
        "transactions": listed.transactions.iter().map(transaction_to_json).collect::<Value>(),
        "omitted": listed.omitted,
        "unreachable": listed.unreachable,
    }));
    for owner in &listed.unreachable {
        warn(format_args!("the log of {owner} could not be asked; see `betroth status`"));
    }
    Ok(if listed.unreachable.is_empty() { Exit::Done } else { Exit::Failed })
}

fn row(txn: &Transaction) -> [String; 5] {
    let branches = txn.branches.iter().map(|branch| {
        let name = if branch.subordinate.is_some() { &branch.run_by } else { &branch.resource };
        format!("{name} ({})", branch.state)
    });
    [
        txn.tid.clone(),
        tree::standing(txn),
        or_dash(&txn.age_ms.map(tree::age).unwrap_or_default()),
        or_dash(&txn.host),
        or_dash(&branches.collect::<Vec<_>>().join(", ")),
    ]
}
