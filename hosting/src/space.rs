//! What the catalog last said of the volume's free space.

use betroth_cluster::catalog::Catalog;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Space {
    /// Whether nobody owes the reserve anything. A log may think that it does, if others have
    /// claimed all that its base gave back.
    pub is_reserve_whole: bool,
    pub free: u32,
    /// A transaction log's share of the free extents.
    pub share: u32,
    pub for_messages: u32,
    pub kept_from_queues: u32,
}

impl Space {
    pub fn of(catalog: &Catalog) -> Space {
        let free = catalog.free_extents();
        let sharing = catalog.logs.values().filter(|log| log.queue.is_none()).count();
        Space {
            is_reserve_whole: free >= catalog.reserved_extents(),
            free,
            share: free / sharing.max(1) as u32,
            for_messages: catalog.room_for_messages(),
            kept_from_queues: catalog.extents_kept_from_queues(),
        }
    }
}
