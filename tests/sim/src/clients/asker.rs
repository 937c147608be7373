//! An outsider who asks after other people's transactions, and sometimes aborts one.

use std::rc::Rc;

use betroth_commit::Request;

use super::Client;
use crate::dice::{chance, spread};
use crate::world::world;

pub(super) async fn keep_asking(client: Rc<Client>) {
    while client.pace().await {
        let world = world();
        let tids = world.oracle.tids();
        let age = spread(1, 256) as usize - 1;
        let Some(&tid) = tids.iter().rev().nth(age) else { continue };
        if tid.cluster != client.cluster.id() {
            continue;
        }
        let request = if chance(0.25) {
            Request::Abort { tid, prepared: false }
        } else {
            Request::Inquire { tid, prepared: false }
        };
        let asker = client.clone();
        client.launch(async move { drop(asker.ask(tid, request).await) });
    }
}
