//! The parts of a running node, shared by everything that serves it.

use std::sync::Arc;

use betroth_cluster::Cluster;
use betroth_sharedlog::{Layout, Volume};

use crate::databases::Databases;
use crate::engine::Engine;
use crate::links::Links;
use crate::locks::Locks;
use crate::managers::Managers;
use crate::sql::SqlBranches;

pub(crate) struct Node {
    pub name: String,
    /// As it was at the start. The catalog knows how far the volume has grown.
    pub layout: Layout,
    pub volume: Arc<Volume>,
    pub cluster: Cluster,
    pub engine: Engine,
    pub databases: Databases,
    pub sql: SqlBranches,
    pub managers: Managers,
    pub links: Links,
    pub locks: Locks,
    pub access: crate::access::Access,
    pub load: crate::server::Load,
    pub queues: crate::queues::Queues,
    pub services: crate::services::Services,
    pub console: crate::console::Console,
}
