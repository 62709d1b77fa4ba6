//! Bounds the stored values that linearizable operations have in hand.
//!
//! A request of a few bytes, such as a PATCH or a false condition, makes the owners read the key's value, and a round
//! writes that again. So the budget for requests' bodies does not cover this.

use tokio::sync::{Semaphore, SemaphorePermit};

/// Smaller values are not counted. The limit on queued operations bounds those.
const FREE_BYTES: usize = 4 << 10;

pub(super) struct ValueBudget {
    room: Semaphore,
    total_bytes: usize,
}

impl ValueBudget {
    pub fn new(max_value_bytes: usize) -> Self {
        let total_bytes = 2 * max_value_bytes;
        Self { room: Semaphore::new(total_bytes), total_bytes }
    }

    pub async fn take(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        let cost = u32::try_from(bytes.min(self.total_bytes)).ok().filter(|_| bytes > FREE_BYTES)?;
        // Boxed, or every operation on a small value would carry the size of this.
        Box::pin(self.room.acquire_many(cost)).await.ok()
    }
}
