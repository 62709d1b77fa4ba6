//! Bounds the memory that large requests and answers take together.
//!
//! A request waits for its share only while it holds none of that budget, and nothing waits while it has a turn to
//! read, so requests can never wait for each other in a circle.
//!
//! A share is **lent** while its client is sending the body or taking the answer, which the client can make last for as
//! long as it likes. So when others wait, a share that was lent a while ago moves to a second budget for slow clients.
//! If that is full too, the connections that have stalled are closed, and at last the one with the oldest loan.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};
use understudy_cluster::api::{ApiError, code};

use super::Caller;

/// This much is always taken, so that large requests cannot shut out small ones. The connection limit bounds these.
pub const FREE_BYTES: usize = 16 << 10;
/// A request keeps its place in a queue that moves, since a client that is refused only joins it again at the end.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A queue in which nobody has had a turn for this long is stuck.
const STANDSTILL: Duration = Duration::from_secs(5);
const RECALL_EVERY: Duration = Duration::from_millis(100);
const SLOW_AFTER: Duration = Duration::from_millis(250);
const STALLED_AFTER: Duration = Duration::from_secs(2);
/// Well within `STANDSTILL`, so that the requests behind a slow client are served.
const CLOSED_AFTER: Duration = Duration::from_secs(3);

pub struct Budget {
    room: Arc<Semaphore>,
    /// For what replicas send before its size is known. Apart from `room`, so that no read waits for a slow client.
    reading: Arc<Semaphore>,
    for_slow_clients: Arc<Semaphore>,
    loans: Mutex<Vec<Loan>>,
    total_bytes: usize,
    longest_wait: Duration,
    /// How many requests have got the share that they waited for.
    turns: AtomicUsize,
    /// Rises at once with a large value that is read, and falls with each smaller one.
    expected_value_bytes: AtomicUsize,
}

/// A part of the budget, which goes back when this is dropped.
#[derive(Default)]
pub struct Share(Option<Arc<Mutex<OwnedSemaphorePermit>>>);

struct Loan {
    permit: Weak<Mutex<OwnedSemaphorePermit>>,
    caller: Arc<Caller>,
    since: Instant,
}

impl Loan {
    /// For how long the client has made no progress. `None` if the share is back, or the node is at work on the request.
    fn idle_time(&self) -> Option<Duration> {
        self.caller.waiting_since.lock().filter(|_| self.permit.strong_count() > 0).map(|since| since.elapsed())
    }
}

struct Sent {
    bytes: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Sent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Share {
    fn new(permit: OwnedSemaphorePermit) -> Self {
        Self(Some(Arc::new(Mutex::new(permit))))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        if let Some(mut permit) = self.0.as_deref().map(Mutex::lock) {
            let surplus = permit.num_permits().saturating_sub(bytes);
            permit.split(surplus);
        }
    }
}

impl Budget {
    pub fn new(total_bytes: usize) -> Self {
        let [room, reading, for_slow_clients] = [total_bytes; 3].map(|bytes| Arc::new(Semaphore::new(bytes)));
        let (loans, turns, expected_value_bytes) = Default::default();
        Self {
            room,
            reading,
            for_slow_clients,
            loans,
            total_bytes,
            longest_wait: LONGEST_WAIT,
            turns,
            expected_value_bytes,
        }
    }

    /// A peer soon gives up on its message, so one that waited long would only be wasted work.
    pub fn for_peers(total_bytes: usize) -> Self {
        Self { longest_wait: STANDSTILL, ..Self::new(total_bytes) }
    }

    /// What is larger than the whole budget takes all of it, and so runs alone.
    fn cost(&self, bytes: usize) -> u32 {
        if bytes <= FREE_BYTES { 0 } else { bytes.min(self.total_bytes).try_into().unwrap_or(u32::MAX) }
    }

    pub async fn wait_for(&self, bytes: usize) -> Result<Share, ApiError> {
        self.take(&self.room, bytes).await
    }

    /// Recent sizes decide how many reads run at once. Each is counted twice, as a quorum has more than one copy.
    pub async fn turn_to_read(&self) -> Result<Share, ApiError> {
        let expected = self.expected_value_bytes.load(Relaxed);
        self.take(&self.reading, if expected > FREE_BYTES { 2 * expected } else { 0 }).await
    }

    async fn take(&self, from: &Arc<Semaphore>, bytes: usize) -> Result<Share, ApiError> {
        let cost @ 1.. = self.cost(bytes) else { return Ok(Share::default()) };
        let wait = async {
            let mut permit = std::pin::pin!(from.clone().acquire_many_owned(cost));
            let (mut turns, mut moved_at) = (self.turns.load(Relaxed), Instant::now());
            while moved_at.elapsed() < STANDSTILL {
                if let Ok(permit) = timeout(RECALL_EVERY, &mut permit).await {
                    self.turns.fetch_add(1, Relaxed);
                    return permit.ok();
                }
                if Arc::ptr_eq(from, &self.room) {
                    self.recall_loans();
                }
                if std::mem::replace(&mut turns, self.turns.load(Relaxed)) != turns {
                    moved_at = Instant::now();
                }
            }
            None
        };
        // Boxed, or every small request would carry the size of the timers.
        Box::pin(timeout(self.longest_wait, wait)).await.ok().flatten().map(Share::new).ok_or_else(overloaded)
    }

    /// Makes `share` cover `bytes`, if there is room now.
    pub fn grow(&self, share: &mut Share, bytes: usize) -> Result<(), ApiError> {
        let take = |from: &Arc<Semaphore>, cost| from.clone().try_acquire_many_owned(cost).map_err(|_| overloaded());
        let cost @ 1.. = self.cost(bytes) else { return Ok(()) };
        let Some(permit) = &share.0 else { return take(&self.room, cost).map(|permit| *share = Share::new(permit)) };
        let mut permit = permit.lock();
        if let lacking @ 1.. = cost.saturating_sub(permit.num_permits() as u32) {
            match take(permit.semaphore(), lacking) {
                Ok(more) => permit.merge(more),
                // A body that has outgrown the budget for slow clients may still fit the other.
                Err(_) => *permit = take(&self.room, cost)?,
            }
        }
        Ok(())
    }

    /// Notes that the present request's client decides when `share` comes back.
    pub fn lend(&self, share: &Share) {
        if let Some((permit, caller)) = share.0.as_ref().zip(Caller::current()) {
            let mut loans = self.loans.lock();
            loans.retain(|loan| loan.permit.strong_count() > 0);
            loans.push(Loan { permit: Arc::downgrade(permit), caller, since: Instant::now() });
        }
    }

    fn recall_loans(&self) {
        let (loans, mut longest_stuck) = (self.loans.lock(), None);
        let open = || loans.iter().filter(|loan| loan.idle_time().is_some());
        for loan in open().filter(|loan| loan.since.elapsed() >= SLOW_AFTER) {
            let Some(permit) = loan.permit.upgrade() else { continue };
            let mut permit = permit.lock();
            if Arc::ptr_eq(permit.semaphore(), &self.room) {
                match self.for_slow_clients.clone().try_acquire_many_owned(permit.num_permits() as u32) {
                    Ok(moved) => *permit = moved,
                    Err(_) => longest_stuck = longest_stuck.max(Some(loan.since.elapsed())),
                }
            }
        }
        let Some(longest_stuck) = longest_stuck else { return };
        let stalled: Vec<_> = open().filter(|loan| loan.idle_time() >= Some(STALLED_AFTER)).collect();
        let oldest = open().next().filter(|_| stalled.is_empty() && longest_stuck >= CLOSED_AFTER);
        stalled.into_iter().chain(oldest).for_each(|loan| loan.caller.closing.cancel());
    }

    /// For a body that has arrived. Work on it takes copies, so it must not run beside the requests in the main budget.
    pub async fn take_back(&self, share: &mut Share) -> Result<(), ApiError> {
        let Some(permit) = &share.0 else { return Ok(()) };
        self.loans.lock().retain(|loan| !std::ptr::eq(loan.permit.as_ptr(), Arc::as_ptr(permit)));
        let moved =
            Some(permit.lock()).filter(|it| !Arc::ptr_eq(it.semaphore(), &self.room)).map(|it| it.num_permits());
        if let Some(bytes) = moved {
            *share = self.wait_for(bytes).await?;
        }
        Ok(())
    }

    /// Runs a read whose result is of unknown size, and returns that with a share which covers it.
    ///
    /// A result that finds no room is dropped and read again, since waiting with it in hand would bound nothing.
    pub async fn read<T, F: Future<Output = Result<(T, Bytes), ApiError>>>(
        &self,
        read: impl Fn() -> F,
    ) -> Result<(T, Bytes), ApiError> {
        let (turn, mut share) = (self.turn_to_read().await?, Share::default());
        let (mut about, mut bytes) = match read().await {
            Ok(found) => found,
            Err(error) => {
                self.expect(0);
                return Err(error);
            }
        };
        self.expect(bytes.len());
        if self.grow(&mut share, bytes.len()).is_err() {
            let needed = bytes.len();
            drop((about, bytes, turn));
            share = self.wait_for(needed).await?;
            (about, bytes) = Box::pin(read()).await?;
        }
        self.grow(&mut share, bytes.len())?;
        Ok((about, self.hold(share, bytes)))
    }

    /// For an answer that cannot be made again, and so cannot wait for room.
    pub fn hold_now(&self, bytes: Bytes) -> Result<Bytes, ApiError> {
        let mut share = Share::default();
        self.grow(&mut share, bytes.len()).inspect_err(|_| self.recall_loans())?;
        Ok(self.hold(share, bytes))
    }

    /// Notes the size of an answer.
    pub fn expect(&self, bytes: usize) {
        let before = self.expected_value_bytes.load(Relaxed);
        if before.max(bytes) > FREE_BYTES {
            self.expected_value_bytes.store(bytes.max(before / 2), Relaxed);
        }
    }

    /// The bytes count against the budget until the client has taken them.
    fn hold(&self, share: Share, bytes: Bytes) -> Bytes {
        if share.is_empty() {
            return bytes;
        }
        self.lend(&share);
        Bytes::from_owner(Sent { bytes, _share: share })
    }
}

fn overloaded() -> ApiError {
    ApiError::new(code::OVERLOADED, "this node has too many large requests in hand; try again")
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn while_a_large_answer_fills_the_budget_a_small_read_goes_on_and_a_large_one_waits() {
        let budget = Budget::new(1 << 20);
        let read = |bytes| Box::pin(budget.read(move || async move { Ok(((), vec![0; bytes].into())) }));
        let untaken = read(1 << 20).await.unwrap();
        let mut large = read(1 << 19);
        assert!(poll!(&mut large).is_pending());
        assert!(matches!(poll!(read(10)), std::task::Poll::Ready(Ok(_))));
        drop(untaken);
        large.await.unwrap();
    }
}
