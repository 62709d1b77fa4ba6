//! Where a node runs its background tasks and its blocking work. Tests and the simulation choose their own.

use futures::{FutureExt, future::BoxFuture};
use tokio::sync::oneshot;

#[derive(Clone, Copy, Debug)]
pub enum Executor {
    /// Tokio's runtime and its blocking pool. The log's writer gets a thread of its own.
    Dedicated,
    /// Everything on the async runtime, for tests that need every step in a repeatable order.
    Inline,
    /// As tasks passed to `spawn`, so that a simulation controls their order. The simulation has one thread, which a
    /// slow disk must not block, so disk work first awaits `disk_ready`, and a sync of the log awaits `sync_ready`.
    Scheduled {
        spawn: fn(BoxFuture<'static, ()>),
        disk_ready: fn() -> BoxFuture<'static, ()>,
        sync_ready: fn() -> BoxFuture<'static, ()>,
    },
}

impl Executor {
    /// Runs `task` in the background, whether or not anyone waits for its result.
    pub fn spawn<T: Send + 'static>(self, task: impl Future<Output = T> + Send + 'static) -> oneshot::Receiver<T> {
        let (sender, result) = oneshot::channel();
        let task = async move { drop(sender.send(task.await)) };
        match self {
            Self::Scheduled { spawn, .. } => spawn(Box::pin(task)),
            Self::Dedicated | Self::Inline => drop(tokio::spawn(task)),
        }
        result
    }

    /// Runs `work` where it may block. Returns `None` if the executor shuts down first.
    pub async fn run_blocking<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        match self {
            Self::Inline => Some(work()),
            Self::Dedicated => tokio::task::spawn_blocking(work).await.ok(),
            Self::Scheduled { disk_ready, .. } => self.spawn(disk_ready().map(|()| work())).await.ok(),
        }
    }
}
