//! This node's figures, as Prometheus text.

use std::fmt::Write;

use crate::node::Node;

pub(super) async fn render(node: &Node) -> String {
    let (report, catalog) = (node.report().await, node.cluster.state().catalog);
    let (counters, census) = (report.host.counters, report.host.census);
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: &[(&str, u64)]| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP betroth_{name} {help}\n# TYPE betroth_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(text, "betroth_{name}{labels} {value}");
        }
    };
    family(
        "log_records_total",
        "Transaction log records that this node has written.",
        &[
            (r#"{kind="prepare"}"#, counters.prepare_records),
            (r#"{kind="commit"}"#, counters.commit_records),
            (r#"{kind="end"}"#, counters.end_records),
            (r#"{kind="other"}"#, counters.other_records),
        ],
    );
    let sent = counters.messages;
    family(
        "tree_messages_total",
        "Messages that this node has sent to superiors and subordinates.",
        &[
            (r#"{kind="prepare"}"#, sent.prepare),
            (r#"{kind="vote"}"#, sent.vote),
            (r#"{kind="commit"}"#, sent.commit),
            (r#"{kind="acknowledgement"}"#, sent.acknowledgement),
            (r#"{kind="abort"}"#, sent.abort),
            (r#"{kind="hand_over"}"#, sent.hand_over),
            (r#"{kind="inquiry"}"#, sent.inquiry),
            (r#"{kind="other"}"#, sent.other),
        ],
    );
    let mut single = |name, help, value| family(name, help, &[("", value)]);
    single(
        "forced_log_records_total",
        "Records that were written at once.",
        counters.forced_records,
    );
    single("volume_writes_total", "Writes that this node's logs have issued.", counters.writes);
    single("takeovers_total", "Other nodes' logs that this node has taken.", counters.takeovers);
    single("unfinished_transactions", "In the logs that this node has.", census.unfinished);
    single("in_doubt_transactions", "Subordinates that await a decision.", census.in_doubt);
    single("damaged_transactions", "Kept until an operator forgets them.", census.damaged);
    single("ready", "Whether this node takes work.", node.engine.ready().borrow().is_some().into());
    single("free_extents", "Extents that no log holds.", catalog.free_extents().into());
    single(
        "quarantined_extents",
        "Extents that a sealed writer might still write.",
        catalog.quarantined_extents().into(),
    );
    single("resident_bytes", "This process's resident memory.", report.resident_bytes);
    text
}
