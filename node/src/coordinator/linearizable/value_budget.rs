//! Bounds the stored values that linearizable operations have in hand.
//!
//! A request of a few bytes, such as a PATCH or a false condition, makes the owners read the key's value, and a round
//! writes that again. So the budget for requests' bodies does not cover this.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::storage::SMALL_ENTRY_BYTES;

pub(super) struct ValueBudget {
    room: Arc<Semaphore>,
    total_bytes: usize,
}

impl ValueBudget {
    pub fn new(max_value_bytes: usize) -> Self {
        let total_bytes = 2 * max_value_bytes;
        Self { room: Semaphore::new(total_bytes).into(), total_bytes }
    }

    /// Small values are not counted. The limit on queued operations bounds those.
    pub async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let cost = u32::try_from(bytes.min(self.total_bytes)).ok().filter(|_| bytes > SMALL_ENTRY_BYTES)?;
        self.room.clone().acquire_many_owned(cost).await.ok()
    }
}
