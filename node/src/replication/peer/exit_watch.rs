//! Notices at once that a peer's process has ended, even if no write is on its way there.
//!
//! The peer holds a request open. When its process ends, its kernel closes the connection, and a probe follows.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Peer;
use crate::replication::{
    MemberState,
    rpc::{self, CallError, Refusal, messages::ExitWatch},
};

const HELD_FOR: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(250);

pub struct ExitWatcher<'a> {
    pub state: &'a MemberState,
    pub rpc: &'a rpc::Client,
    pub halted: &'a CancellationToken,
}

impl ExitWatcher<'_> {
    pub async fn run(self, peer: &Peer) {
        loop {
            if let Some(view) = self.state.view().filter(|_| peer.is_reachable() && !peer.is_stopping()) {
                // `call` would mark the peer as down when this times out, which may be long after the network healed.
                let ended = self.rpc.exchange(peer, view.version(), &ExitWatch {}, HELD_FOR * 2).await;
                if matches!(ended, Err(CallError::Lost(_) | CallError::PortClosed)) {
                    peer.probe_now.notify_one();
                }
            }
            sleep(PAUSE).await;
        }
    }

    /// Ends early when the store closes, so that it does not hold up the end of the process.
    pub async fn answer(self) -> Result<(), Refusal> {
        timeout(HELD_FOR, self.halted.cancelled()).await.ok();
        Ok(())
    }
}
