//! Stores what a peer pushes, and says what became of each entry.

use std::collections::BTreeMap;

use understudy_cluster::{MemberId, Stamp};

use crate::{
    metrics::{Metrics, PullCause},
    replication::{
        MemberState, SeqRange,
        rpc::{
            Refusal,
            messages::{Ship, Verdict},
        },
    },
    storage::{Change, Durability, MergeSource, Resolution, Store},
};

pub struct Receiver<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
    pub metrics: &'a Metrics,
}

impl Receiver<'_> {
    pub async fn answer(self, from: MemberId, ship: Ship) -> Result<BTreeMap<usize, Verdict>, Refusal> {
        let is_write_back = ship.is_write_back();
        let Ship { entries, range, awaited } = ship;
        tracing::debug!(event = "batch_in", peer = %from, entries = entries.0.len(), bytes = entries.bytes(), "received a batch");
        let before = self.state.member_view()?.status;
        let partitions: Vec<_> = entries.0.iter().map(|(entry, _)| entry.partition()).collect();
        self.metrics.note_received(entries.0.iter().map(|(entry, _)| entry));
        let merge = |(entry, origin): (_, Option<_>)| Change::Merge {
            entry,
            source: origin.map_or(MergeSource::Imported, MergeSource::Shipped),
        };
        let durability = if awaited { Durability::Synced } else { Durability::Policy };
        let outcomes = self.store.apply(entries.0.into_iter().map(merge).collect(), durability).await?;
        if is_write_back {
            let applied = outcomes.iter().filter(|outcome| **outcome == Resolution::Applied).count();
            self.metrics.repaired_entries.with_label_values(&[PullCause::Read.label()]).inc_by(applied as u64);
        }

        // A partition that was completed meanwhile does not count: it may have lacked a higher stamp when it was read.
        let after = self.state.member_view()?.status;
        let complete = before.complete & after.complete;
        let verdicts = outcomes
            .into_iter()
            .zip(partitions)
            .map(|(outcome, partition)| Verdict::of(outcome, complete.contains(partition), &self.state.id));
        let verdicts: BTreeMap<_, _> = verdicts.enumerate().filter(|(_, verdict)| *verdict != Verdict::PLAIN).collect();
        if let Some(range) = range.filter(|_| verdicts.values().all(|verdict| verdict.stored)) {
            self.state
                .cursors
                .note_pushed(&from, SeqRange { partitions: range.partitions & before.held & after.held, ..range });
        }
        Ok(verdicts)
    }
}

impl Verdict {
    /// What the member `id` answers for an entry, given whether its copy of the entry's partition is `complete`.
    pub fn of(outcome: Resolution, complete: bool, id: &MemberId) -> Self {
        match outcome {
            Resolution::Superseded { by } => Self { stored: true, complete, higher: Some(by), met_ballot: false },
            Resolution::BelowBallot { by } => Self { stored: true, complete, higher: Some(by), met_ballot: true },
            Resolution::BelowCeiling { by } => {
                tracing::debug!(event = "below_ceiling", %by, "refused the entry of a round whose promises may be forgotten");
                Self { stored: false, complete, higher: Some(by), met_ballot: true }
            }
            Resolution::Doubtful { horizon } => {
                tracing::debug!(
                    event = "below_horizon",
                    horizon,
                    "refused an entry that a purged tombstone may have hidden"
                );
                let higher = Some(Stamp { millis: horizon.saturating_add(1), counter: 0, node: id.clone() });
                Self { stored: false, complete, higher, met_ballot: false }
            }
            _ => Self { complete, ..Self::PLAIN },
        }
    }
}
