//! A client that sends each key straight to a replica, as the Rust client does.

use std::sync::Arc;

use futures::future::try_join_all;
use understudy_client::load::{Data, Fault, Http, Session};
use understudy_cluster::{Partition, layout::Placement};

pub struct Routed {
    /// One for each slot.
    pub connections: Vec<Http>,
    pub slot_by_partition: Arc<[usize]>,
}

impl Routed {
    /// Spreads the partitions over their replicas.
    pub fn routes(placement: &Placement) -> Arc<[usize]> {
        let choose = |partition: Partition| {
            let owners: Vec<_> = placement.owners(partition).filter_map(|owner| placement.slot_of(owner)).collect();
            owners[partition.index() % owners.len()]
        };
        Partition::all().map(choose).collect()
    }

    fn connection(&mut self, data: &Data, key: u64) -> &mut Http {
        &mut self.connections[self.slot_by_partition[Partition::of(&data.key(key)).index()]]
    }
}

impl Session for Routed {
    async fn open(&mut self) -> Result<(), Fault> {
        try_join_all(self.connections.iter_mut().map(Http::open)).await.map(drop)
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        self.connection(data, key).read(data, key).await
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        self.connection(data, keys[0]).write(data, keys).await
    }
}
