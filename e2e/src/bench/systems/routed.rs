//! A client that sends each key straight to a replica, as the Rust client does.

use std::sync::Arc;

use futures::future::try_join_all;
use understudy_cluster::{Layout, Partition};
use understudy_load::{Data, Fault, Http, Session};

pub struct Routed {
    /// One for each slot.
    pub connections: Vec<Http>,
    pub slot_by_partition: Arc<[usize]>,
}

impl Routed {
    /// Each partition goes to its first proposer, which spreads them over their replicas.
    pub fn routes(layout: &Layout) -> Arc<[usize]> {
        Partition::all().filter_map(|partition| layout.current.slot_of(layout.proposers(partition).first()?)).collect()
    }

    /// One that sends every key to the same member.
    pub fn fixed(connection: Http) -> Self {
        Self { connections: vec![connection], slot_by_partition: Partition::all().map(|_| 0).collect() }
    }

    pub fn connection(&mut self, key: &str) -> &mut Http {
        &mut self.connections[self.slot_by_partition[Partition::of(key).index()]]
    }
}

impl Session for Routed {
    async fn open(&mut self) -> Result<(), Fault> {
        try_join_all(self.connections.iter_mut().map(Http::open)).await.map(drop)
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        self.connection(&data.key(key)).read(data, key).await
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        self.connection(&data.key(keys[0])).write(data, keys).await
    }
}
