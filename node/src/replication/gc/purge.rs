//! Purges tombstones and expired values from the whole cluster.
//!
//! A partition's first owner leads the purge of entries that have been dead for the grace period, in two rounds:
//!
//! 1. `Confirm` goes to every member. Each replica of the partition stores the tombstones, and every member raises its
//!    GC horizon. Both are synced before the member answers.
//! 2. If every member has confirmed, `Purge` tells the replicas to remove the tombstones. If a replica misses this
//!    message, repair spreads its tombstones again and a later purge removes them.
//!
//! A deleted key stays deleted because the first round rules out every source of an older version:
//!
//! - Another member's state. Every replica has stored the tombstone, and every other member has confirmed that it has
//!   no entries in the partition. An unreachable member blocks the purge; a removed member discards its data before it
//!   rejoins.
//! - A push that is still queued or in flight. Members reject a pushed entry stamped at or below their horizon.
//! - A pull in flight. If the puller removed a key of the partition meanwhile, it rejects entries at or below its
//!   horizon and fetches them again (`MergeSource::Pulled`).
//! - A linearizable round that has read the old value. A replica blocks the purge of the partition if the key has a
//!   promise, or an entry newer than the tombstone, which may have ended a promise. A promise that a crash has
//!   forgotten blocks it too, unless the purge's horizon shuts that round out.
//! - A slow clock. Each member confirms that its clock is past the tombstones, and in any case stamps new writes above
//!   its horizon.
//! - A volume restored from before the delete. The restored member finds its peers' horizon above its own and discards
//!   its old entries. Peers can detect the restore only if they have seen a later run of that member, so a run's
//!   confirmation counts only after the leader has probed that run.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed, time::Duration};

use futures::future::join_all;
use tokio::time::{Instant, sleep};
use understudy_cluster::{Entry, LayoutVersion, MemberId, Partition, PartitionSet};

use super::resumable::Resumable;
use crate::{
    clock::Clock,
    metrics::Metrics,
    replication::{
        ClusterView, MemberState,
        rpc::{
            self, CallError, Refusal,
            messages::{Confirm, Purge},
        },
    },
    storage::{Change, Durability, MergeSource, Pressure, Register, Resolution, Shared, Store, state::State},
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const GRACE_WHEN_LOW: Duration = Duration::from_secs(30);
const GRACE_WHEN_SHORT: Duration = Duration::from_secs(1);
/// Leaves time between purges for client writes, and for pulls, which a concurrent removal forces to retry.
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(20);
const ROWS_PER_ROUND: usize = 2048;
/// A member whose clock is this far behind is reported as blocking purges.
const SLOW_CLOCK_MS: u64 = 60_000;

#[derive(Clone, Copy)]
pub struct Purger<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
    pub rpc: &'a rpc::Client,
    pub clock: &'a dyn Clock,
    pub metrics: &'a Metrics,
    pub grace: Duration,
    pub request_timeout: Duration,
}

impl Purger<'_> {
    pub async fn run(self) {
        let mut resumable = Resumable::default();
        loop {
            sleep(CHECK_EVERY.min(self.grace_now() / 4).max(PAUSE_BETWEEN_ROUNDS)).await;
            let mut objectors = BTreeSet::new();
            let limit_ms = resumable.purge_limit(Instant::now(), self.state.stable.now().millis, self.grace);
            let has_watches = self.state.view().is_some_and(|view| view.has_watches());
            let purged = self.purge_due(if has_watches { limit_ms } else { u64::MAX }, &mut objectors).await;
            if let Err(Refusal(reason)) = self.note_who_blocks(objectors).await.and(purged) {
                tracing::debug!(reason, "purging waits");
            }
        }
    }

    /// The grace period only spares watchers a reset and late writes a second round, so it gives way to disk space.
    fn grace_now(&self) -> Duration {
        let Some(view) = self.state.view() else { return self.grace };
        let pressures = view.all_peers().map(|peer| (&peer.id, peer.pressure()));
        let grace = |(member, pressure)| match pressure {
            Pressure::None => self.grace,
            // No request waits for a standby.
            Pressure::Short | Pressure::Full if view.layout.placements().any(|it| it.slot_of(member).is_some()) => {
                GRACE_WHEN_SHORT
            }
            _ => GRACE_WHEN_LOW,
        };
        pressures.chain([(&self.state.id, self.state.pressure())]).map(grace).fold(self.grace, Duration::min)
    }

    /// Records which peers are blocking a purge that is due. `blockers` failed or objected to the first round. This
    /// adds the peers that are unreachable or have slow clocks, which keep a purge from starting at all.
    async fn note_who_blocks(&self, mut blockers: BTreeSet<MemberId>) -> Result<(), Refusal> {
        let (view, now_ms) = (self.state.member_view()?, self.clock.now_ms());
        let is_slow = |clock_ms: u64| clock_ms.saturating_add(SLOW_CLOCK_MS) < now_ms;
        let waited_for = view.all_peers().filter(|it| !it.is_reachable() || it.clock_now_ms().is_some_and(is_slow));
        blockers.extend(waited_for.map(|peer| peer.id.clone()));
        let due_ms = now_ms.saturating_sub(self.grace.as_millis() as u64);
        let any_due = move |shared: &Shared| Ok(shared.state.view_of_dead(due_ms).dead(None, due_ms).next().is_some());
        let is_blocked = !blockers.is_empty() && self.store.blocking(any_due).await?;
        for peer in view.all_peers() {
            peer.blocks_purge.store(is_blocked && blockers.contains(&peer.id), Relaxed);
        }
        Ok(())
    }

    async fn purge_due(&self, limit_ms: u64, objectors: &mut BTreeSet<MemberId>) -> Result<(), Refusal> {
        let mut after = None;
        loop {
            let view = self.state.member_view()?;
            // Use the times that the peers reported. An estimate from this node's clock would jump if that clock did.
            let clocks = view.all_peers().map(|peer| peer.is_reachable().then(|| peer.info.lock().clock_ms));
            let Some(clocks) = clocks.collect::<Option<Vec<_>>>().filter(|_| is_steady(&view)) else {
                return Ok(());
            };
            let slowest_clock = clocks.into_iter().fold(self.clock.now_ms(), u64::min);
            let grace = self.grace_now();
            let limit_ms = if grace < self.grace { u64::MAX } else { limit_ms };
            let due_ms = slowest_clock.saturating_sub(grace.as_millis() as u64).min(limit_ms);
            let led = first_owned(&view, &self.state.id);
            if led.is_empty() {
                return Ok(());
            }

            let found = self.store.blocking(move |shared| {
                let rows: Vec<_> = shared
                    .state
                    .view_of_dead(due_ms)
                    .dead(after.as_ref(), due_ms)
                    .take(ROWS_PER_ROUND)
                    .collect::<Result<_, _>>()?;
                let mut tombstones = Vec::new();
                for (_, key) in rows.iter().filter(|(_, key)| led.contains(Partition::of(key))) {
                    let dead =
                        shared.state.get(key)?.filter(|entry| entry.dead_since().is_some_and(|since| since <= due_ms));
                    tombstones.extend(dead.map(Entry::into_tombstone));
                }
                Ok((tombstones, rows.into_iter().nth(ROWS_PER_ROUND - 1)))
            });
            let (tombstones, last_row) = found.await?;
            if !tombstones.is_empty() {
                self.purge(&view, due_ms, tombstones, objectors).await?;
            }
            after = last_row;
            if after.is_none() {
                return Ok(());
            }
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
    }

    async fn purge(
        &self,
        view: &ClusterView,
        due_ms: u64,
        mut tombstones: Vec<Entry>,
        objectors: &mut BTreeSet<MemberId>,
    ) -> Result<(), Refusal> {
        let (version, timeout) = (view.version(), self.request_timeout);
        // Always raise the horizon, so that a member restored from an old volume can tell that it missed a purge.
        let horizon = due_ms.max(self.store.summary().horizon.saturating_add(1));
        // Persist the horizon here first: a member could confirm, restart from an old volume, and ask for this node's
        // horizon before the round ends.
        self.store.apply(vec![Change::RaiseHorizon { millis: horizon }], Durability::Synced).await?;
        let confirm = Confirm { due_ms, horizon, tombstones: tombstones.iter().cloned().collect() };
        let replies = join_all(view.all_peers().map(|peer| self.rpc.call(peer, version, &confirm, timeout))).await;
        let partitions: PartitionSet = tombstones.iter().map(Entry::partition).collect();
        for (peer, reply) in view.all_peers().zip(&replies) {
            if !reply.as_ref().is_ok_and(|reply| (reply.body & partitions).is_empty()) {
                objectors.insert(peer.id.clone());
            }
            if reply.as_ref().is_ok_and(|reply| !self.state.rollback.has_seen_run(&peer.id, reply.position)) {
                return Err(Refusal(format!("this run of {} has yet to be probed", peer.id)));
            }
        }
        let replies: Vec<_> =
            replies.into_iter().collect::<Result<_, CallError>>().map_err(|error| Refusal(error.to_string()))?;
        let blocked =
            self.answer_confirm(version, confirm).await? | PartitionSet::union(replies.iter().map(|reply| reply.body));
        tombstones.retain(|tombstone| !blocked.contains(tombstone.partition()));

        let purge = Purge { tombstones: tombstones.iter().cloned().collect() };
        let holders = view.peers.values().filter(|(_, held)| tombstones.iter().any(|it| held.contains(it.partition())));
        let remote = join_all(holders.map(|(peer, _)| self.rpc.call(peer, version, &purge, timeout)));
        let (_, own) = tokio::join!(remote, self.answer_purge(Purge { tombstones: purge.tombstones.clone() }));
        own
    }

    pub async fn answer_confirm(self, version: LayoutVersion, confirm: Confirm) -> Result<PartitionSet, Refusal> {
        let check = || {
            let view = self.state.member_view()?;
            // A value that is purged before its expiry was announced would stay live for the watchers.
            let is_past = self.clock.now_ms() > confirm.due_ms && self.store.feed().has_announced(confirm.due_ms);
            let agrees = view.version() == version && is_steady(&view) && is_past;
            if agrees {
                Ok(view.status.held)
            } else {
                Err(Refusal(format!("{} is not ready for a purge", self.state.id)))
            }
        };
        let held = check()?;
        let own = confirm.tombstones.0.iter().map(|(entry, _)| entry);
        let own: Vec<_> = own.filter(|entry| held.contains(entry.partition())).cloned().collect();
        let merges = own.iter().map(|entry| Change::Merge { entry: entry.clone(), source: MergeSource::Imported });
        self.store
            .apply(merges.chain([Change::RaiseHorizon { millis: confirm.horizon }]).collect(), Durability::Synced)
            .await?;
        self.state.save_seen_runs().await?;
        let leftovers = self.store.summary().occupied() - held;
        let registers =
            self.store.look_up(own.iter().map(|entry| entry.key.clone()).collect(), State::register).await?;
        let is_past_ceiling = confirm.horizon >= self.store.summary().ballots.ceilings.unsettled;
        let is_last_word = |tombstone: &Entry, register: &Register| {
            is_past_ceiling && register.promise.is_none() && register.held == Some(tombstone.version())
        };
        let contested = own.iter().zip(registers).filter(|(tombstone, register)| {
            !register.as_ref().is_some_and(|register| is_last_word(tombstone, register))
        });
        let contested: PartitionSet = contested.map(|(tombstone, _)| tombstone.partition()).collect();
        check().map(|_| leftovers | contested)
    }

    pub async fn answer_purge(self, purge: Purge) -> Result<(), Refusal> {
        let removals =
            purge.tombstones.without_origins().map(|it| Change::Remove { fingerprint: it.fingerprint(), key: it.key });
        let outcomes = self.store.apply(removals.collect(), Durability::Policy).await?;
        self.metrics
            .purged_entries
            .inc_by(outcomes.iter().filter(|outcome| **outcome == Resolution::Applied).count() as u64);
        Ok(())
    }
}

fn is_steady(view: &ClusterView) -> bool {
    view.layout.is_settled() && view.status.phase.is_verified()
}

fn first_owned(view: &ClusterView, id: &MemberId) -> PartitionSet {
    let placement = &view.layout.current;
    let earlier = placement.slots.iter().take_while(|slot| slot.member != *id);
    placement.owned_by(id) - PartitionSet::union(earlier.map(|slot| slot.partitions))
}
