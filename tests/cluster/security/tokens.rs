//! A token's life, where secrets are kept, and the audit trail.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use betroth_client::{Client, Error};
use betroth_harness::nodes::Cluster;
use betroth_harness::postgres::Postgres;
use betroth_harness::wait_until;

use super::{complaint, connect, refused, trail, trusting};

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_ends_sessions_on_every_node_and_so_does_expiry() {
    let cluster = Cluster::start_secure(crate::BETROTH, 2);
    let token = cluster.token("app", "application", &[]);
    let client = connect(&cluster, 1, &token).await;
    let tx = client.begin_with_timeout(betroth_harness::PATIENCE * 2).await.unwrap();
    tx.context().await.unwrap();
    cluster.json(&["token", "revoke", "app"]);
    let tid = tx.tid().to_string();
    wait_until("its transaction aborts", || cluster.nodes[0].http().state(&tid) == "aborted");
    wait_until("the session ends", || client.endpoint().is_none());
    assert!(matches!(client.begin().await, Err(Error::Denied(why)) if why.contains("revoked")));
    let nameless = Client::builder(cluster.endpoints()).credentials(trusting(&cluster)).connect();
    assert!(matches!(nameless.await, Err(Error::Denied(why)) if why.contains("needs a token")));

    let brief =
        cluster.nodes[1].http().with_token(&cluster.token("app", "read-only", &["--ttl", "1s"]));
    wait_until("it expires", || brief.get("/metrics").status == 401);
    let listed = cluster.json(&["token", "list"])["tokens"].take();
    let names = listed.as_array().unwrap().iter().map(|token| token["name"].as_str().unwrap());
    assert_eq!(Vec::from_iter(names), ["join-n2", "operator-n1"]);

    for (line, why) in [
        ("revoke operator-n1", "last operator"),
        ("revoke app2", "no token is named"),
        ("create join-n2 --role join", "already in use"),
        ("create j --role join --ttl 2h", "an hour"),
        ("create o --role operator --queue q", "can have scopes"),
    ] {
        let said = complaint(cluster.command().arg("token").args(line.split(' ')));
        assert!(said.contains(why), "{line}: {said}");
    }
}

#[test]
fn changes_are_audited_and_no_secret_is_kept_in_the_clear() {
    let mut cluster = Cluster::start_secure(crate::BETROTH, 1);
    let database = Postgres::shared()[0].new_database();
    let (password, oncall) = ("a-password-of-note", cluster.token("oncall", "operator", &[]));
    for line in [
        format!("resource add db {}", database.url_as(&format!("postgres:{password}"))),
        "token create app --role application".to_owned(),
        "token revoke app".to_owned(),
    ] {
        let mut command = cluster.command();
        command.env_remove("BETROTH_TOKEN_FILE").env("BETROTH_TOKEN", &oncall);
        assert!(command.args(line.split(' ')).output().unwrap().status.success(), "{line}");
    }
    let has = |path: &Path, text: &str| {
        Command::new("grep").args(["-qF", text]).arg(path).status().unwrap().success()
    };
    wait_until("the volume has the catalog", || has(&cluster.volume(), &database.url()));
    assert!(!has(&cluster.volume(), password));
    cluster.json(&["resource", "remove", "db", "--force"]);

    // The operator's token is lost, and the node is asked for another.
    let file = cluster.nodes[0].data_dir.join("operator.token");
    let lost = cluster.nodes[0].http();
    fs::remove_file(&file).unwrap();
    cluster.nodes[0]
        .options
        .extend(["--operator-token-file".into(), file.to_str().unwrap().into()]);
    cluster.nodes[0].start();
    cluster.settle();
    refused(lost.get("/metrics"), 401, "unauthenticated");
    assert_eq!(
        trail(&cluster),
        [
            "node: token create operator-n1 (operator)",
            "operator-n1: token create oncall (operator)",
            &format!("oncall: resource add db at {}", database.url()),
            "oncall: token create app (application)",
            "oncall: token revoke app",
            "operator-n1: resource remove db, by force",
            "node: token create operator-n1 (operator)",
        ]
    );

    let log = cluster.nodes[0].output();
    assert!(!log.contains(password) && !log.contains("btk_"));
    let keys = ["ca.key", "n1.key"].map(|name| cluster.certs().join(name));
    let files = fs::read_dir(&cluster.nodes[0].data_dir).unwrap().map(|it| it.unwrap().path());
    for path in files.chain(keys).filter(|path| path.is_file()) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{path:?}");
        assert!(!has(&path, &oncall), "{path:?}");
    }
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    assert!(complaint(cluster.command().arg("status")).contains("chmod 600"));
}
