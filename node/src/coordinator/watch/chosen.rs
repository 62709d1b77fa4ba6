//! Keeps a watch above level `one` from sending a value that was never chosen, that is, committed by a quorum.
//!
//! A replica can store the value of a linearizable write that then fails. So the watch treats such a change only as a
//! trigger: it reads the key linearizably and sends the result. At level `linearizable`, plain writes are verified in
//! the same way.
//!
//! Usually the read returns the version that triggered it. If the read returns a newer one, the watch sends that and
//! remembers it, to skip the duplicate when the source catches up. If the read does not reflect the change yet, the
//! watch retries for up to `MAX_DOUBT`, and then ends.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use tokio::time::Instant;
use understudy_cluster::{
    KeyVersion, Stamp,
    api::{Consistency, code},
};

use super::{SharedChange, open::Place};
use crate::{
    operation::{Action, Decision, Operation},
    replication::rpc::messages::KeyChange,
};

const READS_AT_ONCE: usize = 32;
/// How long to wait for the source's write to reach a quorum, or for the write that replaced it to reach the source.
const MAX_DOUBT: Duration = Duration::from_secs(10);
const MAX_KEYS: usize = 16_384;

pub(super) struct Chosen {
    checks_plain_writes: bool,
    /// Versions that were sent to the watcher before the source had them.
    ahead: BTreeMap<String, (Stamp, KeyVersion)>,
    /// Changes that the linearizable read did not reflect. Their keys are read again.
    doubts: BTreeMap<String, Trigger>,
}

struct Trigger {
    change: Arc<SharedChange>,
    /// Whether this watch may already have sent an event for the key.
    may_be_known: bool,
    since: Instant,
}

enum Finding {
    Send(KeyChange),
    WasSent,
    Doubt,
    /// A linearizable round has restored an earlier version, which the watcher may already have been sent. A version
    /// may be repeated only on a new connection, so the watch ends.
    MayRepeat,
}

impl Chosen {
    pub fn at(level: Consistency) -> Option<Self> {
        let (checks_plain_writes, ahead, doubts) =
            (level == Consistency::Linearizable, BTreeMap::new(), BTreeMap::new());
        (level != Consistency::One).then_some(Self { checks_plain_writes, ahead, doubts })
    }

    pub fn clear(&mut self) {
        self.ahead.clear();
        self.doubts.clear();
    }

    /// Whether `confirm` has work to do. If not, `changes` can be sent as they are.
    pub fn must_see(&self, changes: &[Arc<SharedChange>]) -> bool {
        self.has_doubts() || changes.iter().any(|change| self.must_check(change))
    }

    fn must_check(&self, change: &SharedChange) -> bool {
        let Decision { stamp, version, .. } = &change.content;
        self.checks_plain_writes || *version != KeyVersion::of_plain_write(stamp) || self.is_ahead(&change.key)
    }

    pub fn has_doubts(&self) -> bool {
        !self.doubts.is_empty()
    }

    /// Whether the watcher was sent a version of the key that the source has not stored yet, and may never store.
    pub fn is_ahead(&self, key: &str) -> bool {
        self.ahead.contains_key(key)
    }

    /// Verifies `changes` and returns the ones to send, or `None` if the watch must end. The first `from_inbox` changes
    /// come from the inbox, and the rest from a scan.
    pub async fn confirm(
        &mut self,
        place: &Place,
        changes: Vec<Arc<SharedChange>>,
        from_inbox: usize,
    ) -> Option<Vec<Arc<SharedChange>>> {
        let (watches, mut triggers) = (&place.watches, std::mem::take(&mut self.doubts));
        let mut confirmed = Vec::new();
        for (index, change) in changes.into_iter().enumerate() {
            if !self.must_check(&change) && !triggers.contains_key(&change.key) {
                confirmed.push(change);
                continue;
            }
            let is_first = index >= from_inbox || change.unchanged_since.is_some();
            let may_be_known = triggers.get(&change.key).map_or(!is_first, |earlier| earlier.may_be_known);
            triggers.insert(change.key.clone(), Trigger { change, may_be_known, since: Instant::now() });
        }
        let read = |(key, trigger): (String, Trigger)| async move {
            (watches.linearizable.execute(Operation::new(key, Action::Get)).await, trigger)
        };
        let mut reads = stream::iter(triggers).map(read).buffered(READS_AT_ONCE);
        while let Some((found, trigger)) = reads.next().await {
            let found = match found {
                Ok(found) => Some(found),
                Err(error) if error.code == code::NOT_FOUND => None,
                Err(_) => return None,
            };
            match self.judge(&trigger, found) {
                Finding::Send(change) => confirmed.push(watches.memory.hold(change)),
                Finding::WasSent => {}
                Finding::Doubt if trigger.since.elapsed() < MAX_DOUBT => {
                    drop(self.doubts.insert(trigger.change.key.clone(), trigger))
                }
                Finding::Doubt | Finding::MayRepeat => return None,
            }
        }
        (self.ahead.len() + self.doubts.len() <= MAX_KEYS).then_some(confirmed)
    }

    fn judge(&mut self, trigger: &Trigger, found: Option<Decision>) -> Finding {
        let KeyChange { key, content: seen, has_expired, .. } = &**trigger.change;
        let sent = self.ahead.get(key).map(|(_, version)| *version);
        if self.ahead.get(key).is_some_and(|(stamp, version)| *stamp <= seen.stamp || *version == seen.version) {
            self.ahead.remove(key);
        }
        // The source announces an expiry only once, so trust its clock even if the read still finds the value live.
        let found = found.filter(|it| !(*has_expired && it.version == seen.version));
        match found {
            None if seen.value.is_some() => Finding::Doubt,
            None => Finding::Send(KeyChange::clone(&trigger.change)),
            Some(found) if found.stamp < seen.stamp => Finding::Doubt,
            Some(found) => {
                if found.version != seen.version {
                    self.ahead.insert(key.clone(), (found.stamp.clone(), found.version));
                }
                if sent == Some(found.version) {
                    Finding::WasSent
                } else if trigger.may_be_known && found.version < KeyVersion::new(&seen.stamp, 0) {
                    Finding::MayRepeat
                } else {
                    Finding::Send(KeyChange { content: found, has_expired: false, ..KeyChange::clone(&trigger.change) })
                }
            }
        }
    }
}
