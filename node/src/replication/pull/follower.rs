//! Follows a peer's log from a cursor, and fetches whatever in it this node lacks.
//!
//! This is what makes replication certain, whoever first wrote an entry and whether or not that node still lives. As it
//! runs all the time, catching up for a promotion takes a second's coverage of log, however much is stored.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use understudy_cluster::{Partition, PartitionSet, Stamp};

use super::{Pull, PullError};
use crate::{
    metrics::PullCause,
    replication::{
        ClusterView, Replica,
        peer::{Peer, PullTarget},
        rpc::{BATCH_BYTES, Refusal, Rpc},
        state::{
            cursor::{Cursor, SeqRange, SeqRanges},
            progress::FinishedPull,
        },
    },
    storage::Position,
};

/// A range of log this long costs more to name than the digests do. Mostly it is a copy that the peer has just taken
/// of what this node holds already.
const LONG_RANGE_RECORDS: u64 = 256;
/// The end of a busy peer's log is still on its way here, and would be fetched as well.
const WAIT_FOR_PUSHES: Duration = Duration::from_millis(200);

/// Which keys did your log store between these records, apart from the writes that I was sent?
#[derive(Serialize, Deserialize)]
pub struct Changes {
    pub after: Position,
    pub until: u64,
    pub partitions: PartitionSet,
    pub received: Vec<SeqRange>,
}

/// Names versions and not values: most are held already, and an old record must never be taken for the present state.
#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub reached: u64,
    pub versions: BTreeMap<String, (Stamp, u64)>,
}

impl Rpc for Changes {
    const KIND: &str = "changes";
    /// `None` if the log does not reach back to the cursor.
    type Answer = Option<Changed>;
}

impl Replica {
    pub(crate) async fn run_follower(&self, peer: &Peer) {
        let mut targets = peer.target.subscribe();
        while targets.changed().await.is_ok() {
            let Some(target) = *targets.borrow_and_update() else { continue };
            let mut absence = peer.target.subscribe();
            let outcome = tokio::select! {
                biased;
                outcome = self.follow(peer, target) => outcome,
                _ = absence.wait_for(Option::is_none) => Err(PullError::SourceChanged),
            };
            if let Err(error) = outcome {
                tracing::debug!(peer = %peer.id, %error, "a pull ended early");
            }
        }
    }

    /// Brings this node to hold all that `peer` held at `target`, in the partitions that both have.
    async fn follow(&self, peer: &Peer, target: PullTarget) -> Result<(), PullError> {
        let Some(view) = self.view().filter(|view| view.status.verified) else { return Ok(()) };
        let (wanted, cursors) = {
            let mut progress = self.progress.lock();
            let is_current = progress.persistent.refills == target.asked_after_refills
                && progress.persistent.layout.as_ref().is_some_and(|layout| layout.version == view.version());
            let Some(state) = progress.peers.get_mut(&peer.id).filter(|_| is_current) else { return Ok(()) };
            let wanted = view.status.held & target.stored;
            state.pulling = wanted;
            let cursors = &mut progress.persistent.peers.entry(peer.id.clone()).or_default().cursors;
            cursors.retain(wanted);
            (wanted, cursors.clone())
        };

        let is_long = |cursor: &Cursor| target.position.seq.saturating_sub(cursor.position.seq) >= LONG_RANGE_RECORDS;
        if view.status.caught_up && view.layout.is_settled() && cursors.iter().any(is_long) {
            let mut views = self.watch_view();
            let has_changed = |now: &Option<Arc<ClusterView>>| now.as_ref().is_none_or(|now| !Arc::ptr_eq(now, &view));
            timeout(WAIT_FOR_PUSHES, views.wait_for(has_changed)).await.ok();
        }

        let mut pull = Pull::new(self, peer, target);
        let mut unread = wanted - cursors.partitions();
        for cursor in cursors.iter().filter(|cursor| cursor.position != target.position) {
            let differing = match is_long(cursor) {
                true => pull.differences(cursor.partitions).await?.into_keys().collect(),
                false => cursor.partitions,
            };
            if differing.is_empty() || self.read_log(&mut pull, differing, cursor.position).await? {
                self.advance(peer, cursor.partitions, target.position).await?;
            } else {
                tracing::debug!(event = "cursor_lost", peer = %peer.id, "the peer's log no longer reaches the cursor");
                unread = unread | cursor.partitions;
            }
        }
        if !unread.is_empty() {
            pull.transfer(unread, PullCause::Transfer).await?;
            self.advance(peer, unread, target.position).await?;
        }

        self.update(|progress| {
            let is_current = progress.persistent.refills == target.asked_after_refills;
            if let Some(state) = progress.peers.get_mut(&peer.id).filter(|_| is_current && pull.saw_one_layout()) {
                let is_whole = target.version == view.version() && state.pulling == wanted;
                state.finished_pull = is_whole.then_some(FinishedPull {
                    version: target.version,
                    pulled: wanted,
                    complete: wanted & target.complete,
                });
            }
        });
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
            let changes = Changes { after, until, partitions, received: self.received(partitions) };
            let Some(Changed { reached, versions }) = pull.ask(&changes).await? else { return Ok(false) };
            let lacking = self.store.blocking(move |shared| {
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
            pull.fetch(lacking.await?, PullCause::Log).await?;
            if reached >= until {
                return Ok(true);
            }
            after = Position { seq: reached, ..pull.target.position };
        }
    }

    /// From the members that hold any of `partitions`.
    fn received(&self, partitions: PartitionSet) -> Vec<SeqRange> {
        let own =
            SeqRange { incarnation: self.incarnation, after: 0, through: u64::MAX, partitions: PartitionSet::ALL };
        let (view, progress) = (self.view(), self.progress.lock());
        let peers = view.iter().flat_map(|view| view.peers.iter());
        let writers = peers.filter(|(_, (_, held))| !(*held & partitions).is_empty());
        let ranges = writers.filter_map(|(id, _)| progress.peers.get(id)).flat_map(|peer| &peer.received);
        ranges.copied().chain([own]).collect()
    }

    async fn advance(&self, peer: &Peer, partitions: PartitionSet, position: Position) -> Result<(), PullError> {
        // The cursor is saved and shown to the peer, so what it vouches for must be on disk.
        self.store.sync().await?;
        let mut progress = self.progress.lock();
        let unbroken = progress.peers.get(&peer.id).map_or(PartitionSet::NONE, |state| state.pulling);
        if let Some(persistent) = progress.persistent.peers.get_mut(&peer.id) {
            persistent.cursors.set(partitions & unbroken, position);
        }
        Ok(())
    }

    pub(crate) async fn answer_changes(&self, changes: Changes) -> Result<Option<Changed>, Refusal> {
        let Changes { after, until, partitions, received } = changes;
        let synced = self.store.synced();
        if until > synced || !self.progress.lock().persistent.has_reached(after, synced) {
            return Ok(None);
        }
        let read = self.store.blocking(move |shared| {
            let received = SeqRanges::from(received);
            let was_sent = |origin, partition| received.cover(origin, partition);
            let skipped = shared.recent.lock().known_through(partitions, after.seq, until, was_sent);
            let mut versions = BTreeMap::new();
            let reached = shared.log.read(skipped, until, 4 * BATCH_BYTES as u64, |_, record| {
                let Some(partition) = record.stored_key().map(Partition::of).filter(|it| partitions.contains(*it))
                else {
                    return Ok(());
                };
                if !record.origin().is_some_and(|origin| was_sent(origin, partition)) {
                    let entry = record.into_entry()?;
                    let fingerprint = entry.fingerprint();
                    versions.insert(entry.key, (entry.stamp, fingerprint));
                }
                Ok(())
            })?;
            Ok(reached.map(|reached| Changed { reached, versions }))
        });
        Ok(read.await?)
    }
}
