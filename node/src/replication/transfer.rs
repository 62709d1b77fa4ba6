//! State transfer, for partitions to which this node has no usable cursor: it is new, was wiped, or fell off the log.
//!
//! Partitions with equal digests are skipped. For the rest the node walks its own keys a window at a time and sends
//! their fingerprints, and the peer answers with the entries in that window that are not among them. So a transfer
//! that starts again, or turns to a second source, sends no value twice.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use serde::{Deserialize, Serialize};
use understudy_cluster::{Partition, PartitionSet};

use super::{
    Replica,
    pull::{Pull, PullError},
    wire::{Ask, BATCH_BYTES, Entries, Refusal},
};
use crate::{
    metrics::PullCause,
    storage::{self, Shared},
};

const MAX_WINDOW_FINGERPRINTS: usize = 8192;
/// Bounds the time for which one step holds a thread and a view, when few of the keys are wanted.
const MAX_SCANNED_BYTES: usize = 16 << 20;
const ROW_OVERHEAD_BYTES: usize = 128;

#[derive(Serialize, Deserialize)]
pub struct Digests {
    pub partitions: PartitionSet,
}

impl Ask for Digests {
    const KIND: &str = "digests";
    /// The digest and the size in bytes of each, in order.
    type Answer = Vec<(u64, u64)>;
}

/// Send me the entries with `after` < key <= `through` whose fingerprints are not in `have`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    pub partitions: PartitionSet,
    pub after: Option<String>,
    /// `None` is the end of the keys.
    pub through: Option<String>,
    /// Sorted.
    pub have: Arc<[u64]>,
}

#[derive(Serialize, Deserialize)]
pub struct Scanned {
    pub entries: Entries,
    /// The last key looked at, if the window has more.
    pub paused_at: Option<String>,
}

impl Ask for Scan {
    const KIND: &str = "scan";
    type Answer = Scanned;
}

/// How a peer's copy of a partition differs from this node's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Difference {
    digest: u64,
    lacking_bytes: u64,
}

impl Pull<'_> {
    /// The partitions in which the peer may have something that this node has not.
    pub async fn differences(
        &mut self,
        partitions: PartitionSet,
    ) -> Result<BTreeMap<Partition, Difference>, PullError> {
        let theirs = self.ask(&Digests { partitions }).await?;
        if theirs.len() != partitions.len() {
            return Err(PullError::SourceChanged);
        }
        let summary = self.replica.store.summary();
        let differences = partitions.iter().zip(theirs).filter_map(|(partition, (digest, bytes))| {
            let own = summary.tallies[partition.index()];
            let difference =
                Difference { digest: digest.wrapping_sub(own.digest), lacking_bytes: bytes.saturating_sub(own.bytes) };
            (bytes > 0 && digest != own.digest).then_some((partition, difference))
        });
        Ok(differences.collect())
    }

    pub async fn transfer(&mut self, partitions: PartitionSet, cause: PullCause) -> Result<(), PullError> {
        if self.differences(partitions).await?.is_empty() {
            return Ok(());
        }
        // One at a time, so that a new owner does not copy the same data from three peers at once.
        let replica = self.replica;
        let _turn = replica.transfer_turn.lock().await;
        let differences = self.differences(partitions).await?;
        let remaining = Remaining(replica);
        remaining.0.incoming_bytes.store(differences.values().map(|it| it.lacking_bytes).sum(), Relaxed);
        let (partitions, stored_before) = (differences.into_keys().collect::<PartitionSet>(), self.stored_entries);
        *replica.filling.lock() = partitions;

        let mut after = None;
        while !self.still_held(partitions).is_empty() {
            let partitions = self.still_held(partitions);
            let mut scan = replica.store.blocking(move |shared| own_window(shared, partitions, after)).await?;
            self.pull_window(&mut scan, cause).await?;
            after = scan.through;
            if after.is_none() {
                let (partitions, entries) = (partitions.len(), self.stored_entries - stored_before);
                tracing::info!(event = "state_transfer", peer = %self.peer.id, cause = cause.label(), partitions, entries, "took state from a peer");
                break;
            }
        }
        Ok(())
    }

    async fn pull_window(&mut self, scan: &mut Scan, cause: PullCause) -> Result<(), PullError> {
        let mut repeats = 0;
        while !self.still_held(scan.partitions).is_empty() {
            let asked_at = self.replica.store.head();
            let Scanned { entries, paused_at } = self.ask(scan).await?;
            let bytes = entries.bytes() as u64;
            if self.merge(entries, asked_at, cause, &mut repeats).await? {
                self.replica
                    .incoming_bytes
                    .fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(bytes)))
                    .ok();
                let Some(key) = paused_at else { break };
                scan.after = Some(key);
            }
        }
        Ok(())
    }
}

/// Clears what the node says of the transfer, however that ends.
struct Remaining<'a>(&'a Replica);

impl Drop for Remaining<'_> {
    fn drop(&mut self) {
        self.0.incoming_bytes.store(0, Relaxed);
        *self.0.filling.lock() = PartitionSet::NONE;
    }
}

fn own_window(shared: &Shared, partitions: PartitionSet, after: Option<String>) -> storage::Result<Scan> {
    let (mut have, mut scanned_bytes, mut through) = (Vec::new(), 0, None);
    for entry in shared.scan_in_background(after.as_deref()) {
        let entry = entry?;
        scanned_bytes += entry.size() + ROW_OVERHEAD_BYTES;
        if partitions.contains(entry.partition()) {
            have.push(entry.fingerprint());
        }
        if have.len() >= MAX_WINDOW_FINGERPRINTS || scanned_bytes >= MAX_SCANNED_BYTES {
            through = Some(entry.key);
            break;
        }
    }
    have.sort_unstable();
    Ok(Scan { partitions, after, through, have: have.into() })
}

impl Replica {
    pub(super) fn answer_digests(&self, digests: &Digests) -> Vec<(u64, u64)> {
        let summary = self.store.summary();
        digests
            .partitions
            .iter()
            .map(|partition| summary.tallies[partition.index()])
            .map(|it| (it.digest, it.bytes))
            .collect()
    }

    pub(super) async fn answer_scan(&self, scan: Scan) -> Result<Scanned, Refusal> {
        let scanned = self.store.blocking(move |shared| {
            let (mut entries, mut bytes, mut scanned_bytes, mut paused_at) = (Vec::new(), 0, 0, None);
            for entry in shared.scan_in_background(scan.after.as_deref()) {
                let entry = entry?;
                if scan.through.as_ref().is_some_and(|through| entry.key > *through) {
                    break;
                }
                let size = entry.size() + ROW_OVERHEAD_BYTES;
                let is_lacking = scan.partitions.contains(entry.partition())
                    && scan.have.binary_search(&entry.fingerprint()).is_err();
                scanned_bytes += size;
                bytes += if is_lacking { size } else { 0 };
                paused_at = (bytes >= BATCH_BYTES || scanned_bytes >= MAX_SCANNED_BYTES).then(|| entry.key.clone());
                entries.extend(is_lacking.then_some(entry));
                if paused_at.is_some() {
                    break;
                }
            }
            Ok(Scanned { entries: entries.into_iter().collect(), paused_at })
        });
        Ok(scanned.await?)
    }
}
