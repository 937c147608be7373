//! Everything through PgBouncer in transaction mode, where a session is shared with strangers.

use betroth_commit::{Finish, Outcome, Vote};
use betroth_harness::pgbouncer::PgBouncer;
use betroth_harness::wait_until;
use betroth_resources::postgres::application;
use futures::future::join_all;

use crate::site::{Site, new_role, new_xid, registered};

#[tokio::test(flavor = "multi_thread")]
async fn branches_are_prepared_and_finished_through_a_pool_of_any_size() {
    for pool_size in [1, 3] {
        let (site, app_role, node_role) = (Site::new().await, new_role(), new_role());
        site.db.sql(&format!("GRANT {app_role} TO {node_role}"));
        let bouncer = PgBouncer::to(&site.db, &[&app_role, &node_role], pool_size);
        let pooled = &site.db.via(bouncer.address);
        let (node, app_role) = (&registered(&pooled.url_as(&node_role)).await, &app_role);

        let transact = |n: usize| async move {
            let (xid, insert) = (new_xid(), format!("INSERT INTO t VALUES ({n})"));
            let client = application::connect(&pooled.url_as(app_role)).await.unwrap();
            let identity = application::identify(&client).await.unwrap();
            node.admit(&identity.database, &identity.server, &identity.role).await.unwrap();
            if n.is_multiple_of(3) {
                let mut branch = node.begin().await.unwrap();
                branch.execute(&insert, &[]).await.unwrap();
                let Vote::Yes(id) = branch.prepare(xid).await else { panic!("it wrote") };
                return node.finish(xid, Outcome::Committed, id).await;
            }
            application::begin(&client, xid, false).await.unwrap();
            client.batch_execute(&insert).await.unwrap();
            let id = application::prepare(&client, xid, app_role).await.unwrap();
            match n % 3 {
                1 => application::finish(&client, xid, Outcome::Committed, id).await,
                _ => node.finish(xid, Outcome::Committed, id).await,
            }
        };
        assert_eq!(join_all((0..30).map(transact)).await, vec![Finish::Done; 30]);
        assert_eq!((site.rows().len(), site.db.prepared()), (30, vec![]));

        let stranger = application::connect(&pooled.url_as(&node_role)).await.unwrap();
        for _ in 0..2 * pool_size {
            let rows = stranger.query_typed("SELECT current_user::text", &[]).await.unwrap();
            assert_eq!(rows[0].get::<_, &str>(0), node_role);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_is_given_up_is_cancelled_through_the_pool() {
    let site = Site::new().await;
    let bouncer = PgBouncer::to(&site.db, &["postgres"], 2);
    let node = registered(&site.db.via(bouncer.address).url()).await;
    let mut branch = node.begin().await.unwrap();
    let sleeping = tokio::spawn(async move { branch.execute("SELECT pg_sleep(600)", &[]).await });
    wait_until("it runs", || site.sessions("wait_event = 'PgSleep'") == 1);
    sleeping.abort();
    wait_until("it is cancelled", || site.sessions("wait_event = 'PgSleep'") == 0);
}
