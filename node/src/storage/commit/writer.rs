//! The one writer: resolves a group of jobs, appends them as one frame, syncs once, and then applies them.
//!
//! A job hears of its outcomes before the sync, so that its entries can travel to other replicas meanwhile.

use std::{sync::Arc, time::Instant};

use futures::future::BoxFuture;
use tokio::sync::mpsc;
use understudy_cluster::Partition;

use super::{
    change::{Change, Outcome, Resolver},
    group_commit::GroupCommit,
    job::{Durability, Job, OnCommitted, Then},
};
use crate::storage::{
    Shared,
    error::{Error, Result, unless_disk_full},
    feed::Update,
    state::batch::Batch,
    wal::{
        frame::FrameBuilder,
        log::Appender,
        record::{Position, RawRecord, Record},
    },
};

const MAX_GROUP_BYTES: usize = 4 << 20;
/// About what a record takes beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 64;
const MAX_GROUP_JOBS: usize = 1024;
/// Starting a segment syncs the old one, the new one and their folder.
const SYNCS_IN_A_ROLL: u32 = 3;

pub(crate) struct Writer {
    pub shared: Arc<Shared>,
    pub appender: Appender,
    pub resolver: Resolver,
    pub jobs: mpsc::Receiver<Job>,
    pub sync_every_batch: bool,
    pub group_commit: GroupCommit,
}

/// Jobs that are in the log, and wait for its sync.
struct Group<'a> {
    effects: Effects<'a>,
    waiting: Vec<OnCommitted>,
    durability: Durability,
    then: Then,
}

/// What a group's records change, none of which shows before the sync.
struct Effects<'a> {
    batch: Batch<'a>,
    stored: Vec<(Partition, u64, Option<Position>)>,
    updates: Vec<Update>,
    has_records: bool,
}

impl Writer {
    pub fn run_on_this_thread(mut self) {
        let shared = self.shared.clone();
        while let Some(first) = self.jobs.blocking_recv() {
            self.group_commit.wait(&shared.arrivals, || 1 + self.jobs.len());
            if let Some(group) = self.log_group(&shared, first) {
                self.commit_group(group);
            }
        }
        shared.writer_ended.cancel();
    }

    /// Other tasks can run during `sync_ready`, as other threads do during a sync.
    pub async fn run_as_task(mut self, sync_ready: impl Fn() -> BoxFuture<'static, ()>) {
        let shared = self.shared.clone();
        while let Some(first) = self.jobs.recv().await {
            let Some(group) = self.log_group(&shared, first) else { continue };
            let step = shared.state.watchdog.log.begin(1);
            sync_ready().await;
            drop(step);
            self.commit_group(group);
        }
        shared.writer_ended.cancel();
    }

    /// Takes whatever queued up during the last sync, so the busier the node, the more writes share one.
    fn log_group<'a>(&mut self, shared: &'a Shared, first: Job) -> Option<Group<'a>> {
        let (mut changes, mut jobs, mut bytes) = (Vec::new(), Vec::new(), 0);
        let (mut durability, mut then) = (Durability::Policy, Then::Continue);
        let mut next = Some(first);
        while let Some(job) = next.take() {
            let job_bytes = job.changes.iter().map(Change::size).sum::<usize>();
            if let Err(error) = shared.admit(job_bytes, job.changes.iter().any(Change::adds_a_value)) {
                (job.on_logged)(Err(error));
            } else {
                bytes += job_bytes;
                (durability, then) = (durability.max(job.durability), then.max(job.then));
                jobs.push((job.changes.len(), job.on_logged));
                changes.extend(job.changes);
            }
            if bytes < MAX_GROUP_BYTES && jobs.len() < MAX_GROUP_JOBS {
                next = self.jobs.try_recv().ok();
            }
        }
        match self.append(shared, changes) {
            Ok((outcomes, effects)) => {
                let mut outcomes = outcomes.into_iter();
                let jobs = jobs.into_iter();
                let waiting = jobs.filter_map(|(count, logged)| logged(Ok(outcomes.by_ref().take(count).collect())));
                Some(Group { effects, waiting: waiting.collect(), durability, then })
            }
            Err(error) => {
                self.note_failure(&error);
                jobs.into_iter().for_each(|(_, logged)| drop(logged(Err(error.clone()))));
                None
            }
        }
    }

    fn commit_group(&mut self, Group { effects, waiting, durability, then }: Group) {
        let result = self.sync_and_apply(effects, durability).and_then(|()| self.finish(then));
        match &result {
            Ok(()) => self.group_commit.note_group(waiting.len() + self.jobs.len(), durability == Durability::Synced),
            Err(error) => self.note_failure(error),
        }
        waiting.into_iter().for_each(|committed| committed(result.clone()));
        // Unlike a full disk, a lack of files refuses no write, so going on without a flush would exhaust memory.
        if result.is_ok()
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

    /// Once this has succeeded, only an error that stops the store can take the records back.
    fn append<'a>(&mut self, shared: &'a Shared, changes: Vec<Change>) -> Result<(Vec<Outcome>, Effects<'a>)> {
        let now_ms = shared.clock.now_ms();
        let Shared { feed, frontier, .. } = shared;
        let (closed, mut updates) = (frontier.begin_group(now_ms), Vec::new());
        let mut batch = shared.state.batch(changes.len());
        shared.state.prefetch(changes.iter().filter_map(Change::key));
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
            shared.state.watchdog.log.run(syncs, || self.appender.append(frame))?;
        }
        shared.note_logged(self.appender.head);
        let conflicts = outcomes.iter().filter(|outcome| matches!(outcome, Outcome::Superseded { .. }));
        shared.metrics.conflicts.inc_by(conflicts.count() as u64);
        Ok((outcomes, Effects { batch, stored, updates, has_records }))
    }

    fn sync_and_apply(&mut self, effects: Effects, durability: Durability) -> Result<()> {
        let Effects { batch, stored, updates, has_records } = effects;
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
        self.shared.feed.publish(updates);
        Ok(())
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
