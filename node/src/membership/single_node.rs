//! A single-node store is a cluster of one that makes its own layout.

use std::collections::{BTreeMap, BTreeSet};

use tokio::sync::watch;
use understudy_cluster::{
    ClusterId, Layout, LayoutVersion, PartitionSet, Role, capability,
    layout::{Duty, Member, Placement, Slot},
};

use super::{Membership, SessionInfo};
use crate::replication::{ClusterView, Replica};

impl Membership {
    /// Returns once the store serves.
    pub async fn single_node(replica: &Replica) -> Self {
        replica.state.note_published_layout(None);
        let reach = async |is_reached: fn(&ClusterView) -> bool| {
            replica.state.watch_view().wait_for(|now| now.as_deref().is_some_and(is_reached)).await.ok();
        };
        let amend = |accepted_loss| {
            let layout = replica.view().map(|view| Layout::clone(&view.layout));
            let mut layout = layout.unwrap_or_else(|| first_layout(replica));
            (layout.version, layout.accepted_loss) = (layout.version.next(), accepted_loss);
            layout.features = capability::supported();
            replica.state.offer_layout(layout);
        };
        let is_complete = |view: &ClusterView| view.status.complete == PartitionSet::ALL;
        match replica.view() {
            None => replica.state.offer_layout(first_layout(replica)),
            // The log has lost records, and there is nobody to ask for them.
            Some(view) if !is_complete(&view) => amend(Some(BTreeSet::new())),
            Some(_) => {}
        }
        reach(is_complete).await;
        let is_final = |view: &ClusterView| view.layout.is_settled() && view.layout.features == capability::supported();
        if replica.view().is_some_and(|view| !is_final(&view)) {
            amend(None);
            reach(is_final).await;
        }
        let (_, info) =
            watch::channel(SessionInfo { candidates: vec![replica.id().clone()], ..SessionInfo::default() });
        Self::new(replica.id().clone(), info, false)
    }
}

fn first_layout(replica: &Replica) -> Layout {
    let version = LayoutVersion { epoch: 1, version: 1 };
    let member = Member {
        joined: version,
        asked: Role::Active,
        duty: Duty::Serve,
        founding_volume: Some(replica.state.volume),
        setback: None,
    };
    let slot = Slot { partitions: PartitionSet::ALL, ..Slot::new(replica.id().clone()) };
    Layout {
        cluster_id: ClusterId(replica.state.volume.0),
        version,
        members: BTreeMap::from([(replica.id().clone(), member)]),
        current: Placement { replication_factor: 1, slots: vec![slot] },
        next: None,
        accepted_loss: None,
        handovers: Vec::new(),
        features: capability::supported(),
        restoring: false,
        last_loss: None,
    }
}
