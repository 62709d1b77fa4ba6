//! What clients asked and were told, and whether the store may have told them that.
//!
//! Nothing here touches a clock or does I/O: times are whatever the recorder measured, real or simulated.
//!
//! A read may return a write that began before the read ended, unless another write has *replaced* that one and is
//! *visible* to the read.
//!
//! - One acknowledged write replaces another that ended before it began, if both are at `quorum` or `all`, or if the gap
//!   between them is more than the nodes' clocks differ.
//! - An acknowledged write is visible to the reads that begin after it, if both are at `quorum` or `all`, if the write
//!   is at `all`, or if the read was made once the replicas had converged.
//!
//! A write of unknown outcome may take effect at any later time, so it neither replaces nor is replaced.

pub mod register;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, fmt, time::Duration};

use understudy_cluster::api::Consistency;

/// Stamps count milliseconds, so two nodes can order writes within one either way.
const STAMP_RESOLUTION: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, Default)]
pub struct History {
    pub writes: Vec<Write>,
    /// Only those that were answered with a value or a 404.
    pub reads: Vec<Read>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    pub key: String,
    /// `None` is a delete. No two puts of one key have the same value.
    pub value: Option<String>,
    pub level: Consistency,
    pub began: Duration,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// At this time.
    Acknowledged(Duration),
    /// No answer, or one that says that the write may have been applied.
    Unknown,
    /// Never sent, or answered with an error that says that nothing was applied.
    Refused,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub key: String,
    /// `None` is a 404.
    pub value: Option<String>,
    pub level: ReadLevel,
    pub began: Duration,
    pub ended: Duration,
}

impl Read {
    /// Or at `all`.
    pub fn is_at_quorum(&self) -> bool {
        matches!(self.level, ReadLevel::At(level) if is_strong(level))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadLevel {
    At(Consistency),
    /// After the faults and the writes had stopped, and the replicas had had time to agree.
    Converged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    LostWrite,
    LiveKeyNotFound,
    StaleRead,
    DeletedKeyReturned,
    InventedValue,
    /// Two converged reads of one key differ.
    Diverged,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub fault: Fault,
    pub read: Read,
    /// The write whose value was read.
    pub returned: Option<Write>,
    /// The write that the read had to reflect.
    pub missed: Option<Write>,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fault, read, returned, missed } = self;
        write!(formatter, "{fault:?}: {read:?}\n  returned {returned:?}\n  missed {missed:?}")
    }
}

impl History {
    /// Every read that breaks a promise. `clock_skew` is the most by which two nodes' clocks ever differed.
    pub fn violations(&self, clock_skew: Duration) -> Vec<Violation> {
        let mut writes: BTreeMap<&str, Vec<&Write>> = BTreeMap::new();
        for write in self.writes.iter().filter(|write| write.outcome != Outcome::Refused) {
            writes.entry(&write.key).or_default().push(write);
        }
        let mut converged = BTreeMap::new();
        let mut violations = Vec::new();
        for read in &self.reads {
            let writes = writes.get(read.key.as_str()).map_or(&[][..], Vec::as_slice);
            if let Some(violation) = judge(read, writes, clock_skew) {
                violations.push(violation);
            } else if read.level == ReadLevel::Converged
                && *converged.entry(&read.key).or_insert(&read.value) != &read.value
            {
                violations.push(Violation { fault: Fault::Diverged, read: read.clone(), returned: None, missed: None });
            }
        }
        violations
    }
}

fn judge(read: &Read, writes: &[&Write], clock_skew: Duration) -> Option<Violation> {
    let visible = writes.iter().copied().filter(|write| write.is_visible_to(read));
    // Whatever any visible write replaces, one of these two replaces too.
    let last = visible.clone().max_by_key(|write| write.began);
    let last_strong = visible.clone().filter(|write| is_strong(write.level)).max_by_key(|write| write.began);
    let replacement = |old: &Write| last.into_iter().chain(last_strong).find(|new| new.replaces(old, clock_skew));

    let mut sources = writes.iter().copied().filter(|write| write.value == read.value && write.began <= read.ended);
    let never_written = read.value.is_none() && last.is_none();
    if never_written || sources.clone().any(|source| replacement(source).is_none()) {
        return None;
    }
    let returned = sources.next_back();
    let missed = returned.map_or(last, replacement);
    let fault = match (&read.value, returned, missed) {
        (Some(_), None, _) => Fault::InventedValue,
        (Some(_), _, Some(Write { value: None, .. })) => Fault::DeletedKeyReturned,
        _ if read.level == ReadLevel::Converged => Fault::LostWrite,
        (Some(_), ..) => Fault::StaleRead,
        (None, ..) => Fault::LiveKeyNotFound,
    };
    Some(Violation { fault, read: read.clone(), returned: returned.cloned(), missed: missed.cloned() })
}

impl Write {
    fn is_visible_to(&self, read: &Read) -> bool {
        let overlaps = match read.level {
            ReadLevel::At(level) => self.level == Consistency::All || (is_strong(self.level) && is_strong(level)),
            ReadLevel::Converged => true,
        };
        overlaps && matches!(self.outcome, Outcome::Acknowledged(ended) if ended < read.began)
    }

    fn replaces(&self, old: &Write, clock_skew: Duration) -> bool {
        let both_strong = is_strong(self.level) && is_strong(old.level);
        let gap = if both_strong { Duration::ZERO } else { clock_skew.saturating_add(STAMP_RESOLUTION) };
        matches!(old.outcome, Outcome::Acknowledged(ended) if ended.saturating_add(gap) < self.began)
    }
}

fn is_strong(level: Consistency) -> bool {
    level != Consistency::One
}
