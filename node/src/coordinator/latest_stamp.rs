//! Finds the stamps that writes at `one` must get above, so that no difference between clocks lets an earlier write win.
//!
//! The owner that acknowledged the earlier write may be the only one that has it. Asking the owners costs a round trip
//! and no sync, and one that does not answer is passed over, so writes still succeed on both sides of a partition.

use futures::future::join_all;
use tokio::time::timeout;
use understudy_cluster::Stamp;

use super::{Coordinator, owner_write::Admitted, voters::WAIT_FOR_EVERY_OWNER};
use crate::replication::{
    ClusterView, Peer,
    rpc::{Refusal, messages::Peek},
};

impl Coordinator {
    pub(super) async fn raise_above_other_owners(&self, writes: &mut [Admitted<'_>]) -> Result<(), Refusal> {
        let (view, mut asked) = (self.replica.state.member_view()?, Vec::new());
        view.all_peers().filter(|peer| !peer.is_suspect()).for_each(|it| asked.push(self.stamps_at(&view, it, writes)));
        for (index, stamp) in join_all(asked).await.into_iter().flatten() {
            writes[index].above = writes[index].above.take().max(stamp);
        }
        Ok(())
    }

    async fn stamps_at(&self, view: &ClusterView, peer: &Peer, writes: &[Admitted<'_>]) -> Vec<(usize, Option<Stamp>)> {
        let is_wanted = |it: &Admitted| it.write.stamp.is_none() && view.ring.is_owner(&peer.id, it.partition());
        let indices = Vec::from_iter((0..writes.len()).filter(|index| is_wanted(&writes[*index])));
        let peek = Peek { keys: indices.iter().map(|index| writes[*index].write.key.clone()).collect() };
        if indices.is_empty() {
            return Vec::new();
        }
        let peeked = tokio::select! {
            biased;
            reply = self.replica.rpc.call(peer, view.version(), &peek, self.replica.settings.request_timeout) => reply.ok(),
            _ = timeout(WAIT_FOR_EVERY_OWNER, peer.falls_silent()) => None,
        };
        indices.into_iter().zip(peeked.into_iter().flat_map(|reply| reply.body).map(|it| it.stamp)).collect()
    }
}
