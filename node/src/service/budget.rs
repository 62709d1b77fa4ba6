//! Bounds the memory that large requests and answers take together.
//!
//! A request waits for its share only while it holds none, and nothing waits while it has a turn to read, so requests
//! can never wait for each other in a circle.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use understudy_cluster::api::{ApiError, code};

/// This much is always taken, so that large requests cannot shut out small ones. The connection limit bounds these.
pub const FREE_BYTES: usize = 16 << 10;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Budget {
    room: Arc<Semaphore>,
    /// For what replicas send before its size is known. Apart from `room`, so that no read waits for a slow client.
    reading: Arc<Semaphore>,
    total_bytes: usize,
    /// Rises at once with a large value that is read, and falls with each smaller one.
    expected_value_bytes: AtomicUsize,
}

/// A part of the budget, which goes back when this is dropped.
#[derive(Default)]
pub struct Share(Option<OwnedSemaphorePermit>);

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
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        if let Some(permit) = &mut self.0 {
            permit.split(permit.num_permits().saturating_sub(bytes));
        }
    }
}

impl Budget {
    pub fn new(total_bytes: usize) -> Self {
        let [room, reading] = [total_bytes; 2].map(|bytes| Arc::new(Semaphore::new(bytes)));
        Self { room, reading, total_bytes, expected_value_bytes: 0.into() }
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
        // Boxed, or every small request would carry the size of the timer.
        let permit = Box::pin(timeout(LONGEST_WAIT, from.clone().acquire_many_owned(cost))).await;
        permit.ok().and_then(Result::ok).map(|permit| Share(Some(permit))).ok_or_else(overloaded)
    }

    /// Makes `share` cover `bytes`, if there is room now.
    pub fn grow(&self, share: &mut Share, bytes: usize) -> Result<(), ApiError> {
        let held = share.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits) as u32;
        let lacking @ 1.. = self.cost(bytes).saturating_sub(held) else { return Ok(()) };
        let more = self.room.clone().try_acquire_many_owned(lacking).map_err(|_| overloaded())?;
        match &mut share.0 {
            Some(permit) => permit.merge(more),
            None => share.0 = Some(more),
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
        Ok((about, self.hold(share, bytes)?))
    }

    /// Notes the size of an answer.
    pub fn expect(&self, bytes: usize) {
        let before = self.expected_value_bytes.load(Relaxed);
        if before.max(bytes) > FREE_BYTES {
            self.expected_value_bytes.store(bytes.max(before / 2), Relaxed);
        }
    }

    /// The bytes count against the budget until the client has taken them.
    fn hold(&self, mut share: Share, bytes: Bytes) -> Result<Bytes, ApiError> {
        if bytes.len() <= FREE_BYTES {
            return Ok(bytes);
        }
        self.grow(&mut share, bytes.len())?;
        Ok(Bytes::from_owner(Sent { bytes, _share: share }))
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
