//! A single-node store is a cluster of one that makes its own layout.

use std::collections::{BTreeMap, BTreeSet};

use tokio::sync::watch;
use understudy_cluster::{
    ClusterId, Layout, LayoutVersion, PartitionSet, Role,
    layout::{Duty, Member, Placement, Slot},
};

use super::{Membership, View};
use crate::replication::{Replica, Standing};

impl Membership {
    /// Returns once the store serves.
    pub async fn alone(replica: &Replica) -> Self {
        let reach = async |is_reached: fn(&Standing) -> bool| {
            replica.watch_standing().wait_for(|now| now.as_deref().is_some_and(is_reached)).await.ok();
        };
        let amend = |accepted_loss| {
            let layout = replica.standing().map(|standing| Layout::clone(&standing.layout));
            let mut layout = layout.unwrap_or_else(|| first_layout(replica));
            (layout.version.version, layout.accepted_loss) = (layout.version.version + 1, accepted_loss);
            replica.offer_layout(layout);
        };
        let is_whole = |standing: &Standing| standing.claims.complete == PartitionSet::ALL;
        match replica.standing() {
            None => replica.offer_layout(first_layout(replica)),
            // The log has lost records, and there is nobody to ask for them.
            Some(standing) if !is_whole(&standing) => amend(Some(BTreeSet::new())),
            Some(_) => {}
        }
        reach(is_whole).await;
        if replica.standing().is_some_and(|standing| !standing.layout.is_settled()) {
            amend(None);
            reach(|standing| standing.layout.is_settled()).await;
        }
        let (_, view) = watch::channel(View { candidates: vec![replica.id.clone()], ..View::default() });
        Self::new(replica.id.clone(), view, false)
    }
}

fn first_layout(replica: &Replica) -> Layout {
    let version = LayoutVersion { epoch: 1, version: 1 };
    let member =
        Member { joined: version, asked: Role::Active, duty: Duty::Serve, founding_volume: Some(replica.volume) };
    let slot = Slot { partitions: PartitionSet::ALL, ..Slot::new(replica.id.clone()) };
    Layout {
        cluster_id: ClusterId(replica.volume.0),
        version,
        members: BTreeMap::from([(replica.id.clone(), member)]),
        current: Placement { replication_factor: 1, slots: vec![slot] },
        next: None,
        accepted_loss: None,
        handovers: Vec::new(),
        features: BTreeSet::new(),
    }
}
