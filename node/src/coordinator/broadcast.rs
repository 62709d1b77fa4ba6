//! Requests that one member passes on to all: status, snapshot and repair.

use std::{sync::atomic::Ordering, time::Duration};

use futures::future::join_all;
use understudy_cluster::{
    Role,
    api::{ApiError, MemberResult, NodeStatus, PerMember, RepairInfo, SnapshotInfo},
};

use super::{Coordinator, LocalRpc};
use crate::replication::{
    Phase,
    rpc::{
        Refusal,
        messages::{Repair, Snapshot, Status},
    },
};

const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(1800);

impl LocalRpc for Status {
    async fn run(self, coordinator: &Coordinator) -> Result<NodeStatus, Refusal> {
        Ok(coordinator.status_with_live_keys().await)
    }
}

impl LocalRpc for Snapshot {
    async fn run(self, coordinator: &Coordinator) -> Result<SnapshotInfo, Refusal> {
        Ok(coordinator.replica.store.snapshot().await?)
    }
}

impl LocalRpc for Repair {
    async fn run(self, coordinator: &Coordinator) -> Result<RepairInfo, Refusal> {
        coordinator.replica.anti_entropy().repair().await
    }
}

impl Coordinator {
    pub fn status(&self) -> NodeStatus {
        let replica = &self.replica;
        let (view, total) = (replica.view(), replica.store.summary().total());
        let status = view.as_ref().map(|view| view.status);
        let peers = view.iter().flat_map(|view| view.all_peers());
        NodeStatus {
            node_id: replica.id().clone(),
            uptime: self.uptime().as_secs(),
            mode: status.map_or(Role::Standby, |status| status.role),
            last_applied_seq: replica.store.head(),
            replication_lag_per_peer: peers.map(|peer| (peer.id.clone(), peer.lag())).collect(),
            last_timestamp_received: replica.metrics.last_timestamp_received(),
            caught_up: status.is_some_and(|status| status.phase == Phase::Serving),
            partitions: status.map_or(0, |status| status.held.len()),
            keys: total.values,
            live_keys: None,
            tombstones: total.tombstones,
            data_bytes: total.bytes,
            incoming_bytes: replica.incoming_bytes(),
            missing_partitions: status.map_or(0, |status| (status.held - status.complete).len()),
            requests: replica.metrics.data_requests.load(Ordering::Relaxed),
            failed_requests: replica.metrics.failed_data_requests.load(Ordering::Relaxed),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            disk_stalled: replica.store.watchdog().is_stalled(),
            disk_full: replica.is_full(),
        }
    }

    pub async fn status_with_live_keys(&self) -> NodeStatus {
        NodeStatus { live_keys: self.live_keys.count(&self.replica).await, ..self.status() }
    }

    pub async fn status_of_all(&self) -> Result<PerMember<NodeStatus>, ApiError> {
        self.broadcast(Status {}, STATUS_TIMEOUT).await
    }

    pub async fn snapshot_all(&self) -> Result<PerMember<SnapshotInfo>, ApiError> {
        self.broadcast(Snapshot {}, MAINTENANCE_TIMEOUT).await
    }

    pub async fn repair_all(&self) -> Result<PerMember<RepairInfo>, ApiError> {
        self.broadcast(Repair {}, MAINTENANCE_TIMEOUT).await
    }

    async fn broadcast<E: LocalRpc + Clone>(
        &self,
        request: E,
        timeout: Duration,
    ) -> Result<PerMember<E::Answer>, ApiError> {
        let (view, request) = (&self.view()?, &request);
        let mut ids: Vec<_> = view.layout.members.keys().cloned().collect();
        ids.sort_by(|left, right| left.natural_cmp(right));
        let results = ids.into_iter().map(|id| async move {
            // A frozen member must not hold up the answer for as long as the work itself may take.
            let timeout = if view.peer(&id).is_none_or(|peer| peer.is_reachable()) { timeout } else { STATUS_TIMEOUT };
            match self.ask(view, &id, request.clone(), timeout).await {
                Ok(reply) => MemberResult { id, result: Some(reply.body), error: None },
                Err(error) => MemberResult { id, result: None, error: Some(error.to_string()) },
            }
        });
        Ok(PerMember { members: join_all(results).await })
    }
}
