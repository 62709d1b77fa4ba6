//! Asks just enough owners for a quorum, and the others only if those fail or are slow.

use std::{collections::BTreeMap, ops::ControlFlow, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;
use understudy_cluster::{MemberId, Partition, api::PlainLevel};

use super::votes::Votes;
use crate::replication::ClusterView;

/// The second wave is asked once the first has been silent for this long.
pub(super) const HEDGE_AFTER: Duration = Duration::from_millis(50);

/// In each wave, the indices of the items for each owner.
#[derive(Default)]
pub(super) struct Waves([BTreeMap<MemberId, Vec<usize>>; 2]);

impl Waves {
    /// Puts an item in the first wave for as many of `owners`, in their order, as would bring `votes` to `level`.
    pub fn add<'a>(
        &mut self,
        view: &ClusterView,
        (item, partition): (usize, Partition),
        owners: impl IntoIterator<Item = &'a MemberId>,
        mut votes: Votes,
        level: PlainLevel,
    ) {
        for owner in owners {
            let is_needed = votes.shortfall(&view.ring, partition, level).is_some();
            self.0[usize::from(!is_needed)].entry(owner.clone()).or_default().push(item);
            votes.count(owner, true);
        }
    }

    /// Gives each answer to `take`, until that breaks or every owner has answered.
    pub async fn ask<F: Future>(
        self,
        ask: impl Fn(MemberId, Vec<usize>) -> F,
        mut take: impl FnMut(F::Output) -> ControlFlow<()>,
    ) {
        let ([first, second], ask) = (self.0, |(member, items)| ask(member, items));
        let (mut asked, mut second): (FuturesUnordered<_>, _) = (first.into_iter().map(ask).collect(), Some(second));
        loop {
            let answer = match second {
                Some(_) => timeout(HEDGE_AFTER, asked.next()).await.ok().flatten(),
                None => asked.next().await,
            };
            match answer.map(&mut take) {
                Some(ControlFlow::Break(())) => return,
                Some(ControlFlow::Continue(())) => {}
                None => match second.take() {
                    Some(second) => asked.extend(second.into_iter().map(ask)),
                    None => return,
                },
            }
        }
    }
}
