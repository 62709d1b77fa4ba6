//! Lists keys in order across the cluster.
//!
//! Each replica that is asked scans the same range, for its own partitions, and says how far it came. The page ends
//! where the shortest scan did, so no key is skipped. The only cursor is a key, which outlives any change of layout.
//!
//! At `quorum` and `all`, a key on which the replicas differ is read again as a single key is, so that a listing never
//! shows what a later read goes back on.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::Instant;
use understudy_cluster::{
    Entry, MemberId, Partition, PartitionSet, Value,
    api::{ApiError, MAX_BATCH_OPERATIONS, MAX_PAGE_KEYS, PlainLevel, code},
};

use super::{
    Coordinator, LocalRpc,
    group::Clients,
    read::READ_TIMEOUT,
    retry_budget::RetryBudget,
    routing::{Choice, Purpose},
    voters::{Standing, Voters},
    votes::Votes,
};
use crate::{
    replication::{
        ClusterView,
        rpc::{
            Refusal,
            messages::{List, Listed, Range},
        },
    },
    storage::{self, StateView},
};

/// A page is filled up to this, and always has room for one entry.
const PAGE_BYTES: usize = 4 << 20;
const MAX_SCANNED_BYTES: usize = 32 << 20;
const MAX_SCANNED_ROWS: usize = 5 * MAX_PAGE_KEYS;
/// A scan reads this many however long that takes.
const LEAST_SCANNED_ROWS: usize = 1024;

pub struct Page {
    pub entries: Vec<Entry>,
    /// The `after` of the next page.
    pub next: Option<String>,
}

impl LocalRpc for List {
    async fn run(self, coordinator: &Coordinator) -> Result<Listed, Refusal> {
        let (store, now_ms) = (&coordinator.replica.store, coordinator.replica.cluster_time_ms());
        let (partitions, for_quorum) = (self.partitions, self.for_quorum);
        // A short page is better than none, and a busy node can need seconds to pass many deleted keys.
        let pause_at = Instant::now() + coordinator.replica.settings.request_timeout / 4;
        let scan = async {
            let scan = store.blocking(move |shared| {
                let view = shared.state.view();
                let summary = view.summary.clone();
                Ok((self.scan(view, now_ms, pause_at)?, summary))
            });
            let (scanned, summary) = scan.await?;
            if for_quorum {
                store.sync_through(summary.applied).await?;
            }
            Ok((scanned, summary))
        };
        let (((entries, paused_at), summary), coverage) = coordinator.with_coverage(scan).await?;
        let contested = entries.iter().filter(|entry| summary.ballots.contests(&entry.key, &entry.stamp));
        let contested = contested.map(|entry| entry.key.clone()).collect();
        Ok(Listed { entries: entries.into_iter().collect(), paused_at, partitions, contested, coverage })
    }
}

impl Range {
    /// A listing of keys leaves the values empty.
    fn shown(&self, entry: Entry) -> Entry {
        if self.whole_entries { entry } else { Entry { value: entry.value.map(|_| Value::Raw(Bytes::new())), ..entry } }
    }
}

impl List {
    fn scan(&self, view: StateView, now_ms: u64, pause_at: Instant) -> storage::Result<(Vec<Entry>, Option<String>)> {
        let Range { prefix, after, limit, whole_entries } = &self.range;
        let (mut entries, mut last_key) = (Vec::new(), None);
        let (mut shown, mut bytes, mut scanned_bytes) = (0, 0, 0);
        for (scanned_rows, entry) in view.entries(prefix, after.as_deref()).enumerate() {
            if shown >= *limit
                || bytes >= PAGE_BYTES
                || scanned_bytes >= MAX_SCANNED_BYTES
                || scanned_rows >= MAX_SCANNED_ROWS
                || (scanned_rows >= LEAST_SCANNED_ROWS && Instant::now() >= pause_at)
            {
                return Ok((entries, last_key));
            }
            let entry = entry?;
            scanned_bytes += entry.size();
            last_key = Some(entry.key.clone());
            if self.partitions.contains(entry.partition()) {
                let entry = self.range.shown(entry);
                shown += usize::from(*whole_entries || entry.is_live(now_ms));
                bytes += entry.size();
                entries.push(entry);
            }
        }
        Ok((entries, None))
    }
}

impl Coordinator {
    pub async fn list(&self, range: Range, level: PlainLevel) -> Result<Page, ApiError> {
        let scans = match level {
            PlainLevel::One => self.scan_one_replica_each(&range).await?,
            level => self.scan_quorums(&range, level).await?,
        };
        let mut merged = Merged::of(scans);
        if level != PlainLevel::One {
            self.read_disputed_keys(&mut merged, &range, level).await?;
        }
        Ok(merged.into_page(&range, self.replica.cluster_time_ms()))
    }

    async fn read_disputed_keys(&self, merged: &mut Merged, range: &Range, level: PlainLevel) -> Result<(), ApiError> {
        let mut disputed = Vec::from_iter(std::mem::take(&mut merged.disputed));
        while !disputed.is_empty() {
            let keys = disputed.split_off(disputed.len().saturating_sub(MAX_BATCH_OPERATIONS));
            let outcomes = self.read_newest(&keys, level, Some(PAGE_BYTES)).await;
            for (key, outcome) in keys.into_iter().zip(outcomes) {
                match outcome {
                    Ok(Some(entry)) => drop(merged.newest.insert(key, range.shown(entry))),
                    Ok(None) => drop(merged.newest.remove(&key)),
                    // The values before it filled the answer, which always has room for the first.
                    Err(error) if error.code == code::TOO_LARGE => disputed.push(key),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    async fn scan_one_replica_each(&self, range: &Range) -> Result<Vec<Listed>, ApiError> {
        let (all, scans) = (&Vec::from_iter(Partition::all()), Mutex::new(Vec::new()));
        let kept = &scans;
        let scan = |clients: Clients<()>| async move {
            let clients = &clients;
            let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
                let partitions = items.iter().map(|item| all[*item]).collect();
                let list = List { range: range.clone(), partitions, for_quorum: false };
                let timeout = if choice.last_resort { self.replica.settings.request_timeout } else { READ_TIMEOUT };
                let mut listed = self.ask(&view, &choice.member, list, timeout).await?.body;
                let covered = if choice.last_resort { listed.coverage.complete } else { listed.coverage.served };
                listed.entries.0.retain(|(entry, _)| covered.contains(entry.partition()));
                kept.lock().push(listed);
                items
                    .into_iter()
                    .filter(|item| covered.contains(all[*item]))
                    .for_each(|item| clients.answer(item, Ok(())));
                Ok(())
            };
            self.route(clients, all.clone(), Purpose::Read, attempt).await;
        };
        Clients::collect(all.len(), scan).await.into_iter().collect::<Result<(), _>>()?;
        Ok(scans.into_inner())
    }

    async fn scan_quorums(&self, range: &Range, level: PlainLevel) -> Result<Vec<Listed>, ApiError> {
        let mut retries = RetryBudget::new(&self.replica);
        loop {
            let voters = Voters::new(&self.replica, self.view()?);
            let view = &voters.view;
            let owners = view.layout.members.keys().map(|member| (member, view.layout.owned_by(member)));
            let ask = |(member, partitions): (&MemberId, PartitionSet)| {
                let (member, list) = (member.clone(), List { range: range.clone(), partitions, for_quorum: true });
                async move { (self.ask(view, &member, list, self.replica.settings.request_timeout).await, member) }
            };
            let mut asked: FuturesUnordered<_> = owners.filter(|(_, owned)| !owned.is_empty()).map(ask).collect();
            let (mut scans, mut votes) = (Vec::new(), Vec::from_iter(Partition::all().map(Votes::none)));
            let shortfall = loop {
                let Some(shortfall) = votes.iter().find_map(|it| it.shortfall(&view.ring, level)) else {
                    return Ok(scans);
                };
                let Some(Some((reply, member))) = retries.within(view.version(), asked.next()).await else {
                    break shortfall;
                };
                if let Some(reply) = reply.ok().filter(|reply| voters.judge(&member, reply) == Standing::Counts) {
                    let complete = reply.body.coverage.complete;
                    votes.iter_mut().for_each(|it| it.count(&view.ring, &member, complete.contains(it.partition)));
                    scans.push(reply.body);
                }
            };
            if !retries.allows_another_after(&voters).await {
                return Err(shortfall.of_read(level));
            }
        }
    }
}

/// The newest version of each key, as far as every scan came.
struct Merged {
    newest: BTreeMap<String, Entry>,
    end: Option<String>,
    /// The keys on which the scans differ, or that one of them found contested.
    disputed: BTreeSet<String>,
}

impl Merged {
    fn of(scans: Vec<Listed>) -> Self {
        let end = scans.iter().filter_map(|scan| scan.paused_at.clone()).min();
        let is_within = |key: &String| end.as_ref().is_none_or(|end| key <= end);
        let scanned: Vec<_> = scans.iter().map(|scan| scan.partitions).collect();
        let contested = scans.iter().flat_map(|scan| &scan.contested);
        let mut disputed: BTreeSet<_> = contested.filter(|key| is_within(key)).cloned().collect();
        let mut found: BTreeMap<String, (Entry, usize)> = BTreeMap::new();
        let entries = scans.into_iter().flat_map(|scan| scan.entries.without_origins());
        for entry in entries.filter(|entry| is_within(&entry.key)) {
            let (newest, holders) = found.entry(entry.key.clone()).or_insert_with(|| (entry.clone(), 0));
            *holders += 1;
            if entry == *newest {
                continue;
            }
            disputed.insert(entry.key.clone());
            if entry.precedence(newest).is_gt() {
                *newest = entry;
            }
        }
        let asked = |partition| scanned.iter().filter(|partitions| partitions.contains(partition)).count();
        let is_lacked = |(entry, holders): &&(Entry, usize)| *holders < asked(entry.partition());
        disputed.extend(found.values().filter(is_lacked).map(|(entry, _)| entry.key.clone()));
        Self { newest: found.into_iter().map(|(key, (entry, _))| (key, entry)).collect(), end, disputed }
    }

    fn into_page(self, range: &Range, now_ms: u64) -> Page {
        let (mut entries, mut bytes): (Vec<Entry>, _) = (Vec::new(), 0);
        for entry in self.newest.into_values().filter(|entry| range.whole_entries || entry.is_live(now_ms)) {
            if entries.len() >= range.limit || bytes >= PAGE_BYTES {
                return Page { next: entries.last().map(|last| last.key.clone()), entries };
            }
            bytes += entry.size();
            entries.push(entry);
        }
        Page { entries, next: self.end }
    }
}

#[cfg(test)]
mod tests {
    use understudy_cluster::Stamp;

    use super::*;
    use crate::replication::rpc::messages::Coverage;

    /// A replica's answer. Each word is a key's letter and its stamp's time, and a capital letter is a tombstone.
    fn scan(entries: &str, contested: &str) -> Listed {
        let entry = |word: &str| Entry {
            key: word[..1].to_lowercase(),
            stamp: Stamp { millis: word[1..].parse().unwrap(), counter: 0, node: "a".parse().unwrap() },
            value: word.starts_with(char::is_lowercase).then(|| Value::Raw(Bytes::new())),
            expires_at: None,
            lineage: None,
        };
        Listed {
            entries: entries.split(' ').map(entry).collect(),
            paused_at: None,
            partitions: PartitionSet::ALL,
            contested: contested.chars().map(String::from).collect(),
            coverage: Coverage { served: PartitionSet::ALL, complete: PartitionSet::ALL },
        }
    }

    #[test]
    fn a_key_is_disputed_if_the_replicas_differ_on_it_or_one_has_a_promise() {
        let merged = Merged::of(vec![scan("a1 b1 c1 d2 E1 f1 G1", ""), scan("a1 C2 d1 f1 G1", "f")]);
        assert_eq!(merged.disputed.into_iter().collect::<String>(), "bcdef");
    }
}
