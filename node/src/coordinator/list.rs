//! Lists keys in order across the cluster.
//!
//! Each replica that is asked scans the same range, for its own partitions, and says how far it came. The page ends
//! where the shortest scan did, so no key is skipped. The only cursor is a key, which outlives any change of layout.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use understudy_cluster::{
    Entry, MemberId, Partition, PartitionSet, Value,
    api::{ApiError, Consistency, MAX_PAGE_KEYS},
};

use super::{
    Coordinator, LocalRpc,
    read::READ_TIMEOUT,
    retry_budget::RetryBudget,
    routing::{Choice, Purpose},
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

pub struct Page {
    pub entries: Vec<Entry>,
    /// The `after` of the next page.
    pub next: Option<String>,
}

impl LocalRpc for List {
    async fn run(self, coordinator: &Coordinator) -> Result<Listed, Refusal> {
        let (now_ms, partitions) = (coordinator.replica.clock.now_ms(), self.partitions);
        let scan = coordinator.replica.store.blocking(move |shared| self.scan(shared.state.view(), now_ms));
        let ((entries, paused_at), coverage) = coordinator.with_coverage(scan).await?;
        Ok(Listed { entries: entries.into_iter().collect(), paused_at, partitions, coverage })
    }
}

impl List {
    fn scan(&self, view: StateView, now_ms: u64) -> storage::Result<(Vec<Entry>, Option<String>)> {
        let Range { prefix, after, limit, whole_entries } = &self.range;
        let (mut entries, mut last_key) = (Vec::new(), None);
        let (mut shown, mut bytes, mut scanned_bytes) = (0, 0, 0);
        for (scanned_rows, entry) in view.entries(prefix, after.as_deref()).enumerate() {
            if shown >= *limit
                || bytes >= PAGE_BYTES
                || scanned_bytes >= MAX_SCANNED_BYTES
                || scanned_rows >= MAX_SCANNED_ROWS
            {
                return Ok((entries, last_key));
            }
            let mut entry = entry?;
            scanned_bytes += entry.size();
            last_key = Some(entry.key.clone());
            if self.partitions.contains(entry.partition()) {
                if !whole_entries {
                    entry.value = entry.value.map(|_| Value::Raw(Bytes::new()));
                }
                shown += usize::from(*whole_entries || entry.is_live(now_ms));
                bytes += entry.size();
                entries.push(entry);
            }
        }
        Ok((entries, None))
    }
}

impl Coordinator {
    pub async fn list(&self, range: Range, level: Consistency) -> Result<Page, ApiError> {
        let mut merged = Merged::of(match level {
            Consistency::One => self.scan_one_replica_each(&range).await?,
            level => self.scan_quorums(&range, level).await?,
        });
        // As in a quorum read, a value that a replica lacks may be one whose tombstone was purged between two answers.
        if level != Consistency::One && merged.has_a_value_that_a_replica_lacks {
            merged = Merged::of(self.scan_quorums(&range, level).await?).with_values_of(merged);
        }
        Ok(merged.into_page(&range, self.replica.clock.now_ms()))
    }

    async fn scan_one_replica_each(&self, range: &Range) -> Result<Vec<Listed>, ApiError> {
        let (all, scans): (Vec<_>, _) = (Partition::all().collect(), Mutex::new(Vec::new()));
        let (all, kept) = (&all, &scans);
        let attempt = |view: Arc<ClusterView>, choice: Choice, items: Vec<usize>| async move {
            let list = List { range: range.clone(), partitions: items.iter().map(|item| all[*item]).collect() };
            let timeout = if choice.last_resort { self.replica.settings.request_timeout } else { READ_TIMEOUT };
            let mut listed =
                self.ask(&view, &choice.member, list, timeout).await.map_err(|error| error.to_string())?.body;
            let covered = if choice.last_resort { listed.coverage.complete } else { listed.coverage.served };
            listed.entries.0.retain(|(entry, _)| covered.contains(entry.partition()));
            kept.lock().push(listed);
            Ok(items.iter().map(|item| covered.contains(all[*item]).then_some(Ok(()))).collect())
        };
        self.route(all, Purpose::Read, attempt).await.into_iter().collect::<Result<(), _>>()?;
        Ok(scans.into_inner())
    }

    async fn scan_quorums(&self, range: &Range, level: Consistency) -> Result<Vec<Listed>, ApiError> {
        let mut retries = RetryBudget::new(&self.replica);
        loop {
            let view = &self.view()?;
            let owners = view.layout.members.keys().map(|member| (member, view.layout.owned_by(member)));
            let ask = |(member, partitions): (&MemberId, PartitionSet)| {
                let (member, list) = (member.clone(), List { range: range.clone(), partitions });
                async move { (self.ask(view, &member, list, self.replica.settings.request_timeout).await, member) }
            };
            let mut asked: FuturesUnordered<_> = owners.filter(|(_, owned)| !owned.is_empty()).map(ask).collect();
            let (mut scans, mut votes) = (Vec::new(), vec![Votes::default(); PartitionSet::ALL.len()]);
            let mut round_is_over = Box::pin(retries.new_layout_or_deadline(view.version()));
            let shortfall = loop {
                let short = Partition::all().find_map(|it| votes[it.index()].shortfall(&view.ring, it, level));
                let Some(shortfall) = short else { return Ok(scans) };
                let answer = tokio::select! {
                    biased;
                    answer = asked.next() => answer,
                    () = &mut round_is_over => None,
                };
                let Some((reply, member)) = answer else { break shortfall };
                if let Some(listed) =
                    reply.ok().filter(|reply| reply.counts_under(view.version())).map(|reply| reply.body)
                {
                    Partition::all()
                        .for_each(|it| votes[it.index()].count(&member, listed.coverage.complete.contains(it)));
                    scans.push(listed);
                }
            };
            drop(round_is_over);
            if !retries.allows_another(view.version()).await {
                return Err(shortfall.of_read(level));
            }
        }
    }
}

/// The newest version of each key, as far as every scan came.
struct Merged {
    newest: BTreeMap<String, Entry>,
    end: Option<String>,
    has_a_value_that_a_replica_lacks: bool,
}

impl Merged {
    fn of(scans: Vec<Listed>) -> Self {
        let end = scans.iter().filter_map(|scan| scan.paused_at.clone()).min();
        let scanned: Vec<_> = scans.iter().map(|scan| scan.partitions).collect();
        let mut found: BTreeMap<String, (Entry, usize)> = BTreeMap::new();
        let entries = scans.into_iter().flat_map(|scan| scan.entries.without_origins());
        for entry in entries.filter(|entry| end.as_ref().is_none_or(|end| entry.key <= *end)) {
            let (newest, holders) = found.entry(entry.key.clone()).or_insert_with(|| (entry.clone(), 0));
            *holders += 1;
            if entry != *newest && entry.precedence(newest).is_gt() {
                *newest = entry;
            }
        }
        let asked = |partition| scanned.iter().filter(|partitions| partitions.contains(partition)).count();
        let is_lacked =
            |(entry, holders): &(Entry, usize)| entry.value.is_some() && *holders < asked(entry.partition());
        let has_a_value_that_a_replica_lacks = found.values().any(is_lacked);
        Self {
            newest: found.into_iter().map(|(key, (entry, _))| (key, entry)).collect(),
            end,
            has_a_value_that_a_replica_lacks,
        }
    }

    /// Keeps the values whose keys had one in `earlier` too. The others were written after the listing began.
    fn with_values_of(mut self, earlier: Merged) -> Self {
        self.end = self.end.into_iter().chain(earlier.end).min();
        self.newest.retain(|key, entry| {
            let had_a_value = earlier.newest.get(key).is_some_and(|entry| entry.value.is_some());
            self.end.as_ref().is_none_or(|end| key <= end) && (entry.value.is_none() || had_a_value)
        });
        self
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

    /// A replica's answer, with a value for each letter.
    fn scan(keys: &str) -> Listed {
        let stamp = Stamp { millis: 1, counter: 0, node: "a".parse().unwrap() };
        let entry = |key: char| Entry {
            key: key.into(),
            stamp: stamp.clone(),
            value: Some(Value::Raw(Bytes::new())),
            expires_at: None,
            lineage: None,
        };
        let coverage = Coverage { served: PartitionSet::ALL, complete: PartitionSet::ALL };
        Listed { entries: keys.chars().map(entry).collect(), paused_at: None, partitions: PartitionSet::ALL, coverage }
    }

    #[test]
    fn a_value_that_a_replica_lacks_is_listed_only_if_two_rounds_both_find_it() {
        assert!(!Merged::of(vec![scan("ab"), scan("ab")]).has_a_value_that_a_replica_lacks);
        // `b` is purged during the first round and `d` during the second; `c` is only missing from one replica.
        let first = Merged::of(vec![scan("abc"), scan("a")]);
        assert!(first.has_a_value_that_a_replica_lacks);
        let both = Merged::of(vec![scan("acd"), scan("a")]).with_values_of(first);
        assert_eq!(both.newest.into_keys().collect::<String>(), "ac");
    }
}
