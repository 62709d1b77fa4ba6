//! Answers the requests of a peer that pulls from this node.

use std::collections::BTreeMap;

use understudy_cluster::{MemberId, Partition};

use crate::{
    replication::{
        MemberState, SeqRanges,
        rpc::{
            BATCH_BYTES, Refusal,
            messages::{Changed, Changes, Digests, Fetch, Fetched, Promised, Promises, Scan, Scanned},
        },
    },
    storage::Store,
};

const ROW_OVERHEAD_BYTES: usize = 128;

pub struct PullSource<'a> {
    pub state: &'a MemberState,
    pub store: &'a Store,
}

impl PullSource<'_> {
    pub async fn changes(self, changes: Changes) -> Result<Option<Changed>, Refusal> {
        let Changes { after, until, partitions, received } = changes;
        let synced = self.store.synced();
        if until > synced || !self.state.rollback.runs.has_reached(after, synced) {
            return Ok(None);
        }
        let read = self.store.blocking(move |shared| {
            let received = SeqRanges::from(received);
            let was_sent = |origin, partition| received.cover(origin, partition);
            let skipped = shared.recent.lock().known_through(partitions, after.seq, until, was_sent);
            let mut versions = BTreeMap::new();
            let reached = shared.log.read(skipped, until, 4 * BATCH_BYTES as u64, |_, record| {
                let Some(partition) = record.stored_key().map(Partition::of).filter(|it| partitions.contains(*it))
                else {
                    return Ok(());
                };
                if !record.origin().is_some_and(|origin| was_sent(origin, partition)) {
                    let entry = record.into_entry()?;
                    let fingerprint = entry.fingerprint();
                    versions.insert(entry.key, (entry.stamp, fingerprint));
                }
                Ok(())
            })?;
            Ok(reached.map(|reached| Changed { reached, versions }))
        });
        Ok(read.await?)
    }

    pub async fn fetch(self, fetch: Fetch) -> Result<Fetched, Refusal> {
        let fetched = self.store.blocking(move |shared| {
            let (mut entries, mut bytes, mut answered) = (Vec::new(), 0, 0);
            for key in &fetch.keys {
                if bytes >= BATCH_BYTES {
                    break;
                }
                entries.extend(shared.state.get(key)?.inspect(|entry| bytes += entry.size()));
                answered += 1;
            }
            Ok(Fetched { entries: entries.into_iter().collect(), answered })
        });
        Ok(fetched.await?)
    }

    pub async fn promises(self, request: Promises) -> Result<Promised, Refusal> {
        let Promises { partitions, has_kept_votes, takes_ceilings } = request;
        let takes_over_votes = !has_kept_votes || self.state.member_view()?.layout.next.is_some();
        if takes_over_votes && !takes_ceilings && self.store.summary().ballots.ceilings.unsettled > 0 {
            return Err(Refusal(
                "it has forgotten promises in a crash, which an older version cannot allow for".into(),
            ));
        }
        // Every member pulls after each new layout. If all of them ended the rounds under way, few rounds would finish.
        if !has_kept_votes {
            self.state.begin_generation();
        }
        let promised = {
            let summary = self.store.summary();
            let wanted = summary.ballots.promises().filter(|(key, _)| partitions.contains(Partition::of(key)));
            let floor = Some(summary.ballots.ceilings.inherited).filter(|millis| *millis > 0 && !takes_ceilings);
            Promised {
                ballots: wanted.map(|(key, ballot)| (key.clone(), ballot.clone())).collect(),
                watermarks: partitions
                    .iter()
                    .map(|partition| summary.ballots.watermark(partition).max(floor))
                    .collect(),
                horizon: summary.horizon,
                seq: summary.applied,
                inherited: summary.ballots.ceilings.inherited,
                unsettled: summary.ballots.ceilings.unsettled,
            }
        };
        self.store.sync_through(promised.seq).await?;
        Ok(promised)
    }

    pub fn digests(self, digests: &Digests) -> Vec<(u64, u64)> {
        let summary = self.store.summary();
        digests
            .partitions
            .iter()
            .map(|partition| summary.tallies[partition.index()])
            .map(|it| (it.digest, it.bytes))
            .collect()
    }

    pub async fn scan(self, from: MemberId, scan: Scan) -> Result<Scanned, Refusal> {
        // While an owner refills, the data is a copy short, which matters more than the latency of writes.
        let owned = self.state.member_view()?.layout.current.owned_by(&from);
        let is_throttled = (owned & scan.partitions).is_empty();
        let scanned = self.store.blocking(move |shared| {
            let (mut entries, mut bytes) = (Vec::new(), 0);
            let is_past = |key: &str| scan.through.as_deref().is_some_and(|through| key > through);
            let last = shared.scan(scan.after.as_deref(), is_throttled, |row| {
                if is_past(row.key()?) {
                    return Ok(true);
                }
                let is_lacking = scan.partitions.contains(row.partition()?)
                    && (scan.have.is_empty() || scan.have.binary_search(&row.version()?.fingerprint).is_err());
                if is_lacking {
                    bytes += row.bytes() + ROW_OVERHEAD_BYTES;
                    entries.push(row.entry()?);
                }
                Ok(bytes >= BATCH_BYTES)
            })?;
            let paused_at = last.filter(|key| !is_past(key));
            Ok(Scanned { entries: entries.into_iter().collect(), paused_at })
        });
        Ok(scanned.await?)
    }
}
