//! Answers operations that change nothing without a round, and so without a write.
//!
//! If a quorum has the same entry on disk and no promise above it, that entry is chosen, and no later one is. The same
//! entry alone would prove nothing: repair also spreads entries that a promise has ruled out.

use std::time::Duration;

use tokio::time::timeout;
use understudy_cluster::{Entry, Partition, PartitionSet, Version};

use super::{Linearizable, Sequence, TaskResult, fold::evaluate};
use crate::{
    coordinator::{
        voters::{Answer, Breadth, Voters},
        votes::Votes,
    },
    operation::Action,
    replication::{
        ClusterView,
        rpc::messages::{Done, Peek, Peeked, Task},
    },
    storage::{self, INLINE_KEYS, state::State},
};

/// A round can still be tried afterwards.
const PATIENCE: Duration = Duration::from_millis(500);

/// What this node's own copy says of a sequence. The entry itself is not kept.
struct OwnCopy {
    item: usize,
    held: Option<Version>,
    /// The results on that entry, which stand if a quorum has it. `None` if the sequence needs a round.
    results: Option<Vec<TaskResult>>,
    is_contested: bool,
    /// The record as of which the entry was current.
    applied: u64,
}

impl OwnCopy {
    fn for_a_round(&self) -> (usize, usize) {
        (self.item, self.held.as_ref().map_or(0, |held| held.size))
    }
}

impl Linearizable {
    /// The partitions in which this node can try a fast read.
    pub(super) fn readable(&self, view: &ClusterView) -> PartitionSet {
        if self.replica.store.watchdog().is_stalled() {
            PartitionSet::NONE
        } else {
            view.ring.own() & view.status.complete
        }
    }

    /// Gives `settle` the results of those `items` that need no round. The others go to `in_rounds`, in up to three parts
    /// that run side by side, each with the size of its key's entry if that was read.
    pub(super) async fn read_first<F: Future<Output = ()>>(
        &self,
        sequences: &[Sequence],
        mut items: Vec<usize>,
        settle: impl Fn(usize, Vec<TaskResult>),
        in_rounds: impl Fn(Vec<(usize, usize)>) -> F,
    ) {
        let view = self.replica.view();
        let readable = view.as_ref().map_or(PartitionSet::NONE, |view| self.readable(view));
        let may_need_no_round = |task: &Task| {
            let is_blind = |action: &Action| matches!(action, Action::Write(..) | Action::SetValue(_));
            task.operation().is_some_and(|it| it.condition.is_some() || !is_blind(&it.action))
        };
        let is_tried =
            |tasks: &Sequence| tasks.iter().all(may_need_no_round) && readable.contains(Partition::of(tasks[0].key()));
        let tried = Vec::from_iter(items.extract_if(.., |item| is_tried(&sequences[*item])));
        let read = async {
            let Some(view) = view.filter(|_| !tried.is_empty()) else { return };
            let voters = Voters::new(&self.replica, view);
            let Some(mut copies) = self.read_own_copies(sequences, &tried).await else {
                return in_rounds(tried.iter().map(|item| (*item, 0)).collect()).await;
            };
            let writes = copies.extract_if(.., |copy| copy.results.is_none()).map(|copy| copy.for_a_round()).collect();
            let confirm = async {
                let mut copies = Vec::from_iter(copies.into_iter().map(Some));
                timeout(PATIENCE, self.confirm(&voters, sequences, &mut copies, &settle)).await.ok();
                in_rounds(copies.into_iter().flatten().map(|copy| copy.for_a_round()).collect()).await;
            };
            tokio::join!(biased; in_rounds(writes), confirm);
        };
        // Boxed, or a group of plain writes would carry the size of this.
        tokio::join!(biased; in_rounds(items.into_iter().map(|item| (item, 0)).collect()), Box::pin(read));
    }

    async fn read_own_copies(&self, sequences: &[Sequence], items: &[usize]) -> Option<Vec<OwnCopy>> {
        let (store, now_ms) = (&self.replica.store, self.replica.cluster_time_ms());
        let tried = Vec::from_iter(items.iter().map(|item| (*item, sequences[*item].clone())));
        let is_quick = tried.len() <= INLINE_KEYS && tried.iter().all(|(_, tasks)| store.is_at_hand(tasks[0].key()));
        let read = store.run_lookups(is_quick, move |shared| {
            tried.iter().map(|(item, tasks)| try_on(&shared.state, *item, tasks, now_ms)).collect()
        });
        timeout(self.replica.settings.request_timeout, read).await.ok()?.ok()
    }

    /// Takes out of `copies` those that a quorum confirms.
    async fn confirm(
        &self,
        voters: &Voters<'_>,
        sequences: &[Sequence],
        copies: &mut [Option<OwnCopy>],
        settle: &impl Fn(usize, Vec<TaskResult>),
    ) -> Option<()> {
        self.replica.store.sync_through(copies.iter().flatten().map(|copy| copy.applied).max()?).await.ok()?;
        let (own, tasks) = (voters.judge_own(), Vec::from_iter(copies.iter().flatten().map(|it| &sequences[it.item])));
        let own_vote = |(copy, tasks): (&OwnCopy, &&Sequence)| match Partition::of(tasks[0].key()) {
            partition if copy.is_contested => Votes::none(partition),
            partition => voters.own_vote(partition, &own),
        };
        let wanted = Vec::from_iter(copies.iter().flatten().zip(&tasks).map(own_vote).enumerate());
        let asks_every_owner = tasks.iter().any(|tasks| self.asks_every_owner(tasks));
        let ask = |member, indices: &[usize]| {
            voters.call(member, Peek { keys: indices.iter().map(|index| tasks[*index][0].key().into()).collect() })
        };
        let mut canvass = voters.canvass(&wanted, Breadth::of_round(asks_every_owner), ask);
        let mut open = Vec::from_iter(wanted.iter().map(|(_, votes)| Some(*votes)));
        loop {
            for (votes, copy) in open.iter_mut().zip(&mut *copies).filter(|_| !canvass.awaits_every_owner()) {
                if votes.take_if(|votes| voters.is_quorum(votes)).is_some()
                    && let Some(OwnCopy { item, results: Some(results), .. }) = copy.take()
                {
                    self.replica.metrics.linearizable_fast_reads.inc_by(results.len() as u64);
                    settle(item, results);
                }
            }
            open.iter().flatten().next()?;
            for Answer { member, items, body, counts } in canvass.next(|index| open[index].is_some()).await? {
                for (index, Peeked { fingerprint, contested, complete, stamp }) in items.into_iter().zip(body) {
                    let held = copies[index].as_ref().and_then(|copy| copy.held.as_ref());
                    // It may be a write at `one` that was acknowledged, and has reached no other owner yet.
                    open[index].take_if(|_| asks_every_owner && stamp.as_ref() > held.map(|held| &held.stamp));
                    if counts && !contested && fingerprint == held.map(|held| held.fingerprint) {
                        open[index].iter_mut().for_each(|votes| votes.count(voters.ring(), member, complete));
                    }
                }
            }
        }
    }
}

/// Proposes no results if there is a promise above the key's entry.
fn try_on(state: &State, item: usize, tasks: &[Task], now_ms: u64) -> storage::Result<OwnCopy> {
    let Some(register) = state.whole_register(tasks[0].key())? else {
        return Ok(OwnCopy { item, held: None, results: None, is_contested: true, applied: 0 });
    };
    let result = |task: &Task| Some(evaluate(task.operation()?, register.held.as_ref(), now_ms)?.map(Done::Decided));
    let results = tasks.iter().map(result).collect::<Option<_>>().filter(|_| register.promise.is_none());
    let (is_contested, applied) = (register.is_contested, register.applied);
    Ok(OwnCopy { item, held: register.held.as_ref().map(Entry::version), results, is_contested, applied })
}
