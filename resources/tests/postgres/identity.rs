//! Whether a connection leads to the registered database.

use std::fs;

use betroth_harness::postgres::{self as harness, Postgres};
use betroth_harness::relay::Relay;
use betroth_resources::Error;
use betroth_resources::postgres::application::{self, Identity};
use betroth_resources::postgres::{Database, check};

use crate::site::{PREFIX, Site, assert_says, new_role, registered};

async fn identity(db: &harness::Database, settings: &str) -> Identity {
    let client = db.connect().await.unwrap();
    client.batch_execute(settings).await.unwrap();
    application::identify(&client).await.unwrap()
}

async fn refusal(node: &Database, identity: &Identity) -> Option<String> {
    match node.admit(&identity.database, &identity.server, &identity.role).await {
        Ok(()) => None,
        Err(Error::Refused(why)) => Some(why),
        Err(error) => panic!("{error:?}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_database_is_known_by_any_route_and_told_from_its_neighbour() {
    let (site, neighbour) = (Site::new().await, Site::new().await);
    let relay = Relay::to(site.db.address);
    let settings = "SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; SET search_path = ''";
    let roundabout = identity(&site.db.via(relay.address), settings).await;
    assert_eq!(refusal(&site.node, &roundabout).await, None);
    let wrong = refusal(&site.node, &identity(&neighbour.db, "").await).await;
    assert_says(wrong.unwrap(), "connect to the server and database in the resource's URL");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_whose_branches_the_node_cannot_finish_is_refused_until_it_is_granted() {
    let (site, application, node_role) = (Site::new().await, new_role(), new_role());
    let node = registered(&site.db.url_as(&node_role)).await;
    let theirs = identity(&site.db, &format!("SET ROLE {application}")).await;
    let why = refusal(&node, &theirs).await.unwrap();
    site.db.sql(why.split('`').nth(1).expect("advice"));
    assert_eq!(refusal(&node, &theirs).await, None);
    for role in ["none", "", "absent", "a\0b"] {
        let identity = Identity { role: role.into(), ..theirs.clone() };
        assert!(refusal(&node, &identity).await.is_some(), "{role:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_namesake_a_copy_and_a_standby_are_not_the_database() {
    let (mut original, mut other) = (Postgres::start(), Postgres::start());
    let (db, twin) = (original.database("postgres"), other.database("postgres"));
    let registration = check(&db.url()).await.unwrap();
    let node = Database::new(&db.url(), &registration).unwrap();

    assert_says(refusal(&node, &identity(&twin, "").await).await.unwrap(), "but the resource is");
    let misled = Database::new(&twin.url(), &registration).unwrap();
    assert_says(misled.prepared(PREFIX).await.unwrap_err(), "was registered");
    assert_says(misled.begin().await.unwrap_err(), "was registered");

    original.crash();
    other.crash();
    fs::remove_dir_all(other.data_dir()).unwrap();
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.arg("-a").args([original.data_dir(), other.data_dir()]).status().unwrap().success()
    );
    original.restart();
    other.restart();
    let copied = identity(&twin, "").await;
    assert_eq!(copied.database, registration);
    assert_says(refusal(&node, &copied).await.unwrap(), "a copy");
    assert_eq!(refusal(&node, &identity(&db, "").await).await, None);

    twin.sql("CHECKPOINT");
    fs::write(other.data_dir().join("standby.signal"), "").unwrap();
    other.restart();
    assert_says(check(&twin.url()).await.unwrap_err(), "standby");
}
