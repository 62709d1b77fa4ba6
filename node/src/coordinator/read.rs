//! Reads keys from one replica, or from a quorum of them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use understudy_cluster::{
    Entry, MemberId, Partition, Stamp,
    api::{ApiError, Consistency},
};

use super::{
    Coordinator,
    lookup::too_much,
    retry_budget::RetryBudget,
    routing::{Choice, Purpose},
    votes::Votes,
};
use crate::replication::{
    ClusterView,
    rpc::{
        CallError, Reply,
        messages::{Coverage, Found, Read, ReadRepair},
    },
};

/// Reads can be repeated, so a replica that is this slow is passed over.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(1);
/// A quorum read first asks just enough replicas, and the rest only if those have not all answered by now.
pub(super) const HEDGE_AFTER: Duration = Duration::from_millis(50);

/// What the replicas have said of one key.
#[derive(Default)]
struct Gathered {
    votes: Votes,
    versions: Vec<(MemberId, Option<Entry>)>,
    result: Option<Result<Option<Entry>, ApiError>>,
    /// The stamp of the value that an earlier round found, and that some replica did not have.
    doubted: Option<Stamp>,
}

impl Gathered {
    /// Between two answers a stale replica can get a tombstone, and the tombstone be purged. The old value would then
    /// win against "no entry". A purge begins only once every replica has the tombstone, so a value that is at least as
    /// new in the next round was not deleted.
    fn reopen_if_doubtful(&mut self) -> bool {
        let Some(Ok(Some(Entry { stamp, value: Some(_), .. }))) = &self.result else { return false };
        let is_confirmed = self.doubted.as_ref().is_some_and(|doubted| stamp >= doubted);
        if is_confirmed || self.versions.iter().all(|(_, entry)| entry.is_some()) {
            return false;
        }
        (self.doubted, self.result) = (Some(stamp.clone()), None);
        true
    }
}

impl Coordinator {
    /// For each key its entry, if that is a live value.
    pub async fn read(&self, keys: Vec<String>, level: Consistency) -> Vec<Result<Option<Entry>, ApiError>> {
        self.read_up_to(keys, level, None).await
    }

    /// As `read`, but a replica stops at the value that takes it past `enough_bytes`. Later keys get an error.
    pub async fn read_up_to(
        &self,
        keys: Vec<String>,
        level: Consistency,
        enough_bytes: Option<usize>,
    ) -> Vec<Result<Option<Entry>, ApiError>> {
        let partitions: Vec<_> = keys.iter().map(|key| Partition::of(key)).collect();
        let results = match level {
            Consistency::One => self.read_one(&keys, &partitions, enough_bytes).await,
            level => self.read_quorum(&keys, &partitions, level, enough_bytes).await,
        };
        let now_ms = self.replica.clock.now_ms();
        results.into_iter().map(|result| Ok(result?.filter(|entry| entry.is_live(now_ms)))).collect()
    }

    /// As `read`, for one key.
    pub async fn read_key(&self, key: &str, level: Consistency) -> Result<Option<Entry>, ApiError> {
        match (level == Consistency::One).then(|| self.read_here(key)).flatten() {
            Some(entry) => Ok(entry.filter(|entry| entry.is_live(self.replica.clock.now_ms()))),
            // Boxed, or every read would carry the size of this.
            None => Box::pin(self.read(vec![key.into()], level)).await.remove(0),
        }
    }

    /// The short way of most reads. `None` unless this node was the first choice for the key, and nothing changed.
    fn read_here(&self, key: &str) -> Option<Option<Entry>> {
        let before = self.replica.state.member_view().ok()?;
        if !self.served_first(&before, Purpose::Read).contains(Partition::of(key))
            || !self.replica.store.is_at_hand(key)
        {
            return None;
        }
        let entry = self.replica.store.get(key).ok()?;
        Arc::ptr_eq(&before, &self.replica.view()?).then_some(entry)
    }

    async fn look_up_at(&self, view: &ClusterView, member: &MemberId, read: Read) -> Result<Reply<Found>, CallError> {
        if let (Some(peer), [key]) = (view.peer(member), &read.keys[..])
            && let (envelope, Some(found)) =
                self.reads.call(&self.replica, peer, view.version(), key.clone()).await?.into_parts()
        {
            return Ok(envelope.with(found));
        }
        self.ask(view, member, read, self.replica.settings.request_timeout).await
    }

    async fn read_one(
        &self,
        keys: &[String],
        partitions: &[Partition],
        enough_bytes: Option<usize>,
    ) -> Vec<Result<Option<Entry>, ApiError>> {
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let read = Read { keys: items.iter().map(|item| keys[*item].clone()).collect(), enough_bytes };
            let timeout = if choice.last_resort { self.replica.settings.request_timeout } else { READ_TIMEOUT };
            let found = self.ask(&view, &choice.member, read, timeout).await.map_err(|error| error.to_string())?.body;
            let Coverage { served, complete } = found.coverage;
            let results =
                found.into_results(items.iter().map(|item| &keys[*item])).zip(&items).map(|(result, item)| {
                    // Part of a copy can show that a key is there, but never that it is not.
                    let will_do = choice.last_resort && (complete.contains(partitions[*item]) || result != Ok(None));
                    (served.contains(partitions[*item]) || will_do).then_some(result)
                });
            Ok(results.collect())
        };
        self.route(partitions, Purpose::Read, attempt).await
    }

    async fn read_quorum(
        &self,
        keys: &[String],
        partitions: &[Partition],
        level: Consistency,
        enough_bytes: Option<usize>,
    ) -> Vec<Result<Option<Entry>, ApiError>> {
        let mut gathered: Vec<_> = keys.iter().map(|_| Gathered::default()).collect();
        let mut retries = RetryBudget::new(&self.replica);
        let view = loop {
            let view = match self.view() {
                Ok(view) => view,
                Err(error) => return vec![Err(error); keys.len()],
            };
            for open in gathered.iter_mut().filter(|it| it.result.is_none()) {
                *open = Gathered { doubted: open.doubted.take(), ..Gathered::default() };
            }
            tokio::select! {
                biased;
                () = self.gather(&view, keys, partitions, level, enough_bytes, &mut gathered) => {}
                () = retries.new_layout_or_deadline(view.version()) => {}
            }
            if gathered.iter_mut().map(Gathered::reopen_if_doubtful).filter(|reopened| *reopened).count() > 0 {
                continue;
            }
            if gathered.iter().all(|it| it.result.is_some()) || !retries.allows_another(view.version()).await {
                break view;
            }
        };
        self.repair_stale(keys, &gathered);
        let result = |(gathered, partition): (Gathered, &Partition)| {
            let shortfall = || {
                gathered.votes.shortfall(&view.ring, *partition, level).map_or_else(too_much, |it| it.of_read(level))
            };
            gathered.result.unwrap_or_else(|| Err(shortfall()))
        };
        gathered.into_iter().zip(partitions).map(result).collect()
    }

    async fn gather(
        &self,
        view: &ClusterView,
        keys: &[String],
        partitions: &[Partition],
        level: Consistency,
        enough_bytes: Option<usize>,
        gathered: &mut [Gathered],
    ) {
        let open = (0..keys.len()).filter(|item| gathered[*item].result.is_none());
        let [first, rest] = self.plan_waves(view, open.map(|item| (item, partitions[item])), level);
        let ask = |(member, items): (MemberId, Vec<usize>)| async move {
            let read = Read { keys: items.iter().map(|item| keys[*item].clone()).collect(), enough_bytes };
            let reply = self.look_up_at(view, &member, read).await;
            (member, items, reply.ok().filter(|reply| reply.counts_under(view.version())))
        };
        let (mut asked, mut rest): (FuturesUnordered<_>, _) = (first.into_iter().map(ask).collect(), Some(rest));
        while gathered.iter().any(|it| it.result.is_none()) {
            let answer = match rest {
                Some(_) => tokio::time::timeout(HEDGE_AFTER, asked.next()).await.ok().flatten(),
                None => asked.next().await,
            };
            let Some((member, items, reply)) = answer else {
                let Some(rest) = rest.take() else { return };
                asked.extend(rest.into_iter().map(ask));
                continue;
            };
            let Some(found) = reply.map(|reply| reply.body) else { continue };
            let complete = found.coverage.complete;
            for (result, item) in found.into_results(items.iter().map(|item| &keys[*item])).zip(&items) {
                let Gathered { votes, versions, result: outcome @ None, .. } = &mut gathered[*item] else { continue };
                match result {
                    Ok(entry) => versions.push((member.clone(), entry)),
                    Err(error) => *outcome = Some(Err(error)),
                }
                votes.count(&member, complete.contains(partitions[*item]));
                if outcome.is_none() && votes.shortfall(&view.ring, partitions[*item], level).is_none() {
                    *outcome = Some(Ok(newest(versions).map(|(_, entry)| entry.clone())));
                }
            }
        }
    }

    /// The items for each owner: first for just enough owners to meet the level, this node among them, then the rest.
    fn plan_waves(
        &self,
        view: &ClusterView,
        items: impl Iterator<Item = (usize, Partition)>,
        level: Consistency,
    ) -> [BTreeMap<MemberId, Vec<usize>>; 2] {
        let mut waves = [BTreeMap::new(), BTreeMap::new()];
        for (item, partition) in items {
            let mut owners = view.ring.owners_in_turn(partition, self.replica.id());
            owners.sort_by_cached_key(|owner| {
                view.peer(owner).map(|peer| (!peer.is_reachable(), !peer.serves().contains(partition)))
            });
            let mut hoped_for = Votes::default();
            for owner in owners {
                let is_needed = hoped_for.shortfall(&view.ring, partition, level).is_some();
                waves[usize::from(!is_needed)].entry(owner.clone()).or_insert_with(Vec::new).push(item);
                hoped_for.count(owner, true);
            }
        }
        waves
    }

    fn repair_stale(&self, keys: &[String], gathered: &[Gathered]) {
        let mut repairs: BTreeMap<(&MemberId, &MemberId), Vec<String>> = BTreeMap::new();
        for (key, Gathered { versions, .. }) in keys.iter().zip(gathered) {
            let Some((source, newest)) = newest(versions) else { continue };
            for (stale, _) in versions.iter().filter(|(_, entry)| entry.as_ref() != Some(newest)) {
                repairs.entry((stale, source)).or_default().push(key.clone());
            }
        }
        for ((stale, source), keys) in repairs {
            self.start_read_repair(stale.clone(), ReadRepair { source: source.clone(), keys });
        }
    }

    /// Has `stale` fetch the keys in the background. With too many under way it is left to that member's follower.
    fn start_read_repair(&self, stale: MemberId, repair: ReadRepair) {
        let Ok(permit) = self.read_repairs.clone().try_acquire_owned() else { return };
        let replica = self.replica.clone();
        self.replica.spawn(async move {
            let (Some(view), timeout) = (replica.view(), replica.settings.request_timeout) else { return };
            match view.peer(&stale) {
                Some(peer) => drop(replica.rpc.call(peer, view.version(), &repair, timeout).await),
                None => drop(replica.anti_entropy().answer_read_repair(repair).await),
            }
            drop(permit);
        });
    }
}

fn newest(versions: &[(MemberId, Option<Entry>)]) -> Option<(&MemberId, &Entry)> {
    let held = versions.iter().filter_map(|(member, entry)| Some((member, entry.as_ref()?)));
    held.reduce(|best, other| if other.1 != best.1 && other.1.precedence(best.1).is_gt() { other } else { best })
}
