//! The parts of a running node, shared by everything that serves it.

use betroth_cluster::Cluster;
use betroth_sharedlog::Layout;

use crate::databases::Databases;
use crate::engine::Engine;
use crate::links::Links;
use crate::managers::Managers;
use crate::sql::SqlBranches;

pub(crate) struct Node {
    pub name: String,
    pub layout: Layout,
    pub cluster: Cluster,
    pub engine: Engine,
    pub databases: Databases,
    pub sql: SqlBranches,
    pub managers: Managers,
    pub links: Links,
}
