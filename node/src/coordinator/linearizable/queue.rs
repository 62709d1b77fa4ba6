//! Runs one round at a time for each key, and folds the operations that arrive meanwhile into the next.

use std::{
    collections::{VecDeque, hash_map},
    sync::Arc,
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{Instant, timeout_at},
};
use tokio_util::task::task_tracker::TaskTrackerToken;
use understudy_cluster::{
    LayoutVersion, Partition, Stamp,
    api::{ApiError, code},
};

use super::{Linearizable, Sequence, TaskResult, fold::Fold, not_applied, unanswered};
use crate::{
    coordinator::{retry_budget::RetryBudget, write::FORWARDING_MARGIN},
    operation::OperationResult,
    replication::rpc::messages::{Done, Task},
};

/// Over all keys.
const MAX_OPERATIONS: usize = 16_384;
/// A round takes no further sequence once it has this many.
const MAX_OPERATIONS_IN_A_ROUND: usize = 1024;

#[derive(Default)]
pub(super) struct Queues(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// A key is here for as long as it has a `Ticket` or a `Seat`.
    by_key: HashMap<String, VecDeque<(Sequence, Caller)>>,
    /// With those that are in a round.
    operations: usize,
}

struct Caller {
    item: usize,
    group: Arc<Callers>,
}

/// What the sequences that were queued together share.
struct Callers {
    deadline: Instant,
    /// The layout by which they were sent here.
    routed_under: LayoutVersion,
    /// Each is answered once, which bounds the channel.
    answers: mpsc::UnboundedSender<(usize, Vec<TaskResult>)>,
    /// Keeps a stopping node from closing its store.
    _in_hand: TaskTrackerToken,
}

/// A key's claim to a place in the next group of rounds.
pub(super) enum Ticket {
    /// Its tasks are taken only when the group sets out, so that later ones can still come along.
    New(String),
    Again(Box<Seat>),
}

/// The tasks of one key, from their first round until one is chosen.
pub(super) struct Seat {
    pub key: String,
    pub partition: Partition,
    pub fold: Fold,
    /// It ends with the first caller's time. Once the operations may have been applied, it runs to `last_deadline`.
    pub retries: RetryBudget,
    pub last_deadline: Instant,
    /// The latest layout under which this node has agreed to be the proposer.
    pub stayed_under: LayoutVersion,
    /// The next ballot must be above this, which covers every ballot of the seat's accepts.
    pub above: Option<Stamp>,
    /// The time that its failed rounds have taken.
    pub lost_time: Duration,
    /// Its share of the memory for large entries.
    pub memory: Option<OwnedSemaphorePermit>,
    /// Each with whether each of its tasks is an operation.
    callers: Vec<(Caller, Vec<bool>)>,
}

impl Queues {
    /// Whether a task is waiting to finish the round of this ballot.
    pub fn is_given_up(&self, key: &str, ballot: &Stamp) -> bool {
        let finishes = |task: &Task| matches!(task, Task::Finish { ballot: it, .. } if it >= ballot);
        self.0.lock().by_key.get(key).is_some_and(|queue| queue.iter().flat_map(|(tasks, _)| tasks).any(finishes))
    }
}

impl Linearizable {
    /// Gives `settle` the results of each of `items`. Their rounds go on even if this is dropped.
    pub(super) async fn enqueue(
        self: &Arc<Self>,
        routed_under: LayoutVersion,
        sequences: &[Sequence],
        mut items: Vec<usize>,
        settle: &(impl Fn(usize, Vec<TaskResult>) + Sync),
    ) {
        if items.is_empty() {
            return;
        }
        let ((answers, mut results), deadline) =
            (mpsc::unbounded_channel(), Instant::now() + self.replica.settings.request_timeout);
        let group = Arc::new(Callers { deadline, routed_under, answers, _in_hand: self.writes_in_hand.token() });
        items.iter().for_each(|&item| self.push(sequences[item].clone(), Caller { item, group: group.clone() }));
        drop(group);
        let mut is_answered = vec![false; sequences.len()];
        let answer_all = async {
            while let Some((item, results)) = results.recv().await {
                is_answered[item] = true;
                settle(item, results);
            }
        };
        timeout_at(deadline + FORWARDING_MARGIN / 2, answer_all).await.ok();
        items.retain(|item| !is_answered[*item]);
        items.into_iter().for_each(|item| settle(item, unanswered(&sequences[item], "its round did not end in time")));
    }

    fn push(self: &Arc<Self>, tasks: Sequence, caller: Caller) {
        let mut waiting = self.queues.0.lock();
        if waiting.operations + tasks.len() > MAX_OPERATIONS {
            return caller.refuse(
                &tasks,
                ApiError::new(code::OVERLOADED, "this node has too many linearizable requests in hand"),
            );
        }
        waiting.operations += tasks.len();
        match waiting.by_key.entry(tasks[0].key().into()) {
            hash_map::Entry::Occupied(mut queue) => queue.get_mut().push_back((tasks, caller)),
            hash_map::Entry::Vacant(place) => {
                let key = place.key().clone();
                place.insert([(tasks, caller)].into());
                drop(waiting);
                self.join_round(Ticket::New(key));
            }
        }
    }

    /// `None` if none of the key's tasks is still in time.
    pub(super) fn take_seat(&self, key: String) -> Option<Box<Seat>> {
        let (now, Waiting { by_key, operations: count }) = (Instant::now(), &mut *self.queues.0.lock());
        let (queue, mut callers) = (by_key.get_mut(&key)?, Vec::new());
        let mut fold = Fold::default();
        while fold.operations() < MAX_OPERATIONS_IN_A_ROUND
            && let Some((tasks, caller)) = queue.pop_front()
        {
            if caller.group.deadline <= now {
                *count -= tasks.len();
                caller.refuse(&tasks, not_applied("it waited too long for the key's earlier requests"));
                continue;
            }
            callers.push((caller, tasks.iter().map(|task| task.operation().is_some()).collect()));
            fold.add(tasks);
        }
        let groups = || callers.iter().map(|(caller, _): &(Caller, _)| &caller.group);
        let (Some(first), Some(last)) = (groups().next(), groups().next_back()) else {
            by_key.remove(&key);
            return None;
        };
        Some(Box::new(Seat {
            partition: Partition::of(&key),
            key,
            retries: RetryBudget::until(&self.replica, first.deadline),
            last_deadline: last.deadline,
            stayed_under: groups().fold(first.routed_under, |latest, it| latest.max(it.routed_under)),
            above: fold.to_finish.clone(),
            fold,
            lost_time: Duration::ZERO,
            memory: None,
            callers,
        }))
    }

    /// Answers the seat's callers, given the results of its operations, and lets the key's next tasks have a round.
    pub(super) fn leave_seat(self: &Arc<Self>, seat: Seat, results: Vec<OperationResult>) {
        let (Seat { key, fold, callers, .. }, mut results) = (seat, results.into_iter());
        let mut waiting = self.queues.0.lock();
        waiting.operations -= callers.iter().map(|(_, tasks)| tasks.len()).sum::<usize>();
        let has_more = waiting.by_key.get(&key).is_some_and(|queue| !queue.is_empty());
        if !has_more {
            waiting.by_key.remove(&key);
        }
        drop(waiting);
        let mut result = |is_operation| match is_operation {
            true => results.next().map(|result| result.map(Done::Decided)),
            false => fold.chosen.clone().map(|chosen| chosen.map(|(ballot, lineage)| Done::Finished(ballot, lineage))),
        };
        for (Caller { item, group }, tasks) in callers {
            let results = tasks
                .into_iter()
                .map(|it| result(it).unwrap_or_else(|| Err(not_applied("its proposer has stepped aside"))));
            group.answers.send((item, results.collect())).ok();
        }
        if has_more {
            self.join_round(Ticket::New(key));
        }
    }
}

impl Caller {
    fn refuse(self, tasks: &[Task], error: ApiError) {
        self.group.answers.send((self.item, vec![Err(error); tasks.len()])).ok();
    }
}
