//! `status`: what the layout says of each member, beside what the member says of itself.

use indicatif::HumanBytes;
use serde::Serialize;
use understudy_client::{
    Client, MemberId,
    api::{Danger, FailureDomain, MemberInfo, MemberResult, NodeStatus},
};
use understudy_cluster::{Layout, PARTITIONS, failure_domain};

use crate::{
    failure::Result,
    output::{Output, table},
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Status {
    leader: Option<MemberId>,
    layout_version: u64,
    settled: bool,
    replication_factor: usize,
    moving_partitions: usize,
    members: Vec<Member>,
    single_points_of_failure: Vec<FailureDomain>,
    dangers: Vec<Danger>,
}

#[derive(Serialize)]
struct Member {
    #[serde(flatten)]
    info: MemberInfo,
    /// The fraction of all partitions that it holds.
    share: f64,
    /// Its peers' writes that it is not known to hold.
    lag: u64,
    status: Option<NodeStatus>,
    /// Why there is no status.
    error: Option<String>,
}

pub async fn show(client: &Client, output: Output) -> Result {
    let (cluster, layout, reports) = tokio::try_join!(client.cluster(), client.layout(), client.status())?;
    let layout = layout.layout;
    let mut members: Vec<_> = cluster.members.into_iter().map(|info| member(info, &layout, &reports.members)).collect();
    members.sort_by(|left, right| left.info.id.natural_cmp(&right.info.id));
    let status = Status {
        leader: cluster.leader,
        layout_version: cluster.layout_version,
        settled: cluster.settled,
        replication_factor: layout.target().replication_factor,
        moving_partitions: layout.moving().len(),
        members,
        single_points_of_failure: cluster.single_points_of_failure,
        dangers: cluster.dangers,
    };
    output.result(&status, describe(&status))?;
    if !status.single_points_of_failure.is_empty() {
        let domains = failure_domain::list(&status.single_points_of_failure);
        output.note(format_args!("\nWarning: losing {domains} would cost a quorum."));
    }
    Ok(())
}

fn member(info: MemberInfo, layout: &Layout, reports: &[MemberResult<NodeStatus>]) -> Member {
    let own = reports.iter().find(|report| report.id == info.id);
    let peers = reports.iter().filter_map(|report| report.result.as_ref());
    Member {
        share: layout.held_by(&info.id).len() as f64 / PARTITIONS as f64,
        lag: peers.filter_map(|peer| peer.replication_lag_per_peer.get(&info.id)).sum(),
        status: own.and_then(|report| report.result.clone()),
        error: own.and_then(|report| report.error.clone()),
        info,
    }
}

fn describe(status: &Status) -> String {
    let progress = match status.moving_partitions {
        _ if status.settled => "settled".into(),
        moving => format!("changing, with {moving} of {PARTITIONS} partitions moving"),
    };
    let rows = status.members.iter().map(|Member { info, share, lag, status, .. }| {
        let state = match status {
            Some(status) if status.disk_stalled => "disk stalled",
            Some(status) if status.disk_full => "disk full",
            Some(status) if status.caught_up => "ready",
            Some(_) => "catching up",
            None if info.alive => "not answering",
            None => "down",
        };
        let (keys, data) = status.as_ref().map_or(("-".into(), "-".into()), |status| {
            // The other count includes expired keys.
            let keys = status.live_keys.map_or_else(|| format!("<={}", status.keys), |live| live.to_string());
            (keys, HumanBytes(status.data_bytes).to_string())
        });
        let (id, role, share) = (info.id.to_string(), info.role.as_str().into(), format!("{:.1}%", share * 100.0));
        vec![id, role, state.into(), share, keys, data, lag.to_string(), info.address.clone()]
    });
    let dangers: String = status.dangers.iter().map(|danger| format!("DANGER: {}\n", danger.message)).collect();
    format!(
        "{dangers}Layout {}: {progress}. Replication factor {}. Leader: {}.\n\
         KEYS counts the live keys in each member's share, and not the cluster's.\n\n{}",
        status.layout_version,
        status.replication_factor,
        status.leader.as_ref().map_or("none", MemberId::as_str),
        table(&["MEMBER", "ROLE", "STATE", "SHARE", "KEYS", "DATA", "LAG", "ADDRESS"], rows),
    )
}
