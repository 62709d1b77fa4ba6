//! Settles a ceiling that this member has inherited, so that its old entries count for reads again.
//!
//! A round whose promise was forgotten may have ruled out any entry below the ceiling, by an entry that is on one peer
//! alone, or still on its way from a proposer that has crashed. Reads could step around that by a round for each key,
//! but would then rewrite all the data after a power cut. Instead the member rules out both cases, for all keys at once:
//!
//! 1. It notes which run of each peer it is dealing with.
//! 2. It sends every member a `Fence`. From then on they store such an entry only if they pull it from a peer's store.
//! 3. It pulls from every peer, up to that peer's fence.
//!
//! If no member has restarted or refilled meanwhile, every such entry was in some store before that store's fence, and
//! so is now here. Like a purge, this waits for as long as any member is away.
//!
//! A member also drops its own ceiling once that is out of use, so that a later crash leaves nothing to settle.

use std::{sync::Arc, time::Duration};

use futures::future::try_join_all;
use tokio::time::{Instant, sleep};
use understudy_cluster::{Incarnation, PartitionSet, capability::CEILING};

use crate::{
    clock::Clock,
    replication::{
        ClusterView, MemberState, Peer, PullCursor,
        rpc::{self, Refusal, messages::Fence},
    },
    storage::{BallotChange, CEILING_LEAD_MS, Change, Durability, Store},
};

const CHECK_EVERY: Duration = Duration::from_millis(500);
const UNUSED_AFTER_MS: u64 = 30_000;
const LOOK_AT_PULLS_EVERY: Duration = Duration::from_millis(50);
/// The fences are then set anew. Each makes the pulls that are under way repeat a page.
const LONGEST_WAIT_FOR_PULLS: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Settler<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
    pub rpc: &'a rpc::Client,
    pub clock: &'a dyn Clock,
    pub request_timeout: Duration,
}

impl Settler<'_> {
    pub async fn run(self) {
        loop {
            self.drop_unused_ceiling().await;
            let millis = self.store.summary().ballots.ceilings.unsettled;
            if millis > 0 {
                // A fence in the future would lift the stamps of the peers' writes.
                sleep(Duration::from_millis(millis.saturating_sub(self.clock.now_ms()).min(CEILING_LEAD_MS))).await;
                match self.settle(millis).await {
                    Ok(()) => tracing::info!(event = "ceiling_settled", "the forgotten rounds are accounted for"),
                    Err(Refusal(reason)) => tracing::debug!(reason, "settling the ceiling waits"),
                }
            }
            sleep(CHECK_EVERY).await;
        }
    }

    pub async fn answer(self, Fence { millis }: Fence) -> Result<(), Refusal> {
        self.state.member_view()?;
        self.change(BallotChange::InheritCeiling { inherited: millis, unsettled: 0 }).await
    }

    async fn drop_unused_ceiling(self) {
        let own = self.store.summary().ballots.ceilings.own;
        let Some(limit) = self.state.view().filter(|_| own > 0).map(|it| it.ceiling_limit(self.clock.now_ms())) else {
            return;
        };
        if !(limit.saturating_sub(UNUSED_AFTER_MS)..=limit.saturating_add(CEILING_LEAD_MS)).contains(&own) {
            self.store.promise(Vec::new(), 0).await.ok();
        }
    }

    async fn settle(self, millis: u64) -> Result<(), Refusal> {
        let view = self.state.member_view()?;
        if let Some(peer) = view.all_peers().find(|peer| peer.lacks(CEILING)) {
            return Err(Refusal(format!("{} runs an older version", peer.id)));
        }
        let runs = view.all_peers().map(|peer| run_of(peer)).collect::<Result<Vec<_>, _>>()?;
        let check = || self.check_undisturbed(&view, &runs);
        check()?;

        let fence = async |(peer, run): (&Arc<Peer>, &(Incarnation, u32))| {
            let reply = self.rpc.call(peer, view.version(), &Fence { millis }, self.request_timeout).await;
            let reply = reply.map_err(|error| Refusal(format!("{}: {error}", peer.id)))?;
            let is_same = reply.version == Some(view.version()) && reply.refills == run.1;
            let position = reply.position.filter(|position| is_same && position.incarnation == run.0);
            position.map(|position| position.seq).ok_or_else(|| Refusal(format!("{} has changed", peer.id)))
        };
        let mut calls = Vec::new();
        view.all_peers().zip(&runs).for_each(|peer| calls.push(fence(peer)));
        let (fences, ()) = tokio::try_join!(try_join_all(calls), self.answer(Fence { millis }))?;

        self.state.probe_all();
        let deadline = Instant::now() + LONGEST_WAIT_FOR_PULLS;
        while !view.peers.values().zip(&fences).all(|((peer, held), seq)| self.has_pulled(&view, peer, *held, *seq)) {
            check()?;
            if Instant::now() >= deadline {
                return Err(Refusal("the pulls have not ended".into()));
            }
            sleep(LOOK_AT_PULLS_EVERY).await;
        }
        // Under a new layout this member could hold other partitions, and inherit the same ceiling for those.
        let _layout_held = self.state.hold_layout().await;
        check()?;
        self.change(BallotChange::Settle { millis }).await
    }

    /// `held` is what the peer holds. It may also have leftovers.
    fn has_pulled(self, view: &ClusterView, peer: &Peer, held: PartitionSet, seq: u64) -> bool {
        let Some(target) = *peer.target.borrow() else { return false };
        let is_past = |cursor: &&PullCursor| {
            cursor.position.incarnation == target.position.incarnation && cursor.position.seq >= seq
        };
        let pulled =
            PartitionSet::union(self.state.cursors.of(&peer.id).iter().filter(is_past).map(|it| it.partitions));
        target.position.seq >= seq && ((view.status.held & (held | target.stored)) - pulled).is_empty()
    }

    fn check_undisturbed(self, view: &ClusterView, runs: &[(Incarnation, u32)]) -> Result<(), Refusal> {
        let now = self.state.member_view()?;
        let is_same = now.version() == view.version()
            && now.status.phase.is_verified()
            && now.status.refills == view.status.refills
            && view.all_peers().zip(runs).all(|(peer, run)| run_of(peer).is_ok_and(|now| now == *run));
        if is_same { Ok(()) } else { Err(Refusal("a member or the layout has changed".into())) }
    }

    async fn change(self, change: BallotChange) -> Result<(), Refusal> {
        Ok(self.store.apply(vec![Change::Ballot(change)], Durability::Synced).await.map(drop)?)
    }
}

/// The peer's incarnation and its count of refills, as of its last probe.
fn run_of(peer: &Peer) -> Result<(Incarnation, u32), Refusal> {
    let run = peer.target.borrow().map(|target| (target.position.incarnation, target.refills));
    run.ok_or_else(|| Refusal(format!("{} is away", peer.id)))
}
