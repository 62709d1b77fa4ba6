//! A group of writes at `quorum` or `all`, as the owner that stamps them runs it.
//!
//! The first round stores the write and hears of any higher stamp. Any earlier quorum write is on one of the replicas
//! that answer, so a second round above the highest stamp heard replaces it, whatever the clocks say. A higher stamp in
//! the second round can only be a concurrent write's, and is allowed to win.
//!
//! A linearizable round's ballot is the exception. That round may write back a value from before this write, so the
//! write is stamped again, in any round, until it is above every ballot that it meets.

use std::time::Duration;

use tokio::time::Instant;
use understudy_cluster::{MemberId, Stamp, api::PlainLevel};

use super::{
    Coordinator,
    commit::Commit,
    group::{Next, in_steps},
    owner_write::Admitted,
    retry_budget::{RetryBudget, with_lead},
    storage_error,
    voters::Voters,
    votes::{Shortfall, Votes},
    write::Settle,
};
use crate::{
    replication::{
        Replica, Ring,
        rpc::messages::{Verdict, Written},
    },
    storage::{self, Change, MergeSource, Position, Resolution},
};

/// One write, across its rounds.
struct Pending<'a> {
    admitted: Admitted<'a>,
    /// Its present stamp, and the record that this node gave it. `None` while it is to be stamped.
    sent: Option<(Written, Option<u64>)>,
    votes: Votes,
    restamps: u32,
    met_ballot: bool,
    higher: Option<Stamp>,
    /// What to tell the client if there is no further round. From the first on, the write may have been applied.
    shortfall: Option<Shortfall>,
}

type Round<'a> = (Vec<Pending<'a>>, RetryBudget);

impl Pending<'_> {
    /// An entry from outside keeps its stamp.
    fn may_restamp(&self) -> bool {
        self.admitted.write.stamp.is_none()
    }

    fn is_in_first_round(&self) -> bool {
        self.may_restamp() && self.restamps == 0
    }

    fn must_restamp(&self) -> bool {
        (self.is_in_first_round() && self.higher.is_some()) || (self.may_restamp() && self.met_ballot)
    }

    /// A write that fell short is sent again under the stamp that it has.
    fn change(&self, replica: &Replica, level: PlainLevel) -> Change {
        let Some((written, Some(seq))) = &self.sent else { return self.admitted.change(level) };
        let origin = Position { incarnation: replica.state.incarnation, seq: *seq };
        Change::Merge { entry: self.admitted.entry(&written.stamp), source: MergeSource::Shipped(origin) }
    }

    fn note_sent(&mut self, outcome: &Resolution) {
        let seq = if let Resolution::Written { seq, .. } = outcome { Some(*seq) } else { None };
        self.sent = self.sent.take().or_else(|| Some((self.admitted.written(outcome)?, seq)));
        self.votes = Votes::none(self.votes.partition);
    }

    /// Returns whether the write has met its level.
    fn count(&mut self, ring: &Ring, member: &MemberId, verdict: Verdict, level: PlainLevel) -> bool {
        // A replica that refuses a stamp below its horizon names a higher one, which is all that the first round asks.
        if verdict.stored || self.is_in_first_round() {
            self.votes.count(ring, member, verdict.complete);
            self.met_ballot |= verdict.met_ballot;
            self.higher = self.higher.take().max(verdict.higher);
        }
        self.votes.shortfall(ring, level).is_none()
    }

    /// `took` is the time of the last round, by which a rival may get further ahead during the next.
    fn restamp(&mut self, replica: &Replica, took: Duration) {
        let above = self.higher.take().max(self.sent.take().map(|(written, _)| written.stamp));
        tracing::debug!(event = "restamped", ?above, "a write met a higher stamp");
        let lead = |stamp| with_lead(replica, stamp, took * self.restamps);
        self.admitted.above = if self.restamps == 0 { above } else { above.map(lead) };
        (self.restamps, self.met_ballot) = (self.restamps + 1, false);
    }
}

impl Coordinator {
    pub(super) async fn write_to_quorum(&self, writes: Vec<Admitted<'_>>, level: PlainLevel, settle: &Settle<'_>) {
        let writes = writes.into_iter().map(|admitted| {
            let votes = Votes::none(admitted.partition());
            Pending { admitted, sent: None, votes, restamps: 0, met_ballot: false, higher: None, shortfall: None }
        });
        let first = (writes.collect(), RetryBudget::new(&self.replica));
        in_steps(first, |round, next| self.run_round(round, level, settle, next)).await;
    }

    async fn run_round<'a>(&self, round: Round<'a>, level: PlainLevel, settle: &Settle<'_>, next: Next<Round<'a>>) {
        let ((writes, mut retries), replica, began) = (round, &self.replica, Instant::now());
        let fail = |writes: Vec<Pending>, error: storage::Error| {
            for Pending { admitted, shortfall, .. } in writes {
                settle(admitted.place, Err(shortfall.map_or_else(|| storage_error(&error), |it| it.of_write(level))));
            }
        };
        // Purges do not wait for a removed member, so what it stored now could revive a deleted key when it rejoins.
        let Ok(view) = replica.state.member_view() else { return fail(writes, storage::Error::Stopped) };
        let (voters, changes) =
            (Voters::new(replica, view), writes.iter().map(|it| it.change(replica, level)).collect());
        let (ring, version) = (voters.ring(), voters.view.version());
        let mut commit = match Commit::begin(&voters, changes, level).await {
            Ok(commit) => commit,
            Err(error) => return fail(writes, error),
        };
        let (mut open, mut writes) = (writes.len(), Vec::from_iter(writes.into_iter().map(Some)));
        writes.iter_mut().flatten().zip(&commit.outcomes).for_each(|(write, outcome)| write.note_sent(outcome));

        let count = async {
            while open > 0
                && let Some((member, verdicts)) = commit.next().await
            {
                let mut outranked = Vec::new();
                for (index, verdict) in verdicts {
                    let Some(mut write) = writes[index].take_if(|it| it.count(ring, &member, verdict, level)) else {
                        continue;
                    };
                    open -= 1;
                    if let (false, Some((written, _))) = (write.must_restamp(), &write.sent) {
                        settle(write.admitted.place, Ok(written.clone()));
                        continue;
                    }
                    write.shortfall = Some(Shortfall::unheard(ring, write.votes.partition, level));
                    if write.restamps > 0 && retries.is_over() {
                        fail(vec![write], storage::Error::Stopped);
                        continue;
                    }
                    write.restamp(replica, began.elapsed());
                    outranked.push(write);
                }
                if !outranked.is_empty() {
                    next.push((outranked, retries.clone()));
                }
            }
        };
        retries.within(version, count).await;

        let mut short = Vec::from_iter(writes.into_iter().flatten());
        short.iter_mut().for_each(|write| write.shortfall = write.votes.shortfall(ring, level));
        drop(commit);
        match !short.is_empty() && retries.allows_another_after(&voters).await {
            true => next.push((short, retries)),
            false => fail(short, storage::Error::Stopped),
        }
    }
}
