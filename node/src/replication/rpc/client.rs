//! Calls a peer, and notes what the outcome shows about it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::watch;
use understudy_cluster::{LayoutVersion, capability::TOO_OLD};

use super::{CallError, Refusal, Reply, Request, Rpc, Transport, decode, encode, messages::Probe};
use crate::{
    metrics::Metrics,
    replication::{MemberState, Peer},
};

pub struct Client {
    state: Arc<MemberState>,
    transport: Arc<dyn Transport>,
    metrics: Arc<Metrics>,
    reachability: watch::Sender<()>,
}

impl Client {
    pub fn new(state: Arc<MemberState>, transport: Arc<dyn Transport>, metrics: Arc<Metrics>) -> Self {
        Self { state, transport, metrics, reachability: watch::Sender::new(()) }
    }

    /// Changes when a peer stops answering, refuses connections, or answers again.
    pub fn watch_reachability(&self) -> watch::Receiver<()> {
        self.reachability.subscribe()
    }

    /// Asks `peer` under the layout `version`, which a quorum's coordinator holds fixed for the whole attempt.
    pub async fn call<R: Rpc>(
        &self,
        peer: &Peer,
        version: LayoutVersion,
        request: &R,
        timeout: Duration,
    ) -> Result<Reply<R::Answer>, CallError> {
        let (address, run) = (peer.address(), peer.answered_by());
        peer.note_called(R::KIND == Probe::KIND);
        let answer = self.exchange(peer, version, request, timeout).await.and_then(|bytes| open::<R>(peer, &bytes));
        let failure = answer.as_ref().err();
        if matches!(failure, Some(CallError::Unreachable(_) | CallError::PortClosed)) && address == peer.address() {
            peer.address.lock().use_fallback ^= true;
        }
        if !matches!(failure, Some(CallError::Unsupported(_))) {
            peer.note_reachable(failure.map_or(Ok(()), Err));
            // The fallback name may still lead to where an earlier run was.
            let is_closed = failure == Some(&CallError::PortClosed) && matches!(address, Some((_, false)));
            let is_probe = R::KIND == Probe::KIND;
            if peer.note_evidence(failure.is_none_or(CallError::is_answer), is_probe, run.filter(|_| is_closed)) {
                self.reachability.send_replace(());
            }
        }

        let reply = answer?;
        if reply.version != Some(version) && R::KIND != Probe::KIND {
            peer.probe_now.notify_one();
        }
        if let Some(position) = reply.position {
            self.state.rollback.note_position(&peer.id, position, reply.refills);
        }
        peer.note_generation(reply.generation);
        peer.is_watched.store(reply.is_watched, Relaxed);
        let (envelope, body) = reply.into_parts();
        Ok(envelope.with(body.map_err(|refusal| CallError::Refused(refusal.0))?))
    }

    /// Sends one request and returns the reply's bytes, and concludes nothing about the peer.
    pub async fn exchange<R: Rpc>(
        &self,
        peer: &Peer,
        version: LayoutVersion,
        request: &R,
        timeout: Duration,
    ) -> Result<Bytes, CallError> {
        let view = self.state.view().ok_or_else(|| CallError::Unreachable("this node has no layout".into()))?;
        // A peer that was downgraded lacks the capability before the controller takes the feature out of the layout.
        let is_usable =
            |needed: &&str| view.layout.features.contains(*needed) && peer.info.lock().capabilities.contains(*needed);
        if let Some(lacking) = R::NEEDS.filter(|needed| !is_usable(needed)) {
            return Err(CallError::Unsupported(format!("not every member has {lacking}")));
        }
        let (cluster, from, to) = (view.layout.cluster_id, self.state.id.clone(), peer.id.clone());
        let position = view.status.phase.is_verified().then(|| self.state.position());
        let refills = view.status.refills;
        let body = encode(&Request { cluster, from, to, version, position, refills, body: request });
        let (bytes, sent_bytes) = (self.metrics.peer_bytes.with_label_values(&[R::KIND]), body.len());
        let (address, _) =
            peer.address().ok_or_else(|| CallError::Unreachable("its address is not known yet".into()))?;
        let answer = tokio::select! {
            biased;
            answer = tokio::time::timeout(timeout, self.transport.call(&address, R::KIND, body)) => answer,
            () = peer.restarted.notified() => Ok(Err(CallError::Lost("the peer restarted".into()))),
        };
        let answer = answer.unwrap_or(Err(CallError::TimedOut))?;
        self.metrics.peer_messages.with_label_values(&[R::KIND]).inc();
        bytes.inc_by((sent_bytes + answer.len()) as u64);
        Ok(answer)
    }
}

/// Later versions only add fields, so a reply that cannot be read is from an earlier one.
fn open<R: Rpc>(peer: &Peer, bytes: &[u8]) -> Result<Reply<Result<R::Answer, Refusal>>, CallError> {
    let reply = decode(bytes).map_err(|error| CallError::Lost(format!("the peer seems {TOO_OLD} ({})", error.0)));
    if let (false, Err(error)) = (peer.seems_too_old.swap(reply.is_err(), Relaxed), &reply) {
        tracing::error!(event = "peer_too_old", peer = %peer.id, %error, "cannot work with a peer");
    }
    reply
}
