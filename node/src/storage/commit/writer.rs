//! The store's single writer. It resolves a group of jobs, appends their records to the log as one frame, syncs the
//! log, and then applies the records to the state.
//!
//! A job receives its outcomes before the sync, so that its entries can be sent to other replicas while the local disk
//! syncs. On a slow disk the writer also logs the jobs that arrive during a sync, and they share the next sync.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio::sync::mpsc;

use super::{
    change::{Change, Resolution, Resolver},
    group::{Effects, Group, Resolved},
    job::{Durability, Job, Logged, Then},
    syncer::{Synced, Syncer},
};
use crate::storage::{
    Shared,
    error::{Error, Result, unless_disk_full},
    state::batch::WriteBatch,
    wal::{
        frame::{Format, FrameBuilder},
        log::Appender,
    },
};

/// Limits the size of one group. The writer also starts no new group while the pending ones total this much.
const MAX_GROUP_BYTES: usize = 4 << 20;
const MAX_GROUP_JOBS: usize = 1024;
/// Kept small because resolving a key searches every pending group.
const MAX_PENDING_GROUPS: usize = 32;
/// Starting a segment syncs the old segment, the new one and their directory.
const SYNCS_IN_A_ROLL: u32 = 3;

pub(crate) struct Writer {
    shared: Arc<Shared>,
    appender: Appender,
    resolver: Resolver,
    jobs: mpsc::Receiver<Job>,
    syncer: Syncer,
    sync_every_batch: bool,
    /// Logged and not yet committed, oldest first.
    pending: VecDeque<Group>,
}

impl Writer {
    pub fn new(
        shared: Arc<Shared>,
        appender: Appender,
        resolver: Resolver,
        jobs: mpsc::Receiver<Job>,
        syncer: Syncer,
        sync_every_batch: bool,
    ) -> Self {
        Self { shared, appender, resolver, jobs, syncer, sync_every_batch, pending: VecDeque::new() }
    }

    pub async fn run(mut self) {
        loop {
            if self.pending.is_empty() {
                let Some(first) = self.jobs.recv().await else { break };
                if let Some(group_commit) = self.syncer.group_commit() {
                    group_commit.wait(&self.shared.arrivals, || 1 + self.jobs.len());
                }
                self.log_group(first);
            } else if self.has_room()
                && let Ok(first) = self.jobs.try_recv()
            {
                self.log_group(first);
            }
            let has_quorum_writes = self.pending.iter().any(|group| group.durability == Durability::Synced);
            match self.sync(has_quorum_writes).await {
                Ok(()) => self.commit_durable_groups(has_quorum_writes),
                Err(error) => {
                    self.shared.fail(&error);
                    self.pending.drain(..).flat_map(|group| group.waiting).for_each(|job| job(Err(error.clone())));
                }
            }
        }
        self.shared.writer_ended.cancel();
    }

    fn has_room(&self) -> bool {
        self.pending.len() < MAX_PENDING_GROUPS
            && self.pending.iter().map(|group| group.bytes).sum::<usize>() < MAX_GROUP_BYTES
            && self.pending.back().is_none_or(|last| last.then == Then::Continue)
    }

    /// Logs `first` and the jobs queued behind it as one group, so the busier the node, the more writes share a sync.
    fn log_group(&mut self, first: Job) {
        let (mut changes, mut jobs, mut bytes) = (Vec::new(), Vec::new(), 0);
        let (mut durability, mut then) = (Durability::Policy, Then::Continue);
        let mut next = Some(first);
        while let Some(job) = next.take() {
            if let Err(error) = self.shared.check_open() {
                (job.on_logged)(Err(error));
            } else {
                bytes += job.changes.iter().map(Change::size).sum::<usize>();
                (durability, then) = (durability.max(job.durability), then.max(job.then));
                jobs.push((job.changes.len(), job.on_logged));
                changes.extend(job.changes);
            }
            if bytes < MAX_GROUP_BYTES && jobs.len() < MAX_GROUP_JOBS {
                next = self.jobs.try_recv().ok();
            }
        }
        if jobs.is_empty() {
            return;
        }
        let resolved = self.resolve(changes, self.shared.ceiling_limit.load(SeqCst));
        let appended = resolved.and_then(|Resolved { outcomes, frame, bounds, effects }| {
            // A promise is answered at once if it is below the committed ceiling, so that must be on disk.
            durability = if frame.format == Format::Ceilings { Durability::Synced } else { durability };
            Ok((self.append(frame)?, outcomes, bounds, effects))
        });
        match appended {
            Ok((frame, outcomes, bounds, effects)) => {
                let (mut outcomes, mut first) = (outcomes.into_iter(), 0);
                let waiting = jobs.into_iter().filter_map(|(count, logged)| {
                    let (outcomes, bounds) = (outcomes.by_ref().take(count).collect(), &bounds[first..]);
                    first += count;
                    logged(Ok(Logged { outcomes, frame: &frame, bounds }))
                });
                self.pending.push_back(Group { effects, waiting: waiting.collect(), bytes, durability, then });
            }
            Err(error) => {
                self.note_failure(&error);
                jobs.into_iter().for_each(|(_, logged)| drop(logged(Err(error.clone()))));
            }
        }
    }

    fn resolve(&mut self, changes: Vec<Change>, ceiling_limit: u64) -> Result<Resolved> {
        let Self { shared, appender, resolver, pending, .. } = self;
        let earlier = pending.iter().rev().map(|group| &group.effects.changes).collect();
        let batch = WriteBatch::new(&shared.state, earlier, changes.len());
        let resolved = Effects::resolve(shared, resolver, batch, appender.head, changes, ceiling_limit)?;
        let conflicts = resolved.outcomes.iter().filter(|outcome| matches!(outcome, Resolution::Superseded { .. }));
        shared.metrics.conflicts.inc_by(conflicts.count() as u64);
        Ok(resolved)
    }

    /// After a success, the records commit unless an error stops the whole store.
    fn append(&mut self, frame: FrameBuilder) -> Result<Vec<u8>> {
        let Self { shared, appender, pending, .. } = self;
        if frame.count() == 0 {
            return Ok(Vec::new());
        }
        // Starting a segment also has to wait for any sync in progress.
        let syncs = if appender.must_roll(&frame) { SYNCS_IN_A_ROLL + u32::from(!pending.is_empty()) } else { 1 };
        let written = shared.state.watchdog.log.run(syncs, || appender.append(frame))?;
        shared.note_logged(appender.head);
        Ok(written)
    }

    fn is_durable(&self, group: &Group) -> bool {
        let must_sync =
            self.sync_every_batch || group.durability == Durability::Synced || self.shared.lacks_snapshot.load(SeqCst);
        group.effects.head <= self.appender.synced || !must_sync
    }

    /// Syncs the log if a pending group requires it, and logs the jobs that arrive meanwhile.
    async fn sync(&mut self, has_quorum_writes: bool) -> Result<()> {
        let is_needed = !self.pending.iter().all(|group| self.is_durable(group));
        let sync = is_needed.then(|| self.appender.prepare_sync());
        let mut synced = self.syncer.start(sync, self.shared.state.watchdog.log_sync.clone(), has_quorum_writes);
        let synced = loop {
            let has_room = self.has_room();
            tokio::select! {
                biased;
                synced = &mut synced => break synced?,
                Some(first) = self.jobs.recv(), if has_room => {
                    tracing::debug!(event = "logged_during_a_sync", "took writes while the log was being synced");
                    self.log_group(first);
                }
            }
        };
        if let Some(Synced { seq, took }) = synced {
            // Starting a new segment during this sync may already have synced later records.
            self.appender.synced = self.appender.synced.max(seq);
            self.shared.metrics.log_sync_duration.observe(took.as_secs_f64());
            self.syncer.group_commit().into_iter().for_each(|it| it.note_sync(took));
        }
        Ok(())
    }

    fn commit_durable_groups(&mut self, has_quorum_writes: bool) {
        let count = self.pending.iter().take_while(|group| self.is_durable(group)).count();
        let jobs = self.pending.iter().map(|group| group.waiting.len()).sum::<usize>() + self.jobs.len();
        self.syncer.group_commit().into_iter().for_each(|it| it.note_commit(jobs, has_quorum_writes));
        for _ in 0..count {
            let Some(Group { effects, waiting, then, .. }) = self.pending.pop_front() else { break };
            let is_on_disk = effects.head <= self.appender.synced;
            effects.apply(&self.shared, self.appender.synced);
            if is_on_disk {
                self.shared.frontier.note_synced(self.pending.iter().map(|group| group.effects.since_ms).min());
            }
            let result = self.finish(then).inspect_err(|error| self.shared.fail(error));
            waiting.into_iter().for_each(|committed| committed(result.clone()));
        }
        // A group whose append failed also lowered the frontier's bound, and no commit resets that.
        if self.pending.is_empty() && self.appender.synced == self.appender.head {
            self.shared.frontier.note_synced(None);
        }
        // A full disk makes the store reject writes, but running out of file descriptors does not. Continuing without
        // flushes would then exhaust memory, so stop the store.
        if !self.shared.is_closed()
            && let Err(error) = unless_disk_full(self.shared.state.make_room(self.shared.disk.as_ref()))
        {
            self.shared.fail(&error);
        }
    }

    fn note_failure(&self, error: &Error) {
        if !error.is_passing() {
            self.shared.fail(error);
        }
    }

    /// Performs the group's `Then` action. The group is already committed, so a transient error here, such as a full
    /// disk, must not be reported as a failed write.
    fn finish(&mut self, then: Then) -> Result<()> {
        let finished = match then {
            Then::Continue | Then::Pause => Ok(()),
            Then::StartSegment => self.shared.state.watchdog.log.run(SYNCS_IN_A_ROLL, || self.appender.roll()),
            Then::Close => {
                self.shared.close();
                self.jobs.close();
                // With a limit of zero the own ceiling is dropped, so that the next run inherits none.
                let saved = self.resolve(Vec::new(), 0).and_then(|it| self.append(it.frame)).map(drop);
                let state = &self.shared.state;
                let sealed = unless_disk_full(saved).and_then(|()| state.watchdog.log.run(2, || self.appender.seal()));
                sealed.and_then(|()| state.flush_for_writer(self.shared.disk.as_ref()))
            }
        };
        finished.or_else(|error| if error.is_passing() { Ok(()) } else { Err(error) })
    }
}
