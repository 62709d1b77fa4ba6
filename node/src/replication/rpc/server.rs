//! Opens a peer's request, and wraps the answer.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use understudy_cluster::{LayoutVersion, MemberId};

use super::{Refusal, Rejection, Reply, Request, Rpc, decode, encode, messages::Probe};
use crate::replication::{ClusterView, MemberState};

/// Has `handle` act on a request, given its sender and the sender's layout. Fails if it is not for this node.
pub async fn serve<R: Rpc + DeserializeOwned, F: Future<Output = Result<R::Answer, Refusal>>>(
    state: &MemberState,
    bytes: &[u8],
    handle: impl FnOnce(MemberId, LayoutVersion, R) -> F,
) -> Result<Bytes, Rejection> {
    let Request { cluster, from, to, version, position, refills, body } =
        decode::<Request<R>>(bytes).map_err(|refusal| Rejection::Unsupported(refusal.0))?;
    let before = state.view();
    if to != state.id || before.as_ref().is_some_and(|view| view.layout.cluster_id != cluster) {
        return Err(Rejection::Misdirected(format!("this is not {to} of the cluster {cluster}")));
    }
    let sender = before.as_ref().and_then(|view| view.peer(&from));
    let has_other_layout = before.as_ref().is_some_and(|view| view.version() != version);
    if let Some(peer) = sender.filter(|_| has_other_layout && R::KIND != Probe::KIND) {
        peer.probe_now.notify_one();
    }
    if let Some((peer, position)) = sender.zip(position) {
        state.rollback.note_position(&peer.id, position, refills);
    }
    let body = match sender {
        None if body.is_for_members_only() => Err(Refusal(format!("{from} is not in the layout that {to} has"))),
        Some(_) if R::PROBED_ONLY && !state.rollback.has_seen_run(&from, position) => {
            Err(Refusal(format!("{to} has yet to probe this run of {from}")))
        }
        _ => handle(from, version, body).await,
    };
    Ok(encode(&Reply::new(state, before.as_deref(), body)))
}

impl<T> Reply<T> {
    /// Wraps the result of work that began when this node's view was `before`.
    pub fn new(state: &MemberState, before: Option<&ClusterView>, body: T) -> Self {
        let after = state.view();
        let refills = after.as_ref().map_or(0, |view| view.status.refills);
        // A reply with a position counts as a vote, so the volume must have been trusted for all of the work.
        let is_trusted = |view: Option<&ClusterView>| {
            view.is_some_and(|it| it.status.phase.is_verified() && it.status.refills == refills)
        };
        let version = after.as_ref().map(|view| view.version());
        let position = (is_trusted(before) && is_trusted(after.as_deref())).then(|| state.position());
        Self { version, position, refills, generation: state.generation(), is_watched: state.is_watched(), body }
    }
}
