//! State transfer, for partitions to which this node has no usable cursor: it is new, was wiped, or fell off the log.
//!
//! Partitions with equal digests are skipped. For the rest the node walks its own keys a window at a time and sends
//! their fingerprints, and the peer answers with the entries in that window that are not among them. So a transfer
//! that starts again, or turns to a second source, fetches no value that it has already stored.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures::future::try_join;
use parking_lot::Mutex;
use tokio::time::sleep;
use understudy_cluster::{Partition, PartitionSet};

use super::{Asked, Pull, PullError, Puller};
use crate::{
    metrics::PullCause,
    replication::rpc::messages::{Digests, Scan, Scanned},
    storage::{self, Shared},
};

const MAX_WINDOW_FINGERPRINTS: usize = 8192;
/// Long enough for a write to reach every replica.
const COMPARE_AGAIN_AFTER: Duration = Duration::from_millis(20);
const MAX_COMPARISONS: usize = 12;
const MAX_BYTES_ON_THEIR_WAY: u64 = 4 << 20;

/// The one transfer that may run at a time, so that a new owner does not copy the same data from three peers at once.
#[derive(Default)]
pub struct Transfers {
    turn: tokio::sync::Mutex<()>,
    filling: Mutex<PartitionSet>,
    incoming_bytes: AtomicU64,
    catch_up_steps: AtomicU64,
}

impl Transfers {
    pub fn filling(&self) -> PartitionSet {
        *self.filling.lock()
    }

    pub fn catch_up_steps(&self) -> u64 {
        self.catch_up_steps.load(Relaxed)
    }

    pub(super) fn note_catch_up_step(&self) {
        self.catch_up_steps.fetch_add(1, Relaxed);
    }

    /// An estimate of what is left to copy.
    pub fn incoming_bytes(&self) -> u64 {
        self.incoming_bytes.load(Relaxed)
    }
}

/// How a peer's copy of a partition differs from this node's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Difference {
    digest: u64,
    lacking_bytes: u64,
}

fn lacking_bytes(differences: &BTreeMap<Partition, Difference>) -> u64 {
    differences.values().map(|it| it.lacking_bytes).fold(0, u64::saturating_add)
}

impl Pull<'_> {
    /// The partitions in which the peer may have something that this node has not.
    pub(super) async fn differences(
        &mut self,
        partitions: PartitionSet,
    ) -> Result<BTreeMap<Partition, Difference>, PullError> {
        let theirs = self.ask(&Digests { partitions }).await?;
        if theirs.len() != partitions.len() {
            return Err(PullError::SourceChanged);
        }
        let summary = self.puller.store.summary();
        let differences = partitions.iter().zip(theirs).filter_map(|(partition, (digest, bytes))| {
            let own = summary.tallies[partition.index()];
            let difference =
                Difference { digest: digest.wrapping_sub(own.digest), lacking_bytes: bytes.saturating_sub(own.bytes) };
            (bytes > 0 && digest != own.digest).then_some((partition, difference))
        });
        Ok(differences.collect())
    }

    /// As `differences`, without those that writes on their way cause, which must not cost a scan of all keys.
    async fn lasting_differences(
        &mut self,
        partitions: PartitionSet,
    ) -> Result<BTreeMap<Partition, Difference>, PullError> {
        let mut differences = self.differences(partitions).await?;
        for _ in 0..MAX_COMPARISONS {
            if differences.is_empty() || lacking_bytes(&differences) > MAX_BYTES_ON_THEIR_WAY {
                break;
            }
            let head = self.puller.store.head();
            sleep(COMPARE_AGAIN_AFTER).await;
            // A partition that was equal once has all that the peer held at the target.
            differences = self.differences(differences.into_keys().collect()).await?;
            if self.puller.store.head() == head {
                break;
            }
        }
        Ok(differences)
    }

    pub(super) async fn transfer(&mut self, partitions: PartitionSet, cause: PullCause) -> Result<(), PullError> {
        let partitions: PartitionSet = self.lasting_differences(partitions).await?.into_keys().collect();
        if partitions.is_empty() {
            return Ok(());
        }
        let Puller { store, transfers, .. } = self.puller;
        let _turn = transfers.turn.lock().await;
        let differences = self.lasting_differences(partitions).await?;
        let remaining = Remaining(transfers);
        remaining.0.incoming_bytes.store(lacking_bytes(&differences), Relaxed);
        let (partitions, stored_before) = (differences.into_keys().collect::<PartitionSet>(), self.stored_entries);
        *transfers.filling.lock() = partitions;

        let mut after = None;
        while !self.still_held(partitions).is_empty() {
            let partitions = self.still_held(partitions);
            let window = store.blocking(move |shared| Window::read(shared, partitions, after)).await?;
            self.pull_window(&window, cause).await?;
            after = window.through;
            if after.is_none() {
                let (partitions, entries) = (partitions.len(), self.stored_entries - stored_before);
                tracing::info!(event = "state_transfer", peer = %self.peer.id, cause = cause.label(), partitions, entries, "took state from a peer");
                break;
            }
        }
        self.check_whole()
    }

    /// The peer reads each page while this node stores the one before it.
    async fn pull_window(&mut self, window: &Window, cause: PullCause) -> Result<(), PullError> {
        let (puller, peer) = (self.puller, self.peer);
        let (mut after, mut repeats) = (window.after.clone(), 0);
        let mut read_ahead = None::<(_, Result<_, PullError>)>;
        while !self.still_held(window.partitions).is_empty() {
            let (asked, Scanned { entries, paused_at }) = match read_ahead.take() {
                Some((asked, reply)) => (asked, self.accept(reply?)?),
                None => (self.asking_now(), self.ask(&window.scan_after(after.clone())).await?),
            };
            let (bytes, pause, before) = (entries.bytes() as u64, self.note_received(&entries), self.asking_now());
            // The pause comes first, since a purge between asking for a page and storing it makes the page useless.
            let next = async {
                pause.await;
                let Some(after) = paused_at.clone() else { return Ok(None) };
                let asked = Asked { head: puller.store.head(), ..before };
                Ok(Some((asked, puller.call(peer, &window.scan_after(Some(after))).await)))
            };
            let (next, is_stored) = try_join(next, self.merge(entries, asked, cause, &mut repeats)).await?;
            if is_stored {
                // Whatever began this transfer, a change of layout waits for it to end.
                puller.transfers.note_catch_up_step();
                let incoming_bytes = &puller.transfers.incoming_bytes;
                incoming_bytes.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(bytes))).ok();
                if paused_at.is_none() {
                    break;
                }
                (after, read_ahead) = (paused_at, next);
            } else if let Some((_, Ok(dropped))) = next {
                self.note_received(&dropped.body.entries).await;
            }
        }
        Ok(())
    }
}

/// Clears what the node says of the transfer, however that ends.
struct Remaining<'a>(&'a Transfers);

impl Drop for Remaining<'_> {
    fn drop(&mut self) {
        self.0.incoming_bytes.store(0, Relaxed);
        *self.0.filling.lock() = PartitionSet::NONE;
    }
}

/// This node's entries with `after` < key <= `through`.
struct Window {
    partitions: PartitionSet,
    after: Option<String>,
    through: Option<String>,
    fingerprints: Vec<(String, u64)>,
}

impl Window {
    fn read(shared: &Shared, partitions: PartitionSet, after: Option<String>) -> storage::Result<Self> {
        let mut fingerprints = Vec::new();
        let through = shared.scan_in_background(after.as_deref(), |row| {
            if partitions.contains(row.partition()?) {
                fingerprints.push((row.key()?.into(), row.version()?.fingerprint));
            }
            Ok(fingerprints.len() >= MAX_WINDOW_FINGERPRINTS)
        })?;
        Ok(Self { partitions, after, through, fingerprints })
    }

    /// A peer with a few more keys pauses just short of the window's end, and needs only the fingerprints that remain.
    fn scan_after(&self, after: Option<String>) -> Scan {
        let remaining = self.fingerprints.iter().filter(|(key, _)| Some(key) > after.as_ref());
        let mut have: Vec<_> = remaining.map(|(_, fingerprint)| *fingerprint).collect();
        have.sort_unstable();
        Scan { partitions: self.partitions, after, through: self.through.clone(), have: have.into() }
    }
}
