//! Looking at the cluster, and administering it.

use std::time::Duration;

use hyper::Method;
use understudy_cluster::api::{
    AcceptLossBody, ClusterInfo, JsonEntry, LayoutInfo, LeaderInfo, MergeReply, NodeStatus, PerMember, RepairInfo,
    SnapshotInfo, SwitchoverBody,
};

use crate::{Answer, Client, Entry, Error, MemberId, request::Call};

/// Snapshots and repairs take time in proportion to the data.
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// A member waits for the controller's decision before it answers.
const DECISION_TIMEOUT: Duration = Duration::from_secs(60);

impl Client {
    /// The members, their roles and the leader.
    pub async fn cluster(&self) -> Result<ClusterInfo, Error> {
        self.dispatcher.json(Call::get("/cluster")).await
    }

    /// The member that discovery names. It has no part in writes.
    pub async fn leader(&self) -> Result<LeaderInfo, Error> {
        self.dispatcher.json(Call::get("/leader")).await
    }

    /// The placement of partitions, as a member has it now. Hidden because its type is the planner's own.
    #[doc(hidden)]
    pub async fn layout(&self) -> Result<LayoutInfo, Error> {
        self.dispatcher.json(Call::get("/cluster/layout")).await
    }

    /// Each member's own account of its data and its lag.
    pub async fn status(&self) -> Result<PerMember<NodeStatus>, Error> {
        self.dispatcher.json(Call::get("/cluster/status")).await
    }

    /// Has every member take a snapshot, and waits for them. Needs the admin token.
    pub async fn snapshot(&self) -> Result<PerMember<SnapshotInfo>, Error> {
        self.dispatcher.json(order("/admin/snapshot", MAINTENANCE_TIMEOUT)).await
    }

    /// Has every member compare its data with the other replicas', and waits for them. Needs the admin token.
    pub async fn repair(&self) -> Result<PerMember<RepairInfo>, Error> {
        self.dispatcher.json(order("/admin/repair", MAINTENANCE_TIMEOUT)).await
    }

    /// Begins to hand `member`'s slot to the standby `to`, or to the best one. Fails with `refused` if it cannot.
    /// Needs the admin token.
    pub async fn switchover(&self, member: MemberId, to: Option<MemberId>) -> Result<Answer, Error> {
        self.dispatcher.json(order("/admin/switchover", DECISION_TIMEOUT).json(&SwitchoverBody { member, to })?).await
    }

    /// Gives up members that will never return, with the writes that only they held. With no member, gives up only
    /// what was lost with wiped volumes. Needs the admin token.
    pub async fn accept_loss(&self, members: impl IntoIterator<Item = MemberId>) -> Result<Answer, Error> {
        let body = AcceptLossBody { members: members.into_iter().collect() };
        self.dispatcher.json(order("/admin/accept-loss", DECISION_TIMEOUT).json(&body)?).await
    }

    /// Writes entries with the stamps that they carry, so each loses to a newer version of its key and can safely be
    /// sent twice. The limits are those of a batch. After an error, some of them may have been written.
    /// Needs the admin token.
    pub async fn merge(&self, entries: impl IntoIterator<Item = Entry>) -> Result<MergeReply, Error> {
        let entries = entries.into_iter().map(JsonEntry::try_from).collect::<Result<Vec<_>, _>>()?;
        let mut call =
            Call::new(Method::POST, "/admin/entries").query("consistency", self.consistency).json(&entries)?;
        drop(entries);
        call.repeatable = true;
        self.dispatcher.json(call).await
    }
}

fn order(path: &str, patience: Duration) -> Call {
    let mut call = Call::new(Method::POST, path);
    call.patience = Some(patience);
    call
}
