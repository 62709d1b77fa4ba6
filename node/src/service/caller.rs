//! The connection that the present request came over, as far as the service needs to know it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

tokio::task_local! {
    pub static CALLER: Arc<Caller>;
}

pub struct Caller {
    pub connected_at: Instant,
    /// When the client last sent or took any bytes. `None` while it is the node's turn to act.
    pub waiting_since: Mutex<Option<Instant>>,
    /// Cancelling this closes the connection, whatever it is doing.
    pub closing: CancellationToken,
}

impl Default for Caller {
    fn default() -> Self {
        let now = Instant::now();
        Self { connected_at: now, waiting_since: Mutex::new(Some(now)), closing: CancellationToken::new() }
    }
}

impl Caller {
    pub fn current() -> Option<Arc<Self>> {
        CALLER.try_with(Arc::clone).ok()
    }
}
