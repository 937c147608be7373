//! This node's figures, as Prometheus text.

use std::fmt::Write;

use crate::node::Node;

pub(super) async fn render(node: &Node) -> String {
    let (report, catalog) = (node.report().await, node.cluster.state().catalog);
    let counters = report.host.counters;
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
        ],
    );
    let mut single = |name, help, value| family(name, help, &[("", value)]);
    single("volume_writes_total", "Writes that this node's logs have issued.", counters.writes);
    single("takeovers_total", "Other nodes' logs that this node has taken.", counters.takeovers);
    single("unfinished_transactions", "In the logs that this node has.", report.host.unfinished);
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
