//! Who is in the cluster, and where.

use std::sync::Arc;

use axum::{Json, extract::State};
use understudy_cluster::{
    Layout, MemberId,
    api::{ApiError, ClusterInfo, LayoutInfo, LeaderInfo, MemberInfo, NodeStatus, PerMember, code},
};

use super::error::Result;
use crate::service::Service;

/// List the members
#[utoipa::path(
    get, path = "/cluster", operation_id = "getCluster",
    responses((status = 200, description = "What this member knows", body = ClusterInfo)),
)]
pub async fn cluster(State(service): State<Arc<Service>>) -> Result<Json<ClusterInfo>> {
    let view = service.coordinator.view()?;
    let layout = &view.layout;
    let describe = |id: &MemberId| MemberInfo {
        id: id.clone(),
        address: address(&service, id).unwrap_or_default(),
        role: layout.role_of(id),
        alive: view.peer(id).is_none_or(|peer| peer.is_reachable()),
    };
    let mut members: Vec<_> = layout.members.keys().map(describe).collect();
    members.sort_by(|left, right| left.id.natural_cmp(&right.id));
    let leader = service.membership.leader(&view);
    let (layout_version, settled) = (layout.version.version, layout.is_settled());
    let single_points_of_failure = layout.target().single_points_of_failure();
    let dangers = service.dangers(&view);
    Ok(Json(ClusterInfo { leader, layout_version, settled, members, single_points_of_failure, dangers }))
}

/// Name the leader
///
/// It has no privilege: any active member takes any request.
#[utoipa::path(
    get, path = "/leader", operation_id = "getLeader",
    responses((status = 200, description = "The leader", body = LeaderInfo)),
)]
pub async fn leader(State(service): State<Arc<Service>>) -> Result<Json<LeaderInfo>> {
    let leader = service.membership.leader(&*service.coordinator.view()?);
    let info = leader.and_then(|leader| Some(LeaderInfo { address: address(&service, &leader)?, leader }));
    let message = "no leader is known: ZooKeeper elects it. Any active member takes requests meanwhile";
    Ok(Json(info.ok_or_else(|| ApiError::new(code::UNAVAILABLE, message))?))
}

/// Read the layout
///
/// A key is in the partition XXH3-64(key) modulo 1,024.
#[utoipa::path(
    get, path = "/cluster/layout", operation_id = "getLayout",
    responses((status = 200, description = "Who holds what", body = LayoutInfo)),
)]
pub async fn layout(State(service): State<Arc<Service>>) -> Result<Json<LayoutInfo>> {
    let layout = Layout::clone(&service.coordinator.view()?.layout);
    let addresses = layout.members.keys().filter_map(|id| Some((id.clone(), address(&service, id)?))).collect();
    Ok(Json(LayoutInfo { node_id: service.coordinator.replica.id().clone(), layout, addresses }))
}

/// Ask every member for its status
#[utoipa::path(
    get, path = "/cluster/status", operation_id = "getStatus",
    responses((status = 200, description = "A result or an error for each member", body = PerMember<NodeStatus>)),
)]
pub async fn status(State(service): State<Arc<Service>>) -> Result<Json<PerMember<NodeStatus>>> {
    Ok(Json(service.coordinator.status_of_all().await?))
}

fn address(service: &Service, id: &MemberId) -> Option<String> {
    service.coordinator.replica.state.addresses.get(id).map(|addresses| addresses.client)
}
