//! The console, in a real browser.

use std::thread;

use betroth_harness::nodes::{Cluster, Node};
use betroth_harness::wait_until;
use serde_json::json;

use super::browser::Browser;
use crate::BETROTH;
use crate::bank::{Bank, done, insert, steps};

pub const MARKUP: &str = "<img/src=x/onerror=alert(1)>";

pub fn page(node: &Node, place: &str) -> String {
    format!("http://{}/#/{place}", node.address)
}

#[track_caller]
pub fn assert_text_stayed_text(browser: &Browser) {
    assert_eq!(browser.evaluate("document.querySelectorAll('main img').length"), 0);
    browser.assert_no_errors();
}

#[test]
fn the_overview_tells_of_a_takeover_and_of_its_own_node_dying() {
    let (mut bank, browser) = (Bank::open(3), Browser::start());
    bank.cluster
        .add_resource(MARKUP, &betroth_harness::postgres::Postgres::shared()[0].new_database());
    browser.open(&page(&bank.cluster.nodes[1], ""));
    browser.wait_to_see("All is well");
    browser.wait_to_see(&format!("Resource {MARKUP} was added"));

    // The commits are another node's, so the plots are the whole cluster's.
    let (n1, mut moves) = (bank.cluster.nodes[0].http(), 0..);
    wait_until("the plots show commits and their latency", || {
        let id = moves.next().unwrap().to_string();
        assert_eq!(n1.post("/v1/execute", steps(&id)).field("outcome"), "committed");
        let readings = "[...document.querySelectorAll('.plot .first b')]";
        browser.evaluate(&format!("{readings}.filter(it => parseFloat(it.textContent) > 0).length"))
            == 2
    });

    bank.cluster.nodes[0].kill();
    browser.wait_to_see("n1 is down.");
    browser.wait_to_see("hosts its log");
    browser.wait_to_see("took over the transactions of n1");
    bank.cluster.start_all();
    bank.relays[0].cut();
    browser.wait_to_see("The cluster needs you");
    browser.wait_to_see("Resource a is in trouble");
    bank.relays[0].mend();
    browser.wait_to_see("All is well");

    bank.cluster.nodes[1].kill();
    browser.wait_to_see("n2 has not answered since");
    browser.click("n1");
    browser.wait_to_see("as n1 sees it");
    // n1 was dead then, and has it from the others.
    browser.wait_to_see("took over the transactions of n1");
    assert_text_stayed_text(&browser);
}

#[test]
fn an_operator_forces_a_transaction_in_doubt_and_forgets_the_damage() {
    let (mut east, west, browser) = (Bank::open(1), Bank::open(1), Browser::start());
    east.cluster.json(&["peer", "add", "west", &west.cluster.endpoints()[0]]);
    west.cluster.json(&["peer", "add", "east", &east.cluster.endpoints()[0]]);
    let (above, below) = (east.cluster.nodes[0].http(), west.cluster.nodes[0].http());
    let root = above.post("/v1/transactions", json!({ "timeout_ms": 300_000 })).field("tid");
    insert(&above, &root, "a", "move");
    let part = below.attach(&root);
    insert(&below, &part, "b", "move");
    done(&below, &part);
    browser.open(&page(&east.cluster.nodes[0], &format!("transactions/{root}")));
    browser.wait_to_see("in peer west");
    assert_eq!(
        browser.evaluate("document.querySelector('.tree li li li strong').textContent"),
        "b"
    );

    // The root dies between the subordinate's vote and its own decision.
    let own_vote = east.relays[0].hold_answers_to("PREPARE TRANSACTION");
    thread::scope(|scope| {
        scope.spawn(|| above.call(&root, "commit", json!({})));
        wait_until("the subordinate has voted", || below.state(&part) == "prepared");
        east.cluster.nodes[0].kill();
    });
    drop(own_vote);
    browser.open(&page(&west.cluster.nodes[0], ""));
    browser.wait_to_see("1 transaction is in doubt.");
    browser.click("Open the list");
    browser.type_in("//form/input", &west.databases[1].prepared()[0]);
    browser.click("Look up");
    browser.click("Force commit…");
    browser.type_in("//dialog//input", "abort");
    assert_eq!(browser.evaluate("document.querySelector('dialog .danger').disabled"), true);
    browser.click("Cancel");
    assert_eq!(below.state(&part), "prepared");

    browser.click("Force commit…");
    browser.type_in("//dialog//input", "commit");
    browser.click("Force commit");
    browser.wait_to_see("forced");
    wait_until("its row is committed", || west.has("move")[1]);

    east.cluster.start_all();
    browser.wait_to_see("Damage at");
    browser.wait_to_see("Waits for an operator");
    browser.click("Forget…");
    browser.type_in("//dialog//input", "forget");
    browser.click("Forget");
    west.wait_until_idle();
    browser.assert_no_errors();
}

#[test]
fn the_locks_page_says_who_waits_for_whom() {
    let (cluster, browser) = (Cluster::start(BETROTH, 1), Browser::start());
    let node = cluster.nodes[0].http();
    let [reader, bystander, writer] = [(); 3]
        .map(|()| node.post("/v1/lock-sessions", json!({ "ttl_ms": 300_000 })).field("session"));
    let call =
        |session, verb, body| node.post(&format!("/v1/lock-sessions/{session}/{verb}"), body);
    let acquire = |session, mode| {
        call(session, "acquire", json!({ "lock": 1, "name": MARKUP, "mode": mode }))
    };
    acquire(&reader, "pr").field("token");
    acquire(&bystander, "nl").field("token");
    browser.open(&page(&cluster.nodes[0], "locks"));
    browser.wait_to_see(MARKUP);
    thread::scope(|scope| {
        scope.spawn(|| acquire(&writer, "ex"));
        browser.wait_to_see(&format!("session {reader} on n1 holds PR"));
        assert!(!browser.text().contains("holds NL"));
        call(&reader, "close", json!({}));
    });
    browser.wait_to_see("Nobody is waiting.");
    assert_text_stayed_text(&browser);

    // Were a script of ours ever to try it, the policy would refuse.
    let attempt =
        "(() => { try { document.body.innerHTML = '<b>'; } catch (e) { return e.name; } })()";
    assert_eq!(browser.evaluate(attempt), "TypeError");
}

#[test]
fn a_secure_node_has_the_page_ask_for_a_token_and_heeds_its_scope() {
    let (cluster, browser) = (Cluster::start_secure(BETROTH, 1), Browser::start());
    let node = cluster.nodes[0].http();
    let session = node.post("/v1/lock-sessions", json!({ "ttl_ms": 300_000 })).field("session");
    for (lock, name) in [(1, "shop-cart"), (2, "payroll")] {
        let lock = json!({ "lock": lock, "name": name, "mode": "ex" });
        node.post(&format!("/v1/lock-sessions/{session}/acquire"), lock).field("token");
    }
    let reader = cluster.token("night-shift", "read-only", &["--lock-prefix", "shop"]);
    let sign_in = |token: &str| {
        browser.type_in("//input[@id='token']", token);
        browser.click("Sign in");
    };
    browser.open(&format!("https://{}/#/locks", cluster.nodes[0].address));
    sign_in(&"0".repeat(40));
    browser.wait_to_see("the token is unknown");
    sign_in(&reader);
    browser.wait_to_see("shop-cart");
    assert!(!browser.text().contains("payroll"));
    browser.click("Overview");
    browser.wait_to_see("n1 started");
    assert!(!browser.text().contains("token create"));

    cluster.json(&["token", "revoke", "night-shift"]);
    browser.wait_to_see("the token has been revoked");
    sign_in(&cluster.token("day-shift", "operator", &[]));
    browser.wait_to_see("token revoke night-shift");
    browser.click("Sign out");
    browser.wait_to_see("asks for a token");
    assert_eq!(browser.evaluate("sessionStorage.length"), 0);
    browser.assert_no_errors();
}

#[test]
fn the_consoles_routes_refuse_bad_input_in_the_usual_form() {
    let cluster = Cluster::start(BETROTH, 1);
    let node = cluster.nodes[0].http();
    let active = format!("/console/api/transactions/{}", node.begin());
    for (answer, status) in [
        (node.get("/console/nothing.js"), 404),
        (node.get("/console/api/past?after_ms=soon"), 400),
        (node.get("/console/api/transactions?only=mine"), 400),
        (node.get("/console/api/transactions/%ff"), 400),
        (node.get("/console/api/transactions/bt1"), 400),
        (node.post(&format!("{active}/resolve"), json!({ "outcome": "maybe" })), 400),
        (node.post(&format!("{active}/resolve"), json!({ "outcome": "committed" })), 409),
    ] {
        assert_eq!(answer.status, status, "{answer:?}");
        assert!(answer.body["error"]["message"].is_string(), "{answer:?}");
    }
}
