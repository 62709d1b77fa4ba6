//! The certain way of replication: a member asks a peer for what it lacks. A pull always merges, and never replaces.
//!
//! - The [`Follower`] reads a peer's log from a cursor, all the time.
//! - A state `transfer` compares keys, where there is no usable cursor. A refill is a transfer of everything.
//! - `promises` of linearizable rounds are fetched before a pull can count toward a complete copy.
//! - [`AntiEntropy`] compares digests now and then, for differences that no log shows.
//! - After a crash, the [`Settler`] finds out what became of the rounds whose promises were forgotten.
//!
//! Each pull runs as a [`Pull`], and the peer's [`PullSource`] answers.

mod anti_entropy;
mod follower;
mod pace;
mod promises;
mod settler;
mod source;
mod transfer;

use std::time::Duration;

pub use anti_entropy::AntiEntropy;
pub use follower::Follower;
use futures::future::OptionFuture;
pub use settler::Settler;
pub use source::PullSource;
use tokio::time::{Instant, Sleep, sleep_until};
pub use transfer::Transfers;
use understudy_cluster::{Entry, PartitionSet};

use self::pace::Pace;
use super::{
    MemberState, ReplicaStatus,
    peer::{Peer, PullTarget},
    rpc::{
        self, CallError, Entries, Reply, Rpc,
        messages::{Fetch, Fetched},
    },
};
use crate::{
    metrics::{Metrics, PullCause},
    storage::{self, Change, Durability, MergeSource, Resolution, Store},
};

const PULL_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_KEYS_FETCHED: usize = 2048;
const BUSY_PIECE_BYTES: usize = 64 << 10;
/// Entries are asked for again when a purge ran while they were under way. Purges pause, so this is rarely reached.
const MAX_REPEATS: usize = 16;

#[derive(Debug, thiserror::Error)]
enum PullError {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error(transparent)]
    Store(#[from] storage::Error),
    #[error("the peer restarted, or cannot vouch for its data")]
    SourceChanged,
    #[error("this node's own data changed under the pull")]
    Disturbed,
}

/// What every pull needs.
#[derive(Clone, Copy)]
pub struct Puller<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
    pub rpc: &'a rpc::Client,
    pub metrics: &'a Metrics,
    pub transfers: &'a Transfers,
    pub bytes_per_second: u64,
}

/// A series of requests that must all be answered by the same run of a peer, with the same data behind it.
struct Pull<'a> {
    puller: Puller<'a>,
    peer: &'a Peer,
    target: PullTarget,
    stored_entries: u64,
    pace: Pace,
    /// Under a later layout the peer may have dropped what it held at the target.
    saw_one_layout: bool,
    /// No pull from this peer has finished under the present layout, so a change may be waiting for this one.
    is_catching_up: bool,
    /// Values have found no room, so the pull goes on for its tombstones alone, and then fails.
    lacks_room: bool,
}

/// How things stood when entries were asked for.
#[derive(Clone, Copy)]
struct Asked {
    head: u64,
    /// The part of the log that the pull did not write.
    other_records: u64,
}

impl Puller<'_> {
    async fn call<R: Rpc>(self, peer: &Peer, request: &R) -> Result<Reply<R::Answer>, PullError> {
        let version = self.state.view().ok_or(PullError::Disturbed)?.version();
        Ok(self.rpc.call(peer, version, request, PULL_TIMEOUT).await?)
    }
}

impl<'a> Pull<'a> {
    fn new(puller: Puller<'a>, peer: &'a Peer, target: PullTarget) -> Self {
        let pace = Pace::new(puller.bytes_per_second);
        Self {
            puller,
            peer,
            target,
            stored_entries: 0,
            pace,
            saw_one_layout: true,
            is_catching_up: false,
            lacks_room: false,
        }
    }

    async fn ask<R: Rpc>(&mut self, request: &R) -> Result<R::Answer, PullError> {
        let reply = self.puller.call(self.peer, request).await?;
        self.accept(reply)
    }

    fn accept<T>(&mut self, reply: Reply<T>) -> Result<T, PullError> {
        let incarnation = reply.position.map(|position| position.incarnation);
        if (incarnation, reply.refills) != (Some(self.target.position.incarnation), self.target.refills) {
            return Err(PullError::SourceChanged);
        }
        self.saw_one_layout &= reply.version == Some(self.target.version);
        if self.is_catching_up {
            self.puller.transfers.note_catch_up_step();
        }
        Ok(reply.body)
    }

    fn asking_now(&self) -> Asked {
        let head = self.puller.store.head();
        Asked { head, other_records: head.wrapping_sub(self.stored_entries) }
    }

    /// Counts entries that have arrived, and gives the pause that must pass before more are asked for.
    fn note_received(&mut self, entries: &Entries) -> OptionFuture<Sleep> {
        self.puller.metrics.note_received(entries.0.iter().map(|(entry, _)| entry));
        self.pace.pause_after(entries.bytes(), Instant::now()).map(sleep_until).into()
    }

    async fn fetch(&mut self, keys: Vec<String>) -> Result<(), PullError> {
        let (mut rest, mut repeats) = (&keys[..], 0);
        while !rest.is_empty() {
            let asked = self.asking_now();
            let fetch = Fetch { keys: rest[..rest.len().min(MAX_KEYS_FETCHED)].to_vec() };
            let Fetched { entries, answered } = self.ask(&fetch).await?;
            let pause = self.note_received(&entries);
            if self.merge(entries, asked, PullCause::Log, &mut repeats).await? {
                rest = rest.get(answered.max(1)..).unwrap_or_default();
            }
            pause.await;
        }
        Ok(())
    }

    /// Stores what was asked for. False if it has to be asked for again.
    async fn merge(
        &mut self,
        entries: Entries,
        asked: Asked,
        cause: PullCause,
        repeats: &mut usize,
    ) -> Result<bool, PullError> {
        let metrics = self.puller.metrics;
        self.check_undisturbed()?;
        // Other writes wait behind a piece, so the pieces are small if there have been any.
        let is_only_writer = self.asking_now().other_records == asked.other_records;
        let pieces = if is_only_writer { 1 } else { entries.bytes().div_ceil(BUSY_PIECE_BYTES).max(1) };
        let piece_length = entries.0.len().div_ceil(pieces);
        let (mut entries, mut outcomes) = (entries.without_origins().peekable(), Vec::new());
        while entries.peek().is_some() {
            let held = self.check_undisturbed()?.held;
            let piece = entries.by_ref().take(piece_length).filter(|entry| held.contains(entry.partition()));
            outcomes.extend(self.store_piece(piece.collect(), asked).await?);
        }

        let stored = outcomes.iter().filter(|outcome| **outcome == Resolution::Applied).count() as u64;
        self.stored_entries += stored;
        metrics.repaired_entries.with_label_values(&[cause.label()]).inc_by(stored);
        let is_done = !outcomes.iter().any(|outcome| matches!(outcome, Resolution::Doubtful { .. }));
        *repeats = if is_done { 0 } else { *repeats + 1 };
        if *repeats > MAX_REPEATS { Err(PullError::Disturbed) } else { Ok(is_done) }
    }

    /// An owner that is full still needs the deletes that it missed: they free its space, and it may lead their purge.
    async fn store_piece(&mut self, mut entries: Vec<Entry>, asked: Asked) -> Result<Vec<Resolution>, PullError> {
        let Puller { state, store, .. } = self.puller;
        loop {
            let tombstones: Vec<_> = entries.iter().filter(|entry| entry.value.is_none()).cloned().collect();
            let offered = if self.lacks_room { tombstones } else { std::mem::replace(&mut entries, tombstones) };
            if offered.is_empty() {
                return Ok(Vec::new());
            }
            let source = MergeSource::Pulled { asked_at: asked.head };
            let changes = offered.into_iter().map(|entry| Change::Merge { entry, source }).collect();
            match store.apply(changes, Durability::Policy).await {
                Err(storage::Error::DiskFull)
                    if !self.lacks_room && state.view().is_some_and(|it| !it.ring.current.own.is_empty()) =>
                {
                    self.lacks_room = true;
                    state.note_room_for_pull(&self.peer.id, false);
                }
                outcomes => return Ok(outcomes?),
            }
        }
    }

    /// Fails if values were left out, since the pull must then be repeated.
    fn check_whole(&self) -> Result<(), PullError> {
        if self.lacks_room { Err(storage::Error::DiskFull.into()) } else { Ok(()) }
    }

    fn check_undisturbed(&self) -> Result<ReplicaStatus, PullError> {
        let status = self.puller.state.view().map(|view| view.status);
        status
            .filter(|it| it.phase.is_verified() && it.refills == self.target.asked_after_refills)
            .ok_or(PullError::Disturbed)
    }

    fn still_held(&self, partitions: PartitionSet) -> PartitionSet {
        self.puller.state.view().map_or(PartitionSet::NONE, |view| view.status.held & partitions)
    }
}
