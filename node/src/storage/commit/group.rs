//! A group is the jobs that share one frame of the log. This module resolves their changes into records before the
//! sync, and applies the records after it.

use understudy_cluster::Partition;

use super::{
    change::{Change, Resolution, Resolver},
    job::{Durability, OnCommitted, Then},
    promise::{dropped_ceiling, renewed_ceiling},
};
use crate::storage::{
    Shared,
    error::Result,
    feed::Update,
    state::{
        PREFETCHED_KEYS,
        batch::{StagedChanges, WriteBatch},
    },
    wal::{
        frame::FrameBuilder,
        record::{Position, Record},
    },
};

/// The space reserved for a record besides its key and value. Generous, so that the frame is seldom reallocated.
const RECORD_ROOM_BYTES: usize = 64;

/// Jobs that have been appended to the log and are waiting for a sync.
pub(super) struct Group {
    pub effects: Effects,
    pub waiting: Vec<OnCommitted>,
    pub bytes: usize,
    pub durability: Durability,
    pub then: Then,
}

/// What a group's records change. Readers see none of it until `apply`.
pub(super) struct Effects {
    pub changes: StagedChanges,
    stored: Vec<(Partition, u64, Option<Position>)>,
    updates: Vec<Update>,
    has_records: bool,
    /// The log's last record once this group is appended.
    pub head: u64,
    /// A lower bound on the stamps that this node issued in this group.
    pub since_ms: u64,
}

/// What became of a group's changes, before its frame is appended.
pub(super) struct Resolved {
    pub outcomes: Vec<Resolution>,
    pub frame: FrameBuilder,
    /// Where in the frame each change's record begins, and then where the last one ends.
    pub bounds: Vec<usize>,
    pub effects: Effects,
}

impl Effects {
    /// Resolves `changes` into a frame of records, numbered from `head + 1`.
    pub fn resolve(
        shared: &Shared,
        resolver: &mut Resolver,
        mut batch: WriteBatch,
        head: u64,
        changes: Vec<Change>,
        ceiling_limit: u64,
    ) -> Result<Resolved> {
        let now_ms = resolver.read_clock(shared.clock.as_ref());
        let Shared { feed, frontier, .. } = shared;
        let ballot_ms = |it: &Change| if let Change::Accept { entry } = it { Some(entry.stamp.millis) } else { None };
        let since_ms = changes.iter().filter_map(ballot_ms).fold(now_ms, u64::min);
        let (closed, mut updates) = (frontier.begin_group(since_ms), Vec::new());
        let mut frame =
            FrameBuilder::with_capacity(changes.iter().map(|change| change.size() + RECORD_ROOM_BYTES).sum());
        let (mut outcomes, mut bounds) = (Vec::with_capacity(changes.len()), Vec::with_capacity(changes.len() + 1));
        let mut stored = Vec::with_capacity(changes.len());
        let mut changes = changes.into_iter();
        loop {
            if outcomes.len() % PREFETCHED_KEYS == 0 {
                shared.state.prefetch(changes.as_slice().iter().take(PREFETCHED_KEYS).filter_map(Change::key));
            }
            bounds.push(frame.bytes());
            let Some(change) = changes.next() else { break };
            let seq = head + frame.count() + 1;
            let (outcome, record) = resolver.resolve(change, &mut batch, seq, now_ms, ceiling_limit)?;
            if let Some(record) = record {
                if let Record::Store { entry, origin } = &record {
                    let partition = entry.partition();
                    stored.push((partition, seq, *origin));
                    frontier.note(entry, partition, &closed, &mut batch)?;
                    if feed.wants(&entry.key) {
                        updates.push(feed.describe(entry, seq, &mut batch, now_ms)?);
                    }
                }
                frame.push(&record);
                batch.apply(record)?;
            }
            outcomes.push(outcome);
        }
        let renewed = renewed_ceiling(batch.ceilings(), ceiling_limit).filter(|_| frame.count() > 0);
        for record in dropped_ceiling(&mut batch, ceiling_limit)?.into_iter().chain(renewed) {
            frame.push(&record);
            batch.apply(record)?;
        }
        let (changes, has_records, head) = (batch.into_changes(), frame.count() > 0, head + frame.count());
        let effects = Self { changes, stored, updates, has_records, head, since_ms };
        Ok(Resolved { outcomes, frame, bounds, effects })
    }

    /// `synced` is the last record that is on disk.
    pub fn apply(self, shared: &Shared, synced: u64) {
        // Update `last_stored` first, so that a reader who sees a new entry never finds its partition unchanged.
        shared.note_stored(&self.stored);
        if self.has_records {
            shared.state.commit(&self.changes, self.head);
        }
        shared.note_position(self.head, synced.min(self.head));
        shared.feed.publish(self.updates);
    }
}
