//! Follows a peer's log from a cursor, and fetches whatever in it this node lacks.
//!
//! This is what makes replication certain, whoever first wrote an entry and whether or not that node still lives. As it
//! runs all the time, catching up for a promotion takes a second's worth of log, however much is stored.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use understudy_cluster::PartitionSet;

use super::{Pull, PullError, Puller};
use crate::{
    metrics::PullCause,
    replication::{
        ClusterView, Peer, Phase, PullCursor,
        peer::PullTarget,
        rpc::messages::{Changed, Changes},
    },
    storage::{self, Position},
};

/// From this many unread records on, digests are compared first. A new member's log holds all that it has just copied,
/// which its peers have already and need not read through.
const LONG_RANGE_RECORDS: u64 = 256;
/// The last writes of a busy peer are still being pushed here. Without this wait they would be fetched as well.
const WAIT_FOR_PUSHES: Duration = Duration::from_millis(200);
/// Each attempt has the peer read and send values, only for them to be refused.
const PAUSE_WHILE_FULL: Duration = Duration::from_secs(1);
const PAUSE_PER_ATTEMPT: u32 = 2;

pub struct Follower<'a>(pub Puller<'a>);

impl Follower<'_> {
    pub async fn run(self, peer: &Peer) {
        let mut targets = peer.target.subscribe();
        while targets.changed().await.is_ok() {
            let Some(target) = *targets.borrow_and_update() else { continue };
            let (mut absence, began) = (peer.target.subscribe(), Instant::now());
            let outcome = tokio::select! {
                biased;
                outcome = self.follow(peer, target) => outcome,
                _ = absence.wait_for(Option::is_none) => Err(PullError::SourceChanged),
            };
            match outcome {
                Ok(()) => self.0.state.note_room_for_pull(&peer.id, true),
                Err(PullError::Store(storage::Error::DiskFull)) => {
                    self.0.state.note_room_for_pull(&peer.id, false);
                    let (pause, mut pressure) = (began.elapsed() * PAUSE_PER_ATTEMPT, self.0.store.watch_pressure());
                    sleep(PAUSE_WHILE_FULL).await;
                    timeout(pause, pressure.changed()).await.ok();
                }
                Err(error) => tracing::debug!(peer = %peer.id, %error, "a pull ended early"),
            }
        }
    }

    /// Brings this node to hold all that `peer` held at `target`, in the partitions that both have.
    async fn follow(&self, peer: &Peer, target: PullTarget) -> Result<(), PullError> {
        let state = self.0.state;
        let Some(view) = state.view().filter(|view| view.status.phase.is_verified()) else { return Ok(()) };
        let wanted = view.status.held & target.stored;
        let Some(cursors) = state.begin_pull(&peer.id, &view, &target, wanted) else { return Ok(()) };

        let is_long =
            |cursor: &PullCursor| target.position.seq.saturating_sub(cursor.position.seq) >= LONG_RANGE_RECORDS;
        if view.status.phase == Phase::Serving && view.layout.is_settled() && cursors.iter().any(is_long) {
            let mut views = state.watch_view();
            let has_changed = |now: &Option<Arc<ClusterView>>| now.as_ref().is_none_or(|now| !Arc::ptr_eq(now, &view));
            timeout(WAIT_FOR_PUSHES, views.wait_for(has_changed)).await.ok();
        }

        let mut pull = Pull::new(self.0, peer, target);
        if !state.has_pulled(&peer.id, &target, wanted) {
            pull.is_catching_up = true;
            pull.inherit_promises(wanted, &view).await?;
        }
        let position = pull.target.position;
        let mut unread = wanted - cursors.partitions();
        for cursor in cursors.iter().filter(|cursor| cursor.position != position) {
            let differing = match is_long(cursor) {
                true => pull.differences(cursor.partitions).await?.into_keys().collect(),
                false => cursor.partitions,
            };
            if differing.is_empty() || self.read_log(&mut pull, differing, cursor.position).await? {
                state.cursors.advance(&peer.id, cursor.partitions, position).await?;
            } else {
                tracing::debug!(event = "cursor_lost", peer = %peer.id, "the peer's log no longer reaches the cursor");
                unread = unread | cursor.partitions;
            }
        }
        if !unread.is_empty() {
            pull.transfer(unread, PullCause::Transfer).await?;
            state.cursors.advance(&peer.id, unread, position).await?;
        }

        if pull.saw_one_layout {
            state.finish_pull(&peer.id, &view, &target, wanted);
        }
        Ok(())
    }

    /// False if the cursor has fallen off the peer's log, or is into a log that the peer has lost.
    async fn read_log(
        &self,
        pull: &mut Pull<'_>,
        partitions: PartitionSet,
        mut after: Position,
    ) -> Result<bool, PullError> {
        loop {
            let until = pull.target.position.seq;
            let received = self.0.state.cursors.pushed_ranges(
                self.0.state.view().as_deref(),
                self.0.state.incarnation,
                partitions,
            );
            let changes = Changes { after, until, partitions, received };
            let Some(Changed { reached, versions }) = pull.ask(&changes).await? else { return Ok(false) };
            let lacking = self.0.store.blocking(move |shared| {
                let mut lacking = Vec::new();
                for (key, (stamp, fingerprint)) in versions {
                    let held = shared.state.version(&key)?;
                    if held.is_none_or(|held| {
                        held.stamp < stamp || (held.stamp == stamp && held.fingerprint != fingerprint)
                    }) {
                        lacking.push(key);
                    }
                }
                Ok(lacking)
            });
            pull.fetch(lacking.await?).await?;
            if reached >= until {
                return pull.check_whole().map(|()| true);
            }
            after = Position { seq: reached, ..pull.target.position };
        }
    }
}
