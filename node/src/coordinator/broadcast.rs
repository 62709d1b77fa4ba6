//! Requests that one member passes on to all: status, snapshot and repair.

use std::{sync::atomic::Ordering, time::Duration};

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use understudy_cluster::{
    Role,
    api::{ApiError, MemberResult, NodeStatus, PerMember, RepairInfo, SnapshotInfo},
};

use super::{Coordinator, Errand};
use crate::replication::rpc::{Ask, Refusal};

const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(1800);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Status {}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Snapshot {}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Repair {}

impl Ask for Status {
    const KIND: &str = "status";
    type Answer = NodeStatus;
}

impl Ask for Snapshot {
    const KIND: &str = "snapshot";
    type Answer = SnapshotInfo;
}

impl Ask for Repair {
    const KIND: &str = "repair";
    type Answer = RepairInfo;
}

impl Errand for Status {
    async fn run(self, coordinator: &Coordinator) -> Result<NodeStatus, Refusal> {
        Ok(coordinator.status())
    }
}

impl Errand for Snapshot {
    async fn run(self, coordinator: &Coordinator) -> Result<SnapshotInfo, Refusal> {
        Ok(coordinator.replica.store.snapshot().await?)
    }
}

impl Errand for Repair {
    async fn run(self, coordinator: &Coordinator) -> Result<RepairInfo, Refusal> {
        coordinator.replica.repair().await
    }
}

impl Coordinator {
    pub fn status(&self) -> NodeStatus {
        let replica = &self.replica;
        let (standing, total) = (replica.standing(), replica.store.summary().total());
        let claims = standing.as_ref().map(|standing| standing.claims);
        let peers = standing.iter().flat_map(|standing| standing.all_peers());
        NodeStatus {
            node_id: replica.id.clone(),
            uptime: self.uptime().as_secs(),
            mode: claims.map_or(Role::Standby, |claims| claims.role),
            last_applied_seq: replica.store.head(),
            replication_lag_per_peer: peers.map(|peer| (peer.id.clone(), peer.lag())).collect(),
            last_timestamp_received: replica.last_timestamp_received(),
            caught_up: claims.is_some_and(|claims| claims.caught_up),
            partitions: claims.map_or(0, |claims| claims.held.len()),
            keys: total.values,
            tombstones: total.tombstones,
            data_bytes: total.bytes,
            incoming_bytes: replica.incoming_bytes(),
            missing_partitions: claims.map_or(0, |claims| (claims.held - claims.complete).len()),
            requests: replica.metrics.data_requests.load(Ordering::Relaxed),
            failed_requests: replica.metrics.failed_data_requests.load(Ordering::Relaxed),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            disk_stalled: replica.store.watchdog().is_stalled(),
        }
    }

    pub async fn status_of_all(&self) -> Result<PerMember<NodeStatus>, ApiError> {
        self.survey(Status {}, STATUS_TIMEOUT).await
    }

    pub async fn snapshot_all(&self) -> Result<PerMember<SnapshotInfo>, ApiError> {
        self.survey(Snapshot {}, MAINTENANCE_TIMEOUT).await
    }

    pub async fn repair_all(&self) -> Result<PerMember<RepairInfo>, ApiError> {
        self.survey(Repair {}, MAINTENANCE_TIMEOUT).await
    }

    async fn survey<E: Errand>(&self, errand: E, timeout: Duration) -> Result<PerMember<E::Answer>, ApiError> {
        let (standing, errand) = (&self.standing()?, &errand);
        let mut ids: Vec<_> = standing.layout.members.keys().cloned().collect();
        ids.sort_by(|left, right| left.natural_cmp(right));
        let results = ids.into_iter().map(|id| async move {
            // A frozen member must not hold up the answer for as long as the work itself may take.
            let timeout =
                if standing.peer(&id).is_none_or(|peer| peer.is_reachable()) { timeout } else { STATUS_TIMEOUT };
            match self.ask(standing, &id, errand.clone(), timeout).await {
                Ok(reply) => MemberResult { id, result: Some(reply.body), error: None },
                Err(error) => MemberResult { id, result: None, error: Some(error.to_string()) },
            }
        });
        Ok(PerMember { members: join_all(results).await })
    }
}
