//! The one writer: resolves a group of jobs, appends them as one frame, syncs once, and then applies them.

use std::{sync::Arc, time::Instant};

use futures::future::BoxFuture;
use tokio::sync::mpsc;

use super::{
    change::{Change, Outcome, Resolver},
    group_commit::GroupCommit,
};
use crate::storage::{
    Shared,
    error::{Result, unless_disk_full},
    wal::{
        frame::FrameBuilder,
        log::Appender,
        record::{RawRecord, Record},
    },
};

const MAX_GROUP_BYTES: usize = 4 << 20;
/// About what a record takes beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 64;
const MAX_GROUP_JOBS: usize = 1024;
/// Starting a segment syncs the old one, the new one and their folder.
const SYNCS_IN_A_ROLL: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// On disk if the sync policy is every batch, and otherwise by the next interval.
    Policy,
    /// On disk, with everything before it.
    Synced,
}

/// Called on the writer, in log order, so it must not block.
pub type Done = Box<dyn FnOnce(Result<Vec<Outcome>>) + Send>;

pub(crate) struct Job {
    pub changes: Vec<Change>,
    pub durability: Durability,
    pub then: Then,
    pub done: Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Then {
    Continue,
    StartSegment,
    Close,
}

pub(crate) struct Writer {
    pub shared: Arc<Shared>,
    pub appender: Appender,
    pub resolver: Resolver,
    pub jobs: mpsc::Receiver<Job>,
    pub sync_every_batch: bool,
    pub group_commit: GroupCommit,
}

impl Writer {
    pub fn run_on_this_thread(mut self) {
        while let Some(first) = self.jobs.blocking_recv() {
            self.group_commit.wait(&self.shared.arrivals, || 1 + self.jobs.len());
            self.run_group(first);
        }
        self.shared.writer_ended.cancel();
    }

    pub async fn run_as_task(mut self, disk_ready: fn() -> BoxFuture<'static, ()>) {
        while let Some(first) = self.jobs.recv().await {
            let step = self.shared.state.watchdog.log.begin(1);
            disk_ready().await;
            drop(step);
            self.run_group(first);
        }
        self.shared.writer_ended.cancel();
    }

    /// Takes whatever queued up during the last sync, so the busier the node, the more writes share one.
    fn run_group(&mut self, first: Job) {
        let (mut changes, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        let (mut durability, mut then) = (Durability::Policy, Then::Continue);
        let mut next = Some(first);
        while let Some(job) = next.take() {
            let job_bytes = job.changes.iter().map(Change::size).sum::<usize>();
            if let Err(error) = self.shared.admit(job_bytes, job.changes.iter().any(Change::adds_a_value)) {
                (job.done)(Err(error));
            } else {
                bytes += job_bytes;
                (durability, then) = (durability.max(job.durability), then.max(job.then));
                waiting.push((job.changes.len(), job.done));
                changes.extend(job.changes);
            }
            if bytes < MAX_GROUP_BYTES && waiting.len() < MAX_GROUP_JOBS {
                next = self.jobs.try_recv().ok();
            }
        }
        match self.commit(changes, durability).and_then(|outcomes| self.finish(then).map(|()| outcomes)) {
            Ok(outcomes) => {
                self.group_commit.note_group(waiting.len() + self.jobs.len(), durability == Durability::Synced);
                let mut outcomes = outcomes.into_iter();
                waiting.into_iter().for_each(|(count, done)| done(Ok(outcomes.by_ref().take(count).collect())));
                // Unlike a full disk, a lack of files refuses no write, so going on without a flush would exhaust memory.
                if let Err(error) = unless_disk_full(self.shared.state.make_room(self.shared.disk.as_ref())) {
                    self.shared.fail(&error);
                }
            }
            Err(error) => {
                if !error.is_passing() {
                    self.shared.fail(&error);
                }
                waiting.into_iter().for_each(|(_, done)| done(Err(error.clone())));
            }
        }
    }

    fn commit(&mut self, changes: Vec<Change>, durability: Durability) -> Result<Vec<Outcome>> {
        let now_ms = self.shared.clock.now_ms();
        let Shared { feed, frontier, .. } = &*self.shared;
        let (closed, mut updates) = (frontier.begin_group(now_ms), Vec::new());
        let mut batch = self.shared.state.batch(changes.len());
        self.shared.state.prefetch(changes.iter().filter_map(Change::key));
        let mut frame =
            FrameBuilder::with_capacity(changes.iter().map(|change| change.size() + RECORD_OVERHEAD_BYTES).sum());
        let mut outcomes = Vec::with_capacity(changes.len());
        let mut stored = Vec::with_capacity(changes.len());
        for change in changes {
            let seq = self.appender.head + frame.count() + 1;
            let (outcome, record) = self.resolver.resolve(change, &mut batch, seq, now_ms)?;
            if let Some(record) = record {
                if let Record::Store { entry, origin } = &record {
                    let partition = entry.partition();
                    stored.push((partition, seq, *origin));
                    frontier.note(entry, partition, &closed, &mut batch)?;
                    if feed.wants(&entry.key) {
                        updates.push(feed.describe(entry, seq, &mut batch, now_ms)?);
                    }
                }
                // A ballot is drawn before it reaches the writer, and its entry will have that earlier time.
                if let Record::Promise { ballot, .. } = &record {
                    frontier.note_unsynced(ballot.millis);
                }
                frame.push(&RawRecord::from(&record));
                batch.apply(record)?;
            }
            outcomes.push(outcome);
        }

        let has_records = frame.count() > 0;
        if has_records {
            let syncs = if self.appender.must_roll_for(&frame) { SYNCS_IN_A_ROLL } else { 1 };
            self.shared.state.watchdog.log.run(syncs, || self.appender.append(frame))?;
        }
        if self.appender.synced < self.appender.head && (self.sync_every_batch || durability == Durability::Synced) {
            let began = Instant::now();
            self.shared.state.watchdog.log.run(1, || self.appender.sync())?;
            self.shared.metrics.log_sync_duration.observe(began.elapsed().as_secs_f64());
            self.group_commit.note_sync(began.elapsed());
        }
        // Noted before the entries can be read, so that nobody sees one and takes its partition for unchanged.
        self.shared.note_stored(&stored);
        if has_records {
            batch.commit(self.appender.head);
        }
        self.shared.note_position(self.appender.head, self.appender.synced);
        feed.publish(updates);
        let conflicts = outcomes.iter().filter(|outcome| matches!(outcome, Outcome::Superseded { .. }));
        self.shared.metrics.conflicts.inc_by(conflicts.count() as u64);
        Ok(outcomes)
    }

    /// The group is stored by now, so a lack of room or of files here must not be reported as its failure.
    fn finish(&mut self, then: Then) -> Result<()> {
        let finished = match then {
            Then::Continue => Ok(()),
            Then::StartSegment => self.shared.state.watchdog.log.run(SYNCS_IN_A_ROLL, || self.appender.roll()),
            Then::Close => {
                self.shared.close();
                self.jobs.close();
                let state = &self.shared.state;
                let sealed = state.watchdog.log.run(2, || self.appender.seal());
                sealed.and_then(|()| state.flush_for_writer(self.shared.disk.as_ref()))
            }
        };
        finished.or_else(|error| if error.is_passing() { Ok(()) } else { Err(error) })
    }
}
