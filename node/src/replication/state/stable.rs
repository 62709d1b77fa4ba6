//! The cluster's **stable time**: every write with a stamp up to that time is on every replica of its key.
//!
//! A watcher that has followed one replica up to the stable time can resume at any other replica, by asking for the
//! entries with later stamps. Members work the time out in three steps, and send each other the results in probes:
//!
//! 1. Each member reports its *written* time, up to which all its own writes are on its disk.
//! 2. A member that has since pulled from every peer has all writes up to the least of their written times. It saves
//!    that as its *held* time, and then reports it.
//! 3. The least held time of all members, under one layout, is stable. So the time stands still while a member is away.
//!
//! Step 1 can be wrong: an import can bring old stamps, a clock can be set back, and a write can survive on a peer
//! alone. So a member that stores an entry older than its held time begins a new **era**, in which the stable time
//! restarts from zero and every watcher starts over. A member that has lost writes begins an era too, since a watcher
//! may have seen those writes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{sync::watch, time::Instant};
use understudy_cluster::{Layout, LayoutVersion, MemberId, PartitionSet};

use super::{Agenda, ClusterView, Phase, ReplicaStatus, StateFile, progress::FinishedPull};
use crate::storage::{Store, frontier::Closed};

/// A clock may step back by this much without a new era.
const CLOCK_SLACK_MS: u64 = 1_000;
/// How far the time may fall behind while nothing is written. Each advance costs a save.
const IDLE_STEP_MS: u64 = 30_000;
/// After a late import the time waits for this long, so that a whole restore begins one era and not many.
const QUIET_AFTER_IMPORT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct StableTime {
    pub era: u64,
    pub millis: u64,
    /// The held time, with the layout under which the member worked it out.
    pub held: Option<(LayoutVersion, u64)>,
}

/// What a member says in its probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StableReport {
    pub time: StableTime,
    pub written_ms: u64,
    /// The latest stamp that the member has stored. Once that is stable, the time advances only now and then.
    pub newest_ms: u64,
}

pub struct StableTimeTracker {
    id: MemberId,
    store: Arc<Store>,
    file: Arc<StateFile>,
    agenda: Arc<Agenda>,
    view: watch::Receiver<Option<Arc<ClusterView>>>,
    tracked: Mutex<Tracked>,
}

#[derive(Default)]
struct Tracked {
    time: StableTime,
    /// The last report of each peer in the layout.
    reports: BTreeMap<MemberId, StableReport>,
    imported_at: Option<Instant>,
    /// These three follow the member's status, and change before that is published.
    version: Option<LayoutVersion>,
    complete: PartitionSet,
    is_serving: bool,
}

impl StableTime {
    pub(super) fn next_era(&mut self, cause: &str) {
        *self = Self { era: self.era.saturating_add(1), ..Self::default() };
        tracing::info!(event = "new_era", era = self.era, cause, "watchers must start over");
    }

    /// Every member derives the same era from a loss, so a member that learns of the loss late begins no second era.
    fn note_layout(&mut self, layout: &Layout) {
        let era = layout.last_loss.map_or(0, |at| (at.epoch << 48) | (at.version << 20));
        if era > self.era {
            *self = Self { era, ..Self::default() };
            tracing::info!(event = "new_era", era, cause = "a member was given up", "watchers must start over");
        }
    }

    fn held_under(&self, era: u64, version: LayoutVersion) -> u64 {
        self.held.filter(|(under, _)| self.era == era && *under == version).map_or(0, |(_, millis)| millis)
    }
}

impl Tracked {
    fn is_importing(&self) -> bool {
        self.imported_at.is_some_and(|at| at.elapsed() < QUIET_AFTER_IMPORT)
    }

    /// Whether the member can be sure that it has all its own writes, and that no older ones are about to come.
    fn may_advance(&self) -> bool {
        self.is_serving && !self.is_importing()
    }

    fn follow(&mut self, version: LayoutVersion, status: &ReplicaStatus) {
        (self.version, self.complete, self.is_serving) =
            (Some(version), status.complete, status.phase == Phase::Serving);
    }
}

impl StableTimeTracker {
    pub(super) fn new(
        time: StableTime,
        id: &MemberId,
        store: &Arc<Store>,
        file: &Arc<StateFile>,
        agenda: &Arc<Agenda>,
        view: watch::Receiver<Option<Arc<ClusterView>>>,
    ) -> Self {
        let tracked = Mutex::new(Tracked { time, ..Tracked::default() });
        Self { id: id.clone(), store: store.clone(), file: file.clone(), agenda: agenda.clone(), view, tracked }
    }

    /// The era accounts for every entry that could be read before this call.
    pub fn now(&self) -> StableTime {
        self.edit(|_| {})
    }

    pub(super) fn to_save(&self) -> StableTime {
        self.tracked.lock().time
    }

    /// The caller must read the log's position after this, so that the position covers the written time.
    pub(crate) fn report(&self, now_ms: u64) -> StableReport {
        let (written_ms, mut may_advance) = (self.written_ms(now_ms), false);
        let time = self.edit(|tracked| may_advance = tracked.may_advance());
        StableReport {
            time: StableTime { held: self.saved_held(time.era), ..time },
            written_ms: if may_advance { written_ms } else { 0 },
            newest_ms: self.store.frontier().newest_ms(),
        }
    }

    pub(crate) fn note_report(&self, from: &MemberId, report: StableReport) {
        self.edit(|Tracked { time, reports, .. }| {
            if report.time.era > time.era {
                *time = StableTime { era: report.time.era, ..StableTime::default() };
            }
            if report.time.era == time.era {
                time.millis = time.millis.max(report.time.millis);
            }
            reports.get_mut(from).into_iter().for_each(|last| *last = report);
        });
    }

    /// Returns the era in which entries with stamps from `earliest_ms` on may be stored.
    pub(super) fn note_import(&self, earliest_ms: u64) -> u64 {
        let time = self.edit(|tracked| {
            let (goes_on, time) = (tracked.is_importing(), &mut tracked.time);
            let is_late = earliest_ms.max(1) <= time.millis.max(time.held.map_or(0, |(_, millis)| millis));
            if is_late {
                time.next_era("entries with old stamps are imported");
            }
            if is_late || goes_on {
                tracked.imported_at = Some(Instant::now());
            }
        });
        time.era
    }

    pub(super) fn note_loss(&self) {
        self.edit(|tracked| {
            tracked.time.next_era("this member's volume has lost writes");
            tracked.is_serving = false;
        });
    }

    pub(super) fn note_status(&self, version: LayoutVersion, status: &ReplicaStatus) {
        self.edit(|tracked| tracked.follow(version, status));
    }

    /// `is_kept` says which peers were the same member in the last layout.
    pub(super) fn note_layout(&self, layout: &Layout, status: &ReplicaStatus, is_kept: impl Fn(&MemberId) -> bool) {
        self.edit(|tracked| {
            tracked.time.note_layout(layout);
            let report = |id| tracked.reports.get(id).copied().filter(|_| is_kept(id)).unwrap_or_default();
            let peers = layout.members.keys().filter(|id| **id != self.id);
            tracked.reports = peers.map(|id| (id.clone(), report(id))).collect();
            tracked.follow(layout.version, status);
        });
    }

    /// Step 2, given the last finished pull from each peer. Peers learn the held time only once it is saved, so that
    /// this member still detects a late entry after a restart.
    pub(super) fn advance_held_time(&self, pulls: impl Iterator<Item = Option<FinishedPull>>, written_ms: u64) {
        self.edit(|tracked| {
            let Some(version) = tracked.version.filter(|_| tracked.may_advance()) else { return };
            let Tracked { time, reports, .. } = tracked;
            let is_valid = |pull: &FinishedPull| pull.version == version && pull.report.time.era == time.era;
            let pulled = pulls.map(|pull| pull.filter(is_valid).map_or(0, |pull| pull.report.written_ms));
            let (before, now) = (time.held_under(time.era, version), pulled.fold(written_ms, u64::min));
            let newest_ms = reports.values().map(|it| it.newest_ms).fold(self.store.frontier().newest_ms(), u64::max);
            if now > before && (before < newest_ms || now - before >= IDLE_STEP_MS) {
                time.held = Some((version, now));
            }
        });
    }

    /// Step 1.
    pub(super) fn written_ms(&self, now_ms: u64) -> u64 {
        let unsynced_ms = self.store.frontier().unsynced_since_ms();
        // A round that this member has begun will write its entry with the time of its ballot.
        let summary = self.store.summary();
        let ballots = summary.ballots.promises().filter(|(_, ballot)| ballot.node == self.id);
        ballots.map(|(_, ballot)| ballot.millis).fold(now_ms.min(unsynced_ms), u64::min).saturating_sub(CLOCK_SLACK_MS)
    }

    fn saved_held(&self, era: u64) -> Option<(LayoutVersion, u64)> {
        let saved = self.file.last_saved.lock().stable;
        saved.held.filter(|_| saved.era == era)
    }

    /// Applies `edit`, takes step 3, and tells the writer which entries count as late from now on.
    fn edit(&self, edit: impl FnOnce(&mut Tracked)) -> StableTime {
        let mut tracked = self.tracked.lock();
        let era = tracked.time.era;
        if self.store.frontier().take_late_entry() {
            tracked.time.next_era("an entry has arrived that is older than the stable time");
        }
        edit(&mut tracked);
        if let Tracked { time, reports, version: Some(version), complete, .. } = &mut *tracked {
            let saved = StableTime { held: self.saved_held(time.era), ..*time };
            let times = reports.values().map(|report| report.time).chain([saved]);
            time.millis = time.millis.max(times.map(|it| it.held_under(time.era, *version)).min().unwrap_or(0));
            let millis = time.millis.max(time.held_under(time.era, *version));
            self.store.frontier().close(Closed { millis, partitions: *complete });
        }
        if tracked.time.era != era {
            self.agenda.save_soon();
            self.view.borrow().iter().for_each(|view| view.probe_all());
        }
        tracked.time
    }
}
