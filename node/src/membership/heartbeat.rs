//! What a node says of itself.

use understudy_cluster::{
    Layout, LayoutVersion, Role, capability,
    znode::{Heartbeat, Progress},
};

use crate::{coordinator::Coordinator, replication::Phase};

/// The part of a heartbeat that comes from the node's settings.
#[derive(Clone, Debug)]
pub struct Profile {
    pub asks: Role,
    pub zone: Option<String>,
    pub machine: Option<String>,
    /// For a volume that is smaller than its file system.
    pub volume_bytes: Option<u64>,
}

impl Profile {
    /// `published` is the version of the layout in ZooKeeper.
    pub fn heartbeat(&self, coordinator: &Coordinator, published: Option<LayoutVersion>) -> Heartbeat {
        let replica = &coordinator.replica;
        let view = replica.view();
        let layout = view.as_ref().map(|view| view.layout.as_ref());
        let data_bytes = replica.store.summary().total().bytes;
        let capacity = || replica.store.disk().space().unwrap_or_default().capacity_bytes;
        let mut progress = Progress {
            data_bytes,
            incoming_bytes: replica.incoming_bytes(),
            volume_bytes: self.volume_bytes.unwrap_or_else(capacity),
            usable_bytes: replica.store.usable_bytes(),
            catch_up_steps: Some(replica.catch_up_steps()),
            ..Progress::default()
        };
        if let Some(view) = &view {
            let status = &view.status;
            (progress.caught_up, progress.complete) = (status.phase == Phase::Serving, status.complete);
            // The controller retires the old owners when it reads this, so it names only what is saved as complete.
            progress.synced = status.synced & status.complete;
            // A write that is still being decided would end with an unknown outcome if this node were removed.
            let is_finishing = view.ring.own().is_empty() && coordinator.has_writes_in_hand();
            progress.leftovers = is_finishing || replica.has_leftovers(view);
        }
        let peers = view.iter().flat_map(|view| view.all_peers());
        Heartbeat {
            node_id: replica.id().clone(),
            addresses: replica.settings.addresses.clone(),
            zone: self.zone.clone(),
            machine: self.machine.clone(),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            capabilities: capability::supported(),
            mode: view.as_ref().map_or(Role::Standby, |view| view.status.role),
            asks: self.asks,
            volume: replica.state.volume,
            incarnation: replica.state.incarnation,
            last_applied_seq: replica.store.head(),
            uptime: coordinator.uptime().as_secs(),
            timestamp: replica.clock.now_ms(),
            stopping: replica.state.is_stopping(),
            disk_stalled: replica.store.watchdog().is_stalled(),
            disk_full: replica.is_full(),
            unreachable: peers.filter_map(|peer| Some((peer.id.clone(), peer.unreachable()?))).collect(),
            cluster_id: layout.map(|layout| layout.cluster_id),
            layout_version: layout.map(|layout| layout.version),
            progress,
            layout: layout
                .filter(|layout| published < Some(layout.version))
                .map(|layout| Box::new(Layout::clone(layout))),
        }
    }
}
