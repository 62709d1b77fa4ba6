//! Notices at once that a peer's process has ended, even if no write is on its way there.
//!
//! The peer holds a request open. When its process ends, its kernel closes the connection, and a probe follows.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use understudy_cluster::capability;

use super::Peer;
use crate::replication::{
    Replica,
    rpc::{CallError, Refusal, Rpc},
};

const HELD_FOR: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
pub struct ExitWatch {}

impl Rpc for ExitWatch {
    const KIND: &str = "exit_watch";
    const NEEDS: Option<&str> = Some(capability::EXIT_WATCH);
    type Answer = ();
}

impl Replica {
    pub(crate) async fn run_exit_watch(&self, peer: &Peer) {
        loop {
            if let Some(view) = self.view().filter(|_| peer.is_reachable() && !peer.is_stopping()) {
                // Not through `call`: a request that a partition swallowed long ago says nothing of the peer now.
                let ended = self.exchange(peer, view.version(), &ExitWatch {}, HELD_FOR * 2).await;
                if matches!(ended, Err(CallError::Lost(_) | CallError::PortClosed)) {
                    peer.probe_now.notify_one();
                }
            }
            sleep(PAUSE).await;
        }
    }

    /// Ends early when the store closes, so that it does not hold up the end of the process.
    pub(crate) async fn answer_exit_watch(&self) -> Result<(), Refusal> {
        timeout(HELD_FOR, self.halted.cancelled()).await.ok();
        Ok(())
    }
}
