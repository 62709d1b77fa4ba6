//! The first steps of a write: it joins a group, and the group goes to owners of its keys, which may be this node.
//! `owner_write` goes on from there.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use understudy_cluster::{
    Partition,
    api::{ApiError, Outcome, PlainLevel},
};

use super::{
    Coordinator,
    group::{Clients, Request, answer},
    routing::{Choice, Purpose},
    votes::Shortfall,
};
use crate::replication::{
    ClusterView,
    rpc::{
        CallError, Refusal,
        messages::{Forward, Handled, Write, Written},
    },
};

/// The owner's own time limit must end first, since its answer says more than a timeout does.
pub(super) const FORWARDING_MARGIN: Duration = Duration::from_secs(1);

/// A full disk admits or refuses a group as a whole, and an import waits for a new era, so these never share a group.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Kind {
    is_delete: bool,
    is_import: bool,
}

impl Coordinator {
    /// The write is under way once this returns, whether or not the result is awaited.
    pub fn write(
        self: &Arc<Self>,
        write: Write,
        level: PlainLevel,
    ) -> impl Future<Output = Result<Written, ApiError>> + use<> {
        let (client, result) = oneshot::channel();
        let kind = Kind { is_delete: write.value.is_none(), is_import: write.stamp.is_some() };
        let bytes = write.value.as_ref().map_or(0, |value| value.bytes().len());
        if let Err(error) = self.check_memory(write.value.as_ref()) {
            client.send(Err(error)).ok();
        } else if let Some(group) = self.writes.join((level, kind), (write, client), bytes) {
            let this = self.clone();
            self.replica.spawn(async move { group.run(|requests| this.write_group(requests, level)).await });
        }
        answer(result)
    }

    /// A result for each write. Those of one key are stored in no particular order.
    pub async fn write_all(self: &Arc<Self>, writes: Vec<Write>, level: PlainLevel) -> Vec<Result<Written, ApiError>> {
        let mut results = Vec::with_capacity(writes.len());
        for result in Vec::from_iter(writes.into_iter().map(|write| self.write(write, level))) {
            results.push(result.await);
        }
        results
    }

    async fn write_group(&self, requests: Vec<Request<Write, Written>>, level: PlainLevel) {
        let (writes, clients) = &Clients::of(requests);
        let partitions = writes.iter().map(|write| Partition::of(&write.key)).collect();
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let partition = |place: usize| Partition::of(&writes[items[place]].key);
            let settled = Mutex::new(vec![false; items.len()]);
            let settle = |place: usize, result: Result<Written, ApiError>| {
                settled.lock()[place] = true;
                let may_try_another = |error: &ApiError| match error.outcome() {
                    // The first copy keeps its stamp, and if that owner's clock is ahead it can outrank a later write,
                    // which quorums must never allow.
                    Outcome::Unconfirmed => level == PlainLevel::One,
                    Outcome::NoRoom => !choice.last_resort && view.served_with_room().contains(partition(place)),
                    _ => false,
                };
                match result {
                    Err(error) if may_try_another(&error) => clients.note_problem(items[place], error),
                    result => clients.answer(items[place], result),
                }
            };
            let chosen = items.iter().map(|item| &writes[*item]).collect();
            let attempted = self.write_at(&view, &choice, chosen, level, &settle).await;
            // Never repeated: the owner may yet stamp these, above any later write.
            if let Err(CallError::Lost(_) | CallError::TimedOut) = attempted {
                for place in (0..items.len()).filter(|place| !settled.lock()[*place]) {
                    clients.answer(
                        items[place],
                        Err(Shortfall::unheard(&view.ring, partition(place), level).of_write(level)),
                    );
                }
            }
            attempted
        };
        self.route(clients, partitions, Purpose::Write, attempt).await;
    }

    /// Gives `settle` the result of each write that the owner takes, with its place in `writes`.
    async fn write_at(
        &self,
        view: &ClusterView,
        &Choice { ref member, last_resort, .. }: &Choice,
        writes: Vec<&Write>,
        level: PlainLevel,
        settle: &Settle<'_>,
    ) -> Result<(), CallError> {
        let timeout = self.replica.settings.request_timeout + FORWARDING_MARGIN;
        let Some(peer) = view.peer(member) else {
            return self.run_here(self.write_as_owner(writes, level, last_resort, settle), timeout).await;
        };
        let (count, forward) =
            (writes.len(), Forward { writes: writes.into_iter().cloned().collect(), level, last_resort });
        let handled = self.replica.rpc.call(peer, view.version(), &forward, timeout).await?.body;
        (0..count).zip(handled).for_each(|(place, result)| result.into_iter().for_each(|it| settle(place, it)));
        Ok(())
    }

    /// A peer's group arrives whole, and needs no other to join it.
    pub(super) async fn answer_forward(&self, forward: Forward) -> Result<Handled<Written>, Refusal> {
        let (Forward { writes, level, last_resort }, handled) =
            (&forward, Mutex::new(vec![None; forward.writes.len()]));
        let settle = |place: usize, result| handled.lock()[place] = Some(result);
        self.write_as_owner(writes.iter().collect(), *level, *last_resort, &settle).await?;
        Ok(handled.into_inner())
    }
}

/// Takes the result of the write at a place in a group, as soon as that is known.
pub(super) type Settle<'a> = dyn Fn(usize, Result<Written, ApiError>) + Sync + 'a;
