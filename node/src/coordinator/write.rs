//! The first step of a write: takes it to an owner of its key, which may be this node. `owner_write` goes on from there.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use understudy_cluster::{
    Partition,
    api::{ApiError, Outcome, PlainLevel},
};

use super::{
    Coordinator,
    limits::check_memory,
    routing::{Choice, Purpose},
    votes::Shortfall,
};
use crate::replication::{
    ClusterView,
    rpc::{
        CallError,
        messages::{Forward, Handled, Write, Written},
    },
};

/// The owner's own time limit must end first, since its answer says more than a timeout does.
pub(super) const FORWARDING_MARGIN: Duration = Duration::from_secs(1);

impl Coordinator {
    /// A result for each write. Those of one key are stored in no particular order.
    pub async fn write(&self, mut writes: Vec<Write>, level: PlainLevel) -> Vec<Result<Written, ApiError>> {
        let mut refusals = Vec::with_capacity(writes.len());
        writes.retain(|write| {
            refusals.push(check_memory(&self.replica, write.value.as_ref()).err());
            refusals.last().is_some_and(Option::is_none)
        });
        let mut results = self.route_writes(writes, level).await.into_iter();
        refusals.into_iter().filter_map(|refusal| refusal.map(Err).or_else(|| results.next())).collect()
    }

    async fn route_writes(&self, writes: Vec<Write>, level: PlainLevel) -> Vec<Result<Written, ApiError>> {
        let partitions: Vec<_> = writes.iter().map(|write| Partition::of(&write.key)).collect();
        // For each write that an owner may have stored without acknowledging it, the error that says so.
        let doubts = Mutex::new(BTreeMap::new());
        let (writes, partitions, doubts) = (&writes, &partitions, &doubts);
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let chosen = items.iter().map(|item| writes[*item].clone()).collect();
            let unheard = |item: &usize| Shortfall::unheard(&view.ring, partitions[*item], level).of_write(level);
            let mut handled = match self.write_at(&view, &choice, chosen, level).await {
                Ok(handled) => handled,
                // Never repeated: the owner may yet stamp it, above any later write.
                Err(CallError::Lost(_) | CallError::TimedOut) => {
                    return Ok(items.iter().map(|item| Some(Err(unheard(item)))).collect());
                }
                Err(
                    error @ (CallError::Unreachable(_)
                    | CallError::PortClosed
                    | CallError::Refused(_)
                    | CallError::Unsupported(_)),
                ) => return Err(error.to_string()),
            };
            // Only at `one` is a write in doubt tried at another owner. The first copy keeps its stamp, and if that
            // owner's clock is ahead it can outrank a later write, which quorums must never allow.
            if level == PlainLevel::One {
                let is_in_doubt = |result: &mut Result<_, ApiError>| {
                    result.as_ref().is_err_and(|it| it.outcome() == Outcome::Unconfirmed)
                };
                for (item, result) in items.iter().zip(&mut handled) {
                    doubts.lock().extend(result.take_if(is_in_doubt).and_then(Result::err).map(|error| (*item, error)));
                }
            }
            // Nothing was applied, and another owner may have room.
            let found_no_room =
                |result: &mut Result<_, ApiError>| result.as_ref().is_err_and(|it| it.outcome() == Outcome::NoRoom);
            for (item, result) in items.iter().zip(&mut handled) {
                let has_other_owner = || view.served_with_room().contains(partitions[*item]);
                result.take_if(|result| found_no_room(result) && !choice.last_resort && has_other_owner());
            }
            Ok(handled)
        };
        let results = self.route(partitions, Purpose::Write, attempt).await.into_iter().enumerate();
        results.map(|(item, result)| result.map_err(|error| doubts.lock().remove(&item).unwrap_or(error))).collect()
    }

    /// If this node is the owner that was chosen, no message is made.
    async fn write_at(
        &self,
        view: &ClusterView,
        choice: &Choice,
        writes: Vec<Write>,
        level: PlainLevel,
    ) -> Result<Handled<Written>, CallError> {
        let (timeout, last_resort) = (self.replica.settings.request_timeout + FORWARDING_MARGIN, choice.last_resort);
        let Some(peer) = view.peer(&choice.member) else {
            return self.run_here(self.write_as_owner(writes, level, last_resort), timeout).await;
        };
        let forward = Forward { writes, level, last_resort };
        // Boxed, or every local write would carry the size of the call.
        Ok(Box::pin(self.replica.rpc.call(peer, view.version(), &forward, timeout)).await?.body)
    }
}
