//! Takes entries from a peer's state. A pull always merges, and never replaces.

pub mod anti_entropy;
pub mod follower;
pub mod transfer;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use understudy_cluster::PartitionSet;

use super::{
    Replica,
    peer::{Peer, PullTarget},
    rpc::{BATCH_BYTES, CallError, Entries, Refusal, Rpc},
    state::progress::ReplicaStatus,
};
use crate::{
    metrics::PullCause,
    storage,
    storage::{Change, Durability, Outcome, Source},
};

const PULL_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_KEYS_FETCHED: usize = 2048;
const BUSY_PIECE_BYTES: usize = 64 << 10;
/// Entries are asked for again when a purge ran while they were under way. Purges pause, so this is rarely reached.
pub(super) const MAX_REPEATS: usize = 16;
/// A shorter pause is not coverage the timer, and would only slow a promotion.
const MIN_THROTTLE_PAUSE: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
pub enum PullError {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error(transparent)]
    Store(#[from] storage::Error),
    #[error("the peer restarted, or cannot vouch for its data")]
    SourceChanged,
    #[error("this node's own data changed under the pull")]
    Disturbed,
}

/// Send me the present entries of these keys.
#[derive(Serialize, Deserialize)]
pub struct Fetch {
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Fetched {
    pub entries: Entries,
    /// How many of the keys were looked up before the message was full.
    pub answered: usize,
}

impl Rpc for Fetch {
    const KIND: &str = "fetch";
    type Answer = Fetched;
}

/// A series of requests that must all be answered by the same run of a peer, with the same data behind it.
pub(super) struct Pull<'a> {
    pub replica: &'a Replica,
    pub peer: &'a Peer,
    pub target: PullTarget,
    pub stored_entries: u64,
    saw_one_layout: bool,
}

impl<'a> Pull<'a> {
    pub fn new(replica: &'a Replica, peer: &'a Peer, target: PullTarget) -> Self {
        Self { replica, peer, target, stored_entries: 0, saw_one_layout: true }
    }

    /// Under a later layout the peer may have dropped what the target promised.
    pub fn saw_one_layout(&self) -> bool {
        self.saw_one_layout
    }

    pub async fn ask<A: Rpc>(&mut self, ask: &A) -> Result<A::Answer, PullError> {
        let version = self.replica.view().ok_or(PullError::Disturbed)?.version();
        let reply = self.replica.call(self.peer, version, ask, PULL_TIMEOUT).await?;
        let incarnation = reply.position.map(|position| position.incarnation);
        if (incarnation, reply.refills) != (Some(self.target.position.incarnation), self.target.refills) {
            return Err(PullError::SourceChanged);
        }
        self.saw_one_layout &= reply.version == Some(self.target.version);
        Ok(reply.body)
    }

    pub async fn fetch(&mut self, keys: Vec<String>, cause: PullCause) -> Result<(), PullError> {
        let (mut rest, mut repeats) = (&keys[..], 0);
        while !rest.is_empty() {
            let asked_at = self.replica.store.head();
            let fetch = Fetch { keys: rest[..rest.len().min(MAX_KEYS_FETCHED)].to_vec() };
            let Fetched { entries, answered } = self.ask(&fetch).await?;
            if self.merge(entries, asked_at, cause, &mut repeats).await? {
                rest = rest.get(answered.max(1)..).unwrap_or_default();
            }
        }
        Ok(())
    }

    /// Stores what was asked for when the log ended at `asked_at`. False if it has to be asked for again.
    pub async fn merge(
        &mut self,
        entries: Entries,
        asked_at: u64,
        cause: PullCause,
        repeats: &mut usize,
    ) -> Result<bool, PullError> {
        let replica = self.replica;
        self.check_undisturbed()?;
        let bytes = entries.bytes();
        replica.note_received(entries.0.iter().map(|(entry, _)| entry));
        // Other writes wait behind a piece, so the pieces are small if there have been any.
        let pieces = if replica.store.head() == asked_at { 1 } else { bytes.div_ceil(BUSY_PIECE_BYTES).max(1) };
        let piece_length = entries.0.len().div_ceil(pieces);
        let (mut entries, mut outcomes) = (entries.without_origins().peekable(), Vec::new());
        while entries.peek().is_some() {
            let held = self.check_undisturbed()?.held;
            let piece = entries.by_ref().take(piece_length).filter(|entry| held.contains(entry.partition()));
            let changes: Vec<_> =
                piece.map(|entry| Change::Merge { entry, source: Source::Pulled { asked_at } }).collect();
            if !changes.is_empty() {
                outcomes.extend(replica.store.apply(changes, Durability::Policy).await?);
            }
        }

        let stored = outcomes.iter().filter(|outcome| **outcome == Outcome::Applied).count() as u64;
        self.stored_entries += stored;
        replica.metrics.repaired_entries.with_label_values(&[cause.label()]).inc_by(stored);
        let pause = Duration::from_secs_f64(bytes as f64 / replica.settings.transfer_bytes_per_second.max(1) as f64);
        if pause >= MIN_THROTTLE_PAUSE {
            tokio::time::sleep(pause).await;
        }
        let is_done = !outcomes.iter().any(|outcome| matches!(outcome, Outcome::Doubtful { .. }));
        *repeats = if is_done { 0 } else { *repeats + 1 };
        if *repeats > MAX_REPEATS { Err(PullError::Disturbed) } else { Ok(is_done) }
    }

    fn check_undisturbed(&self) -> Result<ReplicaStatus, PullError> {
        let status = self.replica.view().map(|view| view.status);
        status.filter(|it| it.verified && it.refills == self.target.asked_after_refills).ok_or(PullError::Disturbed)
    }

    pub fn still_held(&self, partitions: PartitionSet) -> PartitionSet {
        self.replica.view().map_or(PartitionSet::NONE, |view| view.status.held & partitions)
    }
}

impl Replica {
    pub(super) async fn answer_fetch(&self, fetch: Fetch) -> Result<Fetched, Refusal> {
        let fetched = self.store.blocking(move |shared| {
            let (mut entries, mut bytes, mut answered) = (Vec::new(), 0, 0);
            for key in &fetch.keys {
                if bytes >= BATCH_BYTES {
                    break;
                }
                entries.extend(shared.state.get(key)?.inspect(|entry| bytes += entry.size()));
                answered += 1;
            }
            Ok(Fetched { entries: entries.into_iter().collect(), answered })
        });
        Ok(fetched.await?)
    }
}
