//! Gives each message from a peer to the part that answers it. `replication/rpc/messages.rs` describes them.

use std::future::ready;

use bytes::Bytes;

use super::{Coordinator, LocalRpc};
use crate::replication::rpc::{Rejection, Rpc, messages::*, serve};

impl Coordinator {
    /// Fails, having done nothing, if the request is not for this node, or is of a kind that this version lacks.
    pub async fn dispatch(&self, kind: &str, bytes: &[u8]) -> Result<Bytes, Rejection> {
        let (replica, state) = (&self.replica, &self.replica.state);
        match kind {
            Forward::KIND => serve(state, bytes, |_, _, it| self.answer_forward(it)).await,
            Read::KIND => serve(state, bytes, |_, _, it: Read| it.run(self)).await,
            List::KIND => serve(state, bytes, |_, _, it: List| it.run(self)).await,
            Status::KIND => serve(state, bytes, |_, _, it: Status| it.run(self)).await,
            Snapshot::KIND => serve(state, bytes, |_, _, it: Snapshot| it.run(self)).await,
            Repair::KIND => serve(state, bytes, |_, _, it: Repair| it.run(self)).await,

            Propose::KIND => serve(state, bytes, |_, layout, it| self.linearizable.answer_propose(layout, it)).await,
            Prepare::KIND => serve(state, bytes, |_, _, it| self.linearizable.answer_prepare(it)).await,
            Peek::KIND => serve(state, bytes, |_, _, it| self.linearizable.answer_peek(it)).await,

            WatchPoll::KIND => serve(state, bytes, |from, _, it| self.watches.answer_poll(from, it)).await,
            WatchSubscribe::KIND => serve(state, bytes, |_, _, it| self.watches.answer_subscribe(it)).await,
            WatchScan::KIND => serve(state, bytes, |_, _, it| self.watches.answer_scan(it)).await,

            Probe::KIND => serve(state, bytes, |from, layout, it| replica.prober().answer(from, layout, it)).await,
            ExitWatch::KIND => serve(state, bytes, |_, _, _: ExitWatch| replica.exit_watcher().answer()).await,

            <Ship>::KIND => serve(state, bytes, |from, _, it| replica.receiver().answer(from, it)).await,

            Changes::KIND => serve(state, bytes, |_, _, it| replica.pull_source().changes(it)).await,
            Fetch::KIND => serve(state, bytes, |_, _, it| replica.pull_source().fetch(it)).await,
            Digests::KIND => serve(state, bytes, |_, _, it| ready(Ok(replica.pull_source().digests(&it)))).await,
            Scan::KIND => serve(state, bytes, |from, _, it| replica.pull_source().scan(from, it)).await,
            Promises::KIND => serve(state, bytes, |_, _, it| replica.pull_source().promises(it)).await,
            Fence::KIND => serve(state, bytes, |_, _, it| replica.settler().answer(it)).await,

            Confirm::KIND => serve(state, bytes, |_, layout, it| replica.purger().answer_confirm(layout, it)).await,
            Purge::KIND => serve(state, bytes, |_, _, it| replica.purger().answer_purge(it)).await,

            _ => Err(Rejection::Unsupported("no such request".into())),
        }
    }
}
