//! The console's pages for queues and services.

use betroth_client::Client;
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::json;

use super::browser::Browser;
use super::console::{MARKUP, assert_text_stayed_text, page};
use crate::BETROTH;

#[test]
fn an_operator_reads_a_dead_letter_and_sends_it_back() {
    let (cluster, browser) = (Cluster::start(BETROTH, 1), Browser::start());
    let (node, dead) = (cluster.nodes[0].http(), "dead?#%é");
    cluster.json(&["queue", "create", dead]);
    cluster.json(&["queue", "create", "mail", "--max-attempts", "1", "--dead-letter", dead]);
    let message = json!({ "body": MARKUP, "headers": { MARKUP: "a header" } });
    node.post("/v1/queues/mail/enqueue", message).field("id");
    let tid = node.begin();
    let taken = node.post("/v1/queues/mail/dequeue", json!({ "tid": tid }));
    assert_eq!(taken.body["messages"][0]["body"], MARKUP);
    node.call(&tid, "abort", json!({}));

    browser.open(&page(&cluster.nodes[0], ""));
    browser.wait_to_see(&format!("Queue {dead} has dead letters: 1."));
    browser.click("Open the queue");
    browser.wait_to_see(&format!("{MARKUP}: a header"));
    assert_text_stayed_text(&browser);
    browser.click("Redrive…");
    browser.type_in("//dialog//input", "redrive");
    browser.click("Redrive");
    wait_until("it is back", || node.get("/v1/queues/mail").body["counts"]["ready"] == 1);
    browser.click("Queues");
    browser.wait_to_see("dead letters");
    browser.click("mail");
    browser.wait_to_see(MARKUP);
    assert_text_stayed_text(&browser);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_form_is_built_from_a_services_schema_and_shows_the_reply() {
    let (cluster, browser) = (Cluster::start(BETROTH, 1), Browser::start());
    let schema = json!({
        "type": "object",
        "required": ["item", "account", "speed"],
        "properties": {
            "item": { "type": "string", "description": MARKUP, "pattern": "^<" },
            "account": { "type": "integer", "minimum": 1 },
            "speed": { "enum": ["slow", "fast"] },
            "gift": { "type": "boolean", "default": false },
            "to": { "$ref": "#/$defs/address" },
            "tags": { "type": "array" },
            "note": { "type": "string" },
        },
        "$defs": { "address": { "properties": { "city": { "type": "string" } } } },
    });
    let client = Client::connect(&cluster.endpoints()).await.unwrap();
    let offer = client.offer("order", Some(&schema.to_string())).await.unwrap();
    let (heard, mut requests) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        let echo = async move |_: &mut betroth_client::Transaction,
                               request: betroth_client::services::Request| {
            heard.send(String::from_utf8(request.body.clone())?)?;
            Ok(request.body)
        };
        offer.serve(echo).await
    });

    browser.open(&page(&cluster.nodes[0], "services"));
    browser.click("order");
    browser.wait_to_see(MARKUP);
    let fields =
        [("item", "x"), ("account", "9007199254740993"), ("city", "Oslo"), ("tags", "[1]")];
    for (name, text) in fields {
        browser.type_in(&format!("//*[@name='{name}']"), text);
    }
    browser.click("fast");
    browser.click("Submit");
    browser.wait_to_see("at /item");
    browser.type_in("//*[@name='item']", MARKUP);
    browser.click("Submit");
    browser.wait_to_see(r#""account": 9007199254740993"#);
    let expected = json!({
        "item": MARKUP,
        "account": 9_007_199_254_740_993_u64,
        "speed": "fast",
        "gift": false,
        "to": { "city": "Oslo" },
        "tags": [1],
    });
    assert_eq!(requests.recv().await.unwrap(), expected.to_string());
    assert_text_stayed_text(&browser);
}
