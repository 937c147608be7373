//! The order example, run as its manual says.

#[path = "../../../client/examples/order/main.rs"]
mod order;

use betroth_harness::mariadb::MariaDb;
use betroth_harness::nodes::Cluster;
use betroth_harness::postgres::Postgres;
use betroth_harness::wait_until;
use serde_json::{Value, json};

use super::server::{self, Process, listed};

#[test]
fn an_order_changes_both_databases_and_is_shipped_or_does_nothing() {
    if server::is_child() {
        return order::main().unwrap();
    }
    let cluster = Cluster::start(crate::BETROTH, 1);
    let (inventory, billing) =
        (Postgres::shared()[0].new_database(), MariaDb::shared().new_database());
    inventory.sql(include_str!("../../../client/examples/order/inventory.sql"));
    billing.sql(include_str!("../../../client/examples/order/billing.sql"));
    cluster.json(&["resource", "add", "inventory", &inventory.url()]);
    cluster.json(&["resource", "add", "billing", &billing.url()]);
    cluster.json(&["queue", "create", "shipping"]);

    let mut betroth = cluster.command();
    betroth.env("INVENTORY_URL", inventory.url()).env("BILLING_URL", billing.url());
    let this = "services::example::an_order_changes_both_databases_and_is_shipped_or_does_nothing";
    let _servers = Process::supervisor(betroth, "order", 2, &server::child_words(this));
    wait_until("both have started", || listed(&cluster, "order")["servers"] == 2);

    let order = |count| json!({"customer": "c1", "item": "lamp", "count": count}).to_string();
    let called = cluster.json(&["service", "call", "order", &order(2)]);
    assert_eq!(called["body"], r#"{"customer":"c1","total":60}"#);
    for (count, why) in [(9, "out of stock"), (2, "cannot pay"), (0, "at /count")] {
        let refused = cluster.run(&["service", "call", "order", &order(count)]);
        let said = String::from_utf8_lossy(&refused.stderr);
        assert!(refused.status.code() == Some(1) && said.contains(why), "{said}");
    }
    for _ in 0..2 {
        cluster.json(&["service", "submit", "order", &order(1), "--request-id", "order-7"]);
        let reply = cluster.json(&["service", "reply", "order", "order-7", "--wait", "1m"]);
        assert_eq!(reply["body"], r#"{"customer":"c1","total":30}"#);
    }

    wait_until("all is finished", || cluster.run(&["txn", "list"]).stdout.starts_with(b"No "));
    assert_eq!(inventory.number("SELECT count FROM stock"), 7);
    assert_eq!(billing.number("SELECT balance FROM accounts"), 10);
    let next = || -> Value {
        let taken = cluster.nodes[0].http().post("/v1/queues/shipping/dequeue", json!({}));
        assert_eq!(taken.status, 200);
        taken.body["messages"][0]["body"].clone()
    };
    assert_eq!([next(), next(), next()], [order(2).into(), order(1).into(), Value::Null]);
}
