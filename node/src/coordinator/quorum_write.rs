//! A write at `quorum` or `all`, as the owner that stamps it runs it.
//!
//! The first round stores the write and hears of any higher stamp. Any earlier quorum write is on one of the replicas
//! that answer, so a second round above the highest stamp heard replaces it, whatever the clocks say. A higher stamp in
//! the second round can only be a concurrent write's, and is allowed to win.
//!
//! A linearizable round's ballot is the exception. That round may write back a value from before this write, so the
//! write is stamped again, in any round, until it is above every ballot that it meets.

use std::sync::Arc;

use tokio::{sync::mpsc, time::Instant};
use understudy_cluster::{
    Entry, MemberId, Stamp,
    api::{ApiError, PlainLevel},
};

use super::{
    Coordinator,
    owner_write::{Stored, log_and_push, written},
    retry_budget::{RetryBudget, with_lead},
    storage_error,
    votes::{Shortfall, Votes},
};
use crate::{
    replication::{
        ClusterView, Provenance, Ring,
        rpc::messages::{Verdict, Written},
    },
    storage::{self, Change, MergeSource, Position},
};

/// Far more than a batch can cause. The channel allocates only for what is in it.
const MAX_ACKS: usize = 1 << 24;

/// One write, across its rounds.
struct Pending {
    index: usize,
    /// False for an entry from outside, which keeps its stamp.
    may_restamp: bool,
    restamps: u32,
    met_ballot: bool,
    higher: Option<Stamp>,
    applied: bool,
    shortfall: Option<Shortfall>,
}

impl Pending {
    fn is_in_first_round(&self) -> bool {
        self.may_restamp && self.restamps == 0
    }

    fn must_restamp(&self) -> bool {
        (self.is_in_first_round() && self.higher.is_some()) || (self.may_restamp && self.met_ballot)
    }
}

/// One write in one round.
struct WriteAttempt {
    pending: Pending,
    entry: Entry,
    provenance: Provenance,
    votes: Votes,
}

impl WriteAttempt {
    fn count(&mut self, member: &MemberId, verdict: Verdict, ring: &Ring, level: PlainLevel) {
        // A replica that refuses a stamp below its horizon names a higher one, which is all that the first round asks.
        if verdict.stored || self.pending.is_in_first_round() {
            self.votes.count(member, verdict.complete);
            self.pending.met_ballot |= verdict.met_ballot;
            self.pending.higher = self.pending.higher.take().max(verdict.higher);
        }
        self.recount(ring, level);
    }

    fn recount(&mut self, ring: &Ring, level: PlainLevel) {
        self.pending.shortfall = self.votes.shortfall(ring, self.entry.partition(), level);
    }
}

/// How a round has ended.
struct RoundEnd {
    view: Arc<ClusterView>,
    attempts: Vec<WriteAttempt>,
    /// It was cut short since a pull may have missed its writes, so the next may well succeed.
    was_overtaken: bool,
}

impl Coordinator {
    pub(super) async fn write_to_quorum(
        &self,
        changes: Vec<Change>,
        level: PlainLevel,
    ) -> Vec<Result<Written, ApiError>> {
        let mut results = vec![Err(storage_error(&storage::Error::Stopped)); changes.len()];
        let begin = |(index, change)| {
            let may_restamp = matches!(change, Change::Write { .. });
            (
                Pending {
                    index,
                    may_restamp,
                    restamps: 0,
                    met_ballot: false,
                    higher: None,
                    applied: false,
                    shortfall: None,
                },
                change,
            )
        };
        let mut round: Vec<_> = changes.into_iter().enumerate().map(begin).collect();
        let (mut retries, mut is_first_round) = (RetryBudget::new(&self.replica), true);
        while !round.is_empty() {
            let (pending, changes): (Vec<_>, Vec<_>) = std::mem::take(&mut round).into_iter().unzip();
            let began = Instant::now();
            let RoundEnd { view, attempts, was_overtaken } =
                match self.run_round(pending, changes, level, &retries).await {
                    Ok(end) => end,
                    Err(error) => {
                        // After a first round the error must go on saying that the write may have been applied.
                        if is_first_round {
                            results.fill(Err(storage_error(&error)));
                        }
                        break;
                    }
                };
            is_first_round = false;
            let mut fell_short = false;
            for WriteAttempt { mut pending, entry, provenance, .. } in attempts {
                let unsettled =
                    pending.shortfall.unwrap_or_else(|| Shortfall::unheard(&view.ring, entry.partition(), level));
                if pending.shortfall.is_some() {
                    (results[pending.index], fell_short) = (Err(unsettled.of_write(level)), true);
                    round.push((pending, self.resend(entry, provenance)));
                } else if pending.must_restamp() {
                    results[pending.index] = Err(unsettled.of_write(level));
                    if pending.restamps > 0 && retries.is_over() {
                        continue;
                    }
                    tracing::debug!(event = "restamped", stamp = %entry.stamp, "a write met a higher stamp");
                    let above = pending.higher.take().max(Some(entry.stamp));
                    let lead = |stamp| with_lead(&self.replica, stamp, began.elapsed() * pending.restamps);
                    let above = if pending.restamps == 0 { above } else { above.map(lead) };
                    (pending.restamps, pending.met_ballot) = (pending.restamps + 1, false);
                    round.push((
                        pending,
                        Change::Write { key: entry.key, value: entry.value, expires_at: entry.expires_at, above },
                    ));
                } else {
                    results[pending.index] = Ok(Written { stamp: entry.stamp, applied: pending.applied });
                }
            }
            // Retry without backoff if a new owner's pull invalidated the round, or a large rescale exhausts the retries.
            if fell_short && (retries.is_over() || !(was_overtaken || retries.allows_another(view.version()).await)) {
                break;
            }
        }
        results
    }

    /// Ends when every write has met its level, or no further answer can help.
    async fn run_round(
        &self,
        pending: Vec<Pending>,
        changes: Vec<Change>,
        level: PlainLevel,
        retries: &RetryBudget<'_>,
    ) -> storage::Result<RoundEnd> {
        // Purges do not wait for a removed member, so what it stored now could revive a deleted key when it rejoins.
        let at_start = self.replica.state.member_view().map_err(|_| storage::Error::Stopped)?;
        let generations: Vec<_> = at_start.all_peers().map(|peer| (&peer.id, peer.generation())).collect();
        let (sender, mut acks) = mpsc::channel(MAX_ACKS);
        let Stored { view, may_be_missed, entries } =
            log_and_push(&self.replica, changes, Some((sender, level))).await?;
        let (ring, before, after) = (&view.ring, &at_start.status, &view.status);
        let counts = !may_be_missed
            && before.phase.is_verified()
            && after.phase.is_verified()
            && before.refills == after.refills;

        let mut attempts = Vec::with_capacity(entries.len());
        for (mut pending, (entry, provenance, outcome)) in pending.into_iter().zip(entries) {
            pending.applied |= written(entry.clone(), &outcome).applied;
            let verdict =
                Verdict::of(outcome, (before.complete & after.complete).contains(entry.partition()), self.replica.id());
            let mut attempt = WriteAttempt { pending, entry, provenance, votes: Votes::default() };
            match counts {
                true => attempt.count(self.replica.id(), verdict, ring, level),
                false => attempt.recount(ring, level),
            }
            attempts.push(attempt);
        }
        let mut short = attempts.iter().filter(|attempt| attempt.pending.shortfall.is_some()).count();
        let mut round_is_over = std::pin::pin!(retries.new_layout_or_deadline(view.version()));
        let mut was_overtaken = may_be_missed;
        while short > 0 && !was_overtaken {
            let ack = tokio::select! {
                biased;
                ack = acks.recv() => ack,
                () = &mut round_is_over => None,
            };
            let Some(ack) = ack else { break };
            let attempt = &mut attempts[ack.index];
            if let Some(verdict) = ack.verdict.filter(|_| attempt.pending.shortfall.is_some()) {
                // Another replica may have answered, lost its volume, and been refilled from this one before it stored.
                was_overtaken = !generations.contains(&(&ack.member, ack.generation));
                if !was_overtaken {
                    attempt.count(&ack.member, verdict, ring, level);
                    short -= usize::from(attempt.pending.shortfall.is_none());
                }
            }
        }
        Ok(RoundEnd { view, attempts, was_overtaken })
    }

    /// Sends the entry again under the stamp that it has.
    fn resend(&self, entry: Entry, provenance: Provenance) -> Change {
        let source = match provenance {
            Provenance::Logged(seq) | Provenance::Resent(seq) => {
                MergeSource::Shipped(Position { incarnation: self.replica.state.incarnation, seq })
            }
            Provenance::Imported => MergeSource::Imported,
        };
        Change::Merge { entry, source }
    }
}
