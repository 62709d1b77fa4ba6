//! Keeps a watch above `one` from sending a value that was never chosen.
//!
//! A replica can hold the value of a linearizable write that then fails. So such a change only says which key to read,
//! and the watcher is sent what a linearizable read finds. At `linearizable`, plain writes are checked in the same way.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use tokio::time::Instant;
use understudy_cluster::{
    KeyVersion, Stamp,
    api::{Consistency, code},
};

use super::{Change, open::Place};
use crate::replication::rpc::messages::{Action, Decision, KeyChange, Operation};

const READS_AT_ONCE: usize = 32;
/// For a write that the source has to reach a quorum, or for the one that replaced it to reach the source.
const MAX_DOUBT: Duration = Duration::from_secs(10);
const MAX_KEYS: usize = 16_384;

pub(super) struct Chosen {
    checks_plain_writes: bool,
    /// What was sent before the source had it.
    ahead: BTreeMap<String, (Stamp, KeyVersion)>,
    /// Changes that their reads did not account for. They are read again.
    doubts: BTreeMap<String, Trigger>,
}

struct Trigger {
    change: Arc<Change>,
    /// Whether this watch may have spoken of the key before.
    may_be_known: bool,
    since: Instant,
}

enum Finding {
    Send(KeyChange),
    WasSent,
    Doubt,
    /// A round has put back an earlier version, which may have been sent. Only a new connection may repeat it.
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

    /// False if `confirm` would return `changes` as they are.
    pub fn must_see(&self, changes: &[Arc<Change>]) -> bool {
        self.has_doubts() || changes.iter().any(|change| self.must_check(change))
    }

    fn must_check(&self, change: &Change) -> bool {
        let Decision { stamp, version, .. } = &change.content;
        self.checks_plain_writes || *version != KeyVersion::of_plain_write(stamp) || self.is_ahead(&change.key)
    }

    pub fn has_doubts(&self) -> bool {
        !self.doubts.is_empty()
    }

    /// Whether the watcher has a version of the key that the source has yet to store, and may never.
    pub fn is_ahead(&self, key: &str) -> bool {
        self.ahead.contains_key(key)
    }

    /// The first `from_inbox` of `changes` are not from a page. `None` if the watch must end.
    pub async fn confirm(
        &mut self,
        place: &Place,
        changes: Vec<Arc<Change>>,
        from_inbox: usize,
    ) -> Option<Vec<Arc<Change>>> {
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
        // The source announces an expiry once, so its clock decides, though the reader's may be slower.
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
