//! The cluster's **stable time**: every write that is stamped up to it is on every replica of its key.
//!
//! A watcher that has followed any replica to that point can therefore resume at any other, with the entries that are
//! stamped later. The time is worked out in three steps, whose results travel in probes:
//!
//! 1. Each member says up to which time its own writes are on its disk.
//! 2. A member that has since pulled from all its peers *holds* all writes up to the least of those times.
//! 3. The least time that all members hold, under one layout, is stable. So it stands still while a member is away.
//!
//! Safety does not rest on step 1, which an imported entry, a clock that is set back, or a write that only a peer kept
//! can belie. A member that stores an entry from before the time that it held begins a new **era**, in which the
//! stable time starts again from zero and every watcher starts over. So does one that finds writes to be lost, since a
//! watcher may have seen them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use understudy_cluster::{Layout, LayoutVersion, MemberId};

use super::{MemberState, Phase, progress::Progress};
use crate::storage::{self, frontier::Closed};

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
    /// Step 2, with the layout under which it was worked out.
    pub held: Option<(LayoutVersion, u64)>,
}

/// What a member says in its probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StableReport {
    pub time: StableTime,
    /// Step 1.
    pub written_ms: u64,
    /// The latest stamp that it has stored. Once that is stable there is no hurry.
    pub newest_ms: u64,
}

impl StableTime {
    pub(super) fn next_era(&mut self, cause: &str) {
        *self = Self { era: self.era.saturating_add(1), ..Self::default() };
        tracing::info!(event = "new_era", era = self.era, cause, "watchers must start over");
    }

    /// Every member derives the same era from a loss, so one that hears of it late begins none of its own.
    pub(super) fn note_layout(&mut self, layout: &Layout) {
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

impl Progress {
    fn is_importing(&self) -> bool {
        self.imported_at.is_some_and(|at| at.elapsed() < QUIET_AFTER_IMPORT)
    }
}

impl MemberState {
    /// Its era accounts for every entry that could be read before the call.
    pub fn stable_time(&self) -> StableTime {
        self.edit_stable_time(|_| {})
    }

    /// To be called before entries that have their stamps already are stored. If they are late, the new era is saved
    /// first, so that no crash can keep them and lose it.
    pub async fn prepare_import(&self, earliest_ms: u64) -> storage::Result<()> {
        let time = self.edit_stable_time(|progress| {
            let (goes_on, time) = (progress.is_importing(), &mut progress.persistent.stable);
            let is_late = earliest_ms.max(1) <= time.millis.max(time.held.map_or(0, |(_, millis)| millis));
            if is_late {
                time.next_era("entries with old stamps are imported");
            }
            if is_late || goes_on {
                progress.imported_at = Some(Instant::now());
            }
        });
        let is_saved = self.last_saved.lock().stable.era >= time.era;
        if is_saved { Ok(()) } else { self.save().await }
    }

    /// The log's position that goes with it must be read afterwards.
    pub(crate) fn stable_report(&self, now_ms: u64) -> StableReport {
        let (written_ms, time) = (self.written_ms(now_ms), self.stable_time());
        let time = StableTime { held: self.saved_held(time.era), ..time };
        StableReport { time, written_ms, newest_ms: self.store.frontier().newest_ms() }
    }

    pub(crate) fn note_stable_report(&self, from: &MemberId, report: StableReport) {
        self.edit_stable_time(|progress| {
            let own = &mut progress.persistent.stable;
            if report.time.era > own.era {
                *own = StableTime { era: report.time.era, ..StableTime::default() };
            }
            if report.time.era == own.era {
                own.millis = own.millis.max(report.time.millis);
            }
            progress.peers.get_mut(from).into_iter().for_each(|peer| peer.stable_report = report);
        });
    }

    /// Step 2. Peers hear of it once it is saved, so that a restart does not make this node miss a late entry.
    pub(super) fn advance_held_time(&self, now_ms: u64) {
        let Some(view) = self.view().filter(|it| it.layout.is_settled()) else { return };
        let written_ms = self.written_ms(now_ms);
        self.edit_stable_time(|progress| {
            let (time, version, peers) = (&mut progress.persistent.stable, view.version(), progress.peers.values());
            let pulled = peers.clone().map(|peer| {
                let pull = peer.finished_pull.filter(|it| it.version == version && it.report.time.era == time.era);
                pull.map_or(0, |pull| pull.report.written_ms)
            });
            let (before, now) = (time.held_under(time.era, version), pulled.fold(written_ms, u64::min));
            let newest_ms =
                peers.map(|it| it.stable_report.newest_ms).fold(self.store.frontier().newest_ms(), u64::max);
            let is_due = before < newest_ms || now.saturating_sub(before) >= IDLE_STEP_MS;
            if progress.phase == Phase::Serving && now > before && is_due {
                time.held = Some((version, now));
            }
        });
    }

    fn written_ms(&self, now_ms: u64) -> u64 {
        let progress = self.progress.lock();
        if progress.phase != Phase::Serving || progress.is_importing() {
            return 0;
        }
        drop(progress);
        let unsynced_ms = self.store.frontier().unsynced_since_ms();
        // A round's entry has the time of its ballot.
        let summary = self.store.summary();
        let ballots = summary.ballots.promises().filter(|(_, ballot)| ballot.node == self.id);
        ballots.map(|(_, ballot)| ballot.millis).fold(now_ms.min(unsynced_ms), u64::min).saturating_sub(CLOCK_SLACK_MS)
    }

    fn saved_held(&self, era: u64) -> Option<(LayoutVersion, u64)> {
        let saved = self.last_saved.lock().stable;
        saved.held.filter(|_| saved.era == era)
    }

    fn edit_stable_time(&self, edit: impl FnOnce(&mut Progress)) -> StableTime {
        let mut progress = self.progress.lock();
        let era = progress.persistent.stable.era;
        if self.store.frontier().take_late_entry() {
            progress.persistent.stable.next_era("an entry has arrived that is older than the stable time");
        }
        edit(&mut progress);
        self.settle_stable_time(&mut progress);
        if progress.persistent.stable.era != era {
            self.save_soon();
            self.probe_all();
        }
        progress.persistent.stable
    }

    /// Takes step 3, and tells the writer which entries are late from now on.
    pub(super) fn settle_stable_time(&self, progress: &mut Progress) {
        let Progress { persistent, peers, .. } = progress;
        let Some(version) = persistent.layout.as_ref().map(|layout| layout.version) else { return };
        let time = &mut persistent.stable;
        let saved = StableTime { held: self.saved_held(time.era), ..*time };
        let reports = peers.values().map(|peer| peer.stable_report.time).chain([saved]);
        time.millis = time.millis.max(reports.map(|it| it.held_under(time.era, version)).min().unwrap_or(0));
        let millis = time.millis.max(time.held_under(time.era, version));
        self.store.frontier().close(Closed { millis, partitions: persistent.complete });
    }
}
