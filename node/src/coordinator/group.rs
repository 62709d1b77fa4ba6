//! Forms groups of the requests that arrive together, and gives each request its own answer.
//!
//! A group costs about as much as one request does: one job for the writer, one message for each peer, one timer. It
//! sets out once the group before it has ended, and takes along whatever has arrived by then. So a client that is alone
//! never waits, and the busier the node, the larger its groups. A request joins only a group that has not set out, so
//! its answer is as fresh as one of its own would have been.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{
    StreamExt,
    channel::mpsc::{UnboundedSender, unbounded},
};
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::yield_now, time::timeout};
use understudy_cluster::api::{ApiError, code};

use crate::replication::rpc::BATCH_BYTES;

/// A group waits no longer than this for the one before it, which may be held up by a slow disk or a lost message.
const LONGEST_WAIT: Duration = Duration::from_millis(1);

/// The groups that are forming. Only items with the same key share one.
pub(super) struct Lanes<K, I> {
    lanes: Mutex<BTreeMap<K, Lane<I>>>,
    max_items: usize,
}

struct Lane<I> {
    /// The newest group. It is emptied when it sets out.
    items: Arc<Mutex<Vec<I>>>,
    bytes: usize,
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// A group that others can still join. Whoever gets this must spawn its `run`, since the group outlives any one client.
#[must_use]
pub(super) struct Forming<I> {
    items: Arc<Mutex<Vec<I>>>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl<K: Ord, I> Lanes<K, I> {
    pub fn of_at_most(max_items: usize) -> Self {
        Self { lanes: Mutex::default(), max_items }
    }

    /// Returns the group if `item` is its first. `bytes` is the size of the item's values.
    pub fn join(&self, key: K, item: I, bytes: usize) -> Option<Forming<I>> {
        let mut lanes = self.lanes.lock();
        let lane = lanes.entry(key).or_insert_with(|| Lane { items: Arc::default(), bytes: 0, turn: Arc::default() });
        let mut items = lane.items.lock();
        if (1..self.max_items).contains(&items.len()) && lane.bytes + bytes <= BATCH_BYTES {
            items.push(item);
            lane.bytes += bytes;
            return None;
        }
        drop(items);
        (lane.items, lane.bytes) = (Arc::new(Mutex::new(vec![item])), bytes);
        Some(Forming { items: lane.items.clone(), turn: lane.turn.clone() })
    }
}

impl<I> Forming<I> {
    pub async fn run<F: Future<Output = ()>>(self, work: impl FnOnce(Vec<I>) -> F) {
        let _turn = timeout(LONGEST_WAIT, self.turn.lock()).await;
        // Requests that have arrived, and have not been looked at yet, can still come along.
        yield_now().await;
        let items = std::mem::take(&mut *self.items.lock());
        // Boxed, or the task would be copied at this size several times on its way to the runtime.
        Box::pin(work(items)).await;
    }
}

/// An item of a group, and where its answer goes.
pub(super) type Request<I, T> = (I, oneshot::Sender<Result<T, ApiError>>);

/// The answer that a request waits for. It is dropped unsent only if the node halts.
pub(super) async fn answer<T>(answer: oneshot::Receiver<Result<T, ApiError>>) -> Result<T, ApiError> {
    answer.await.unwrap_or_else(|_| Err(ApiError::new(code::STORAGE_FAILED, "the node has stopped")))
}

/// The clients of a group, by the index of each one's item.
pub(super) struct Clients<T>(Mutex<Vec<Client<T>>>);

struct Client<T> {
    /// `None` once it has been answered.
    answer: Option<oneshot::Sender<Result<T, ApiError>>>,
    problem: Option<ApiError>,
}

impl<T> Clients<T> {
    pub fn of<I>(requests: Vec<Request<I, T>>) -> (Vec<I>, Self) {
        let split = |(item, answer)| (item, Client { answer: Some(answer), problem: None });
        let (items, clients) = requests.into_iter().map(split).unzip();
        (items, Self(Mutex::new(clients)))
    }

    /// Runs `work` on a group of `count` items that one caller has made, and returns all their answers.
    pub async fn collect<F: Future>(count: usize, work: impl FnOnce(Self) -> F) -> Vec<Result<T, ApiError>> {
        let (requests, answers): (_, Vec<_>) =
            (0..count).map(|_| oneshot::channel()).map(|(to, it)| (((), to), it)).unzip();
        work(Self::of(requests).1).await;
        let mut results = Vec::with_capacity(count);
        for receiver in answers {
            results.push(answer(receiver).await);
        }
        results
    }

    /// Only an item's first answer counts. An error does not hide that an earlier attempt may have been applied.
    pub fn answer(&self, item: usize, result: Result<T, ApiError>) {
        let client = &mut self.0.lock()[item];
        let doubt = client.problem.take().filter(|problem| problem.outcome().may_be_applied());
        client.answer.take().map(|answer| answer.send(result.map_err(|error| doubt.unwrap_or(error))));
    }

    pub fn is_waiting(&self, item: usize) -> bool {
        self.0.lock()[item].answer.is_some()
    }

    /// Notes an error that the client gets unless another member does better.
    pub fn note_problem(&self, item: usize, problem: ApiError) {
        let known = &mut self.0.lock()[item].problem;
        if !known.as_ref().is_some_and(|known| known.outcome().may_be_applied()) {
            *known = Some(problem);
        }
    }

    pub fn problem(&self, item: usize) -> Option<ApiError> {
        self.0.lock()[item].problem.clone()
    }
}

/// Takes the parts of a group that need a further step.
pub(super) struct Next<T>(UnboundedSender<(T, Next<T>)>);

impl<T> Next<T> {
    pub fn push(&self, part: T) {
        self.0.unbounded_send((part, Self(self.0.clone()))).ok();
    }
}

/// Runs `step` on `first`, and then on each part that a step passes on, all side by side. So the items of a group that
/// can go on never wait for those that are stuck.
pub(super) async fn in_steps<T, F: Future<Output = ()>>(first: T, step: impl Fn(T, Next<T>) -> F) {
    let (next, parts) = unbounded();
    let later = parts.for_each_concurrent(None, |(part, next)| step(part, next));
    tokio::join!(biased; step(first, Next(next)), later);
}
