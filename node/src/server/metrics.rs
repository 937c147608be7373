//! This node's figures, as Prometheus text.

use std::fmt::{Display, Write};
use std::time::UNIX_EPOCH;

use betroth_cluster::State;
use betroth_commit::{self as commit, Filter, Outcome, Reply, Request};
use betroth_hosting::Report;
use betroth_queue::Stats;
use betroth_types::LogId;

use crate::monitoring::Readiness;
use crate::monitoring::timing::{self, BOUNDS_US, Histogram};
use crate::node::Node;

pub(super) async fn render(node: &Node) -> String {
    let (report, state) = (node.report().await, node.cluster.state());
    let mut page = Page::default();
    let labels = format!(
        r#"{{version="{}",cluster_id="{}",node="{}"}}"#,
        env!("CARGO_PKG_VERSION"),
        node.layout.cluster,
        escaped(&node.name)
    );
    page.heading("info", "gauge", "Names this node and its release.");
    page.sample("info", &labels, 1);
    page.single("resident_bytes", "This process's resident memory.", report.resident_bytes);
    let help = "Calls that this node has turned away because it was overloaded.";
    page.single("overload_refusals_total", help, node.load.refusals());
    if let Some(tls) = &node.access.tls {
        let expires = tls.expires().duration_since(UNIX_EPOCH).unwrap_or_default();
        let help = "When this node's certificate expires.";
        page.single("certificate_expiry_timestamp_seconds", help, expires.as_secs());
    }
    membership(&mut page, node, &state);
    transactions(&mut page, &report.host, oldest_unfinished_ms(node, &state).await);
    logs(&mut page, &report.host, &state);
    volume(&mut page, node, &state);
    queues(&mut page, &report.host, &state);
    let locks = node.locks.census().await;
    page.single("lock_sessions", "Lock sessions whose home is this node.", locks.sessions);
    let counts =
        [("granted", locks.locks.saturating_sub(locks.waiting)), ("waiting", locks.waiting)];
    page.family("locks", "Applications' locks that were asked for at this node.", "state", counts);
    let resources = state.catalog.resources.keys();
    page.family(
        "resource_healthy",
        "Whether this node's last sweep of the resource went well.",
        "resource",
        resources.map(|name| (name, u8::from(!report.host.resource_problems.contains_key(name)))),
    );
    page.0
}

fn membership(page: &mut Page, node: &Node, state: &State) {
    let ready = Readiness::of(node) == Readiness::Ready;
    page.single("ready", "Whether this node takes work.", u8::from(ready));
    page.single("quorate", "Whether this node hears a majority.", u8::from(state.quorate));
    let nodes = state.catalog.nodes.iter();
    page.family(
        "member_up",
        "Whether a node is up, as this one sees it.",
        "member",
        nodes.map(|(id, it)| {
            (&it.name, u8::from(it.up || (it.witness && state.heard.contains(id))))
        }),
    );
}

fn transactions(page: &mut Page, report: &Report, oldest_ms: u64) {
    let (timings, census, sent) = (*timing::totals(), report.census, report.counters.messages);
    page.family(
        "commits_total",
        "Requests to commit that this node has answered with an outcome.",
        "outcome",
        [
            ("committed", timings.commits.count()),
            ("aborted", timings.aborted),
            ("unknown", timings.unknown),
        ],
    );
    page.histogram(
        "commit_seconds",
        "From a request to commit until its success is told.",
        &timings.commits,
    );
    page.single("unfinished_transactions", "In the logs that this node has.", census.unfinished);
    page.single("in_doubt_transactions", "Subordinates that await a decision.", census.in_doubt);
    page.single("damaged_transactions", "Kept until an operator forgets them.", census.damaged);
    page.single(
        "oldest_unfinished_seconds",
        "The age of the oldest transaction here that is in doubt, or decided but not finished.",
        oldest_ms as f64 / 1e3,
    );
    page.family(
        "tree_messages_total",
        "Messages that this node has sent to superiors and subordinates.",
        "kind",
        [
            ("prepare", sent.prepare),
            ("vote", sent.vote),
            ("commit", sent.commit),
            ("acknowledgement", sent.acknowledgement),
            ("abort", sent.abort),
            ("hand_over", sent.hand_over),
            ("inquiry", sent.inquiry),
            ("other", sent.other),
        ],
    );
}

fn hosted(state: &State) -> impl Iterator<Item = LogId> {
    let logs = state.catalog.logs.keys().copied();
    logs.filter(|log| state.me.is_some() && state.catalog.host_of(*log) == state.me)
}

async fn oldest_unfinished_ms(node: &Node, state: &State) -> u64 {
    let decided = [Outcome::Committed, Outcome::Aborted].map(commit::State::Decided);
    let filter =
        Filter { states: [&decided[..], &[commit::State::Prepared]].concat(), ..Filter::default() };
    let mut oldest_ms = 0;
    for log in Vec::from_iter(hosted(state)) {
        let request = Request::List { filter: filter.clone(), limit: 1000 };
        if let Ok(Reply::Transactions { listed, .. }) = node.engine.ask(log, request).await {
            let unfinished = listed.iter().filter(|view| view.standing.damage.is_empty());
            oldest_ms = unfinished.filter_map(|view| view.age_ms).fold(oldest_ms, u64::max);
        }
    }
    oldest_ms
}

fn logs(page: &mut Page, report: &Report, state: &State) {
    let (counters, catalog) = (report.counters, &state.catalog);
    page.family(
        "log_records_total",
        "Transaction log records that this node has written.",
        "kind",
        [
            ("prepare", counters.prepare_records),
            ("commit", counters.commit_records),
            ("end", counters.end_records),
            ("other", counters.other_records),
        ],
    );
    page.single(
        "forced_log_records_total",
        "Records that were written at once.",
        counters.forced_records,
    );
    page.single(
        "takeovers_total",
        "Other nodes' logs that this node has taken.",
        counters.takeovers,
    );
    page.single("hosted_logs", "Logs that this node has, its own included.", hosted(state).count());
    let unhosted =
        catalog.logs.iter().filter(|(id, it)| !it.is_vacant() && catalog.host_of(**id).is_none());
    page.single("unhosted_logs", "Logs that no node has.", unhosted.count());
    page.single(
        "volume_writes_total",
        "Writes that this node's logs have issued.",
        counters.writes,
    );
}

fn volume(page: &mut Page, node: &Node, state: &State) {
    let (catalog, writes) = (&state.catalog, timing::totals().writes);
    page.histogram("volume_write_seconds", "How long this node's durable writes take.", &writes);
    page.single("extent_bytes", "The size of one extent.", node.layout.extent_bytes);
    let extents = catalog.volume.map_or(node.layout.extents, |volume| volume.extents);
    page.single("extents", "All of the volume's extents.", extents);
    page.single("free_extents", "Extents that no log holds.", catalog.free_extents());
    page.single(
        "reserved_extents",
        "Free extents that new work may not use.",
        catalog.reserved_extents(),
    );
    page.single(
        "quarantined_extents",
        "Extents that a sealed writer might still write.",
        catalog.quarantined_extents(),
    );
}

/// Each queue is told of by its host alone.
fn queues(page: &mut Page, report: &Report, state: &State) {
    let help = "The messages of each queue that this node hosts.";
    page.heading("queue_messages", "gauge", help);
    for (name, it) in &report.queues {
        for (state, count) in [
            ("ready", it.ready),
            ("delayed", it.delayed),
            ("held", it.held),
            ("exhausted", it.exhausted),
            ("unreadable", it.unreadable),
            ("arriving", it.arriving),
        ] {
            page.sample(
                "queue_messages",
                &format!(r#"{{queue="{}",state="{state}"}}"#, escaped(name)),
                count,
            );
        }
    }
    let mut each = |name, help, figure: &dyn Fn(&str, &Stats) -> Option<f64>| {
        let samples =
            report.queues.iter().filter_map(|(queue, it)| Some((queue, figure(queue, it)?)));
        page.family(name, help, "queue", samples);
    };
    each("queue_enqueued_total", "Since the queue's last takeover.", &|_, it| {
        Some(it.enqueued as f64)
    });
    each("queue_dequeued_total", "Since the queue's last takeover.", &|_, it| {
        Some(it.dequeued as f64)
    });
    each("queue_bytes", "What counts against the quota.", &|_, it| Some(it.bytes as f64));
    each("queue_quota_bytes", "Enqueues are refused beyond this.", &|name, _| {
        Some(state.catalog.queues.get(name)?.settings.quota_bytes as f64)
    });
    each("queue_oldest_ready_seconds", "The longest that a ready message has waited.", &|_, it| {
        Some(it.oldest_ready_ms as f64 / 1e3)
    });
    each("queue_dead_letters", "The ready messages of a dead-letter queue.", &|name, it| {
        state.catalog.dead_letter_source(name).map(|_| it.ready as f64)
    });
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn heading(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP betroth_{name} {help}\n# TYPE betroth_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = writeln!(self.0, "betroth_{name}{labels} {value}");
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.heading(name, kind_of(name), help);
        self.sample(name, "", value);
    }

    fn family(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>,
    ) {
        self.heading(name, kind_of(name), help);
        for (which, value) in samples {
            self.sample(name, &format!(r#"{{{label}="{}"}}"#, escaped(which.as_ref())), value);
        }
    }

    fn histogram(&mut self, name: &str, help: &str, times: &Histogram) {
        self.heading(name, "histogram", help);
        let bounds = BOUNDS_US.iter().map(|us| (*us as f64 / 1e6).to_string());
        let mut so_far = 0;
        for (bound, count) in bounds.chain(["+Inf".to_owned()]).zip(times.counts) {
            so_far += count;
            self.sample(name, &format!(r#"_bucket{{le="{bound}"}}"#), so_far);
        }
        self.sample(name, "_sum", times.sum_us as f64 / 1e6);
        self.sample(name, "_count", so_far);
    }
}

fn kind_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}

fn escaped(label: &str) -> String {
    label.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}
