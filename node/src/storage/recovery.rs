//! Recovers the store at startup.
//!
//! Usually the table is intact: recovery verifies the log, truncates a torn write at its end, and replays the records
//! that the table lacks. If the table is damaged or does not line up with the log, recovery deletes the table and
//! rebuilds it from the snapshot and the log. Damage to the log is an error, and so is damage to a snapshot that a
//! rebuild needs.

use std::sync::Arc;

use super::{
    Settings,
    disk::{Disk, TEMPORARY_SUFFIX, document::Document, numbered_files, numbered_name},
    error::{During, Error, Result, unless_disk_full, unreadable, unwritable},
    room::spare,
    snapshot::{Manifest, part},
    state::State,
    wal::{
        frame::FileHeader,
        log::{Appender, Log},
        record::Record,
        segment,
    },
};

/// A node that finds its state damaged while running creates this file, so that the next start rebuilds the state.
pub(super) const REBUILD_MARKER: &str = "rebuild-state";
const REPLAY_BATCH_BYTES: u64 = 1 << 20;

pub(super) struct Recovered {
    pub appender: Appender,
    pub state: State,
    pub manifest: Manifest,
}

pub(super) fn recover(disk: &Arc<dyn Disk>, settings: &Settings) -> Result<Recovered> {
    let names = disk.list().during("list", &disk.describe(""))?;
    for name in names.iter().filter(|name| name.ends_with(TEMPORARY_SUFFIX)) {
        disk.remove(name).during("remove", &disk.describe(name))?;
    }
    // A damaged manifest is fatal only if recovery needs the snapshot, so keep the error for later.
    let (manifest, manifest_damage) = match Manifest::load(disk.as_ref()) {
        Err(error @ Error::Damaged { .. }) => (Manifest::default(), Some(error)),
        loaded => (loaded?, None),
    };
    let snapshot_seq = manifest.newest_seq();
    if numbered_files(disk.as_ref(), segment::PREFIX)?.is_empty() {
        manifest_damage.clone().map_or(Ok(()), Err)?;
        if manifest.oldest_seq() < snapshot_seq {
            let problem = "the log is missing, without which the snapshot's parts are not of one time".into();
            return Err(Error::Damaged { file: disk.describe(Manifest::FILE), offset: 0, problem });
        }
    }
    let appender = Log::open(disk.clone(), snapshot_seq, settings.segment_bytes())?;
    let first_seq = appender.log().first_seq();
    let log_damaged = |problem| Error::Damaged {
        file: disk.describe(&numbered_name(segment::PREFIX, first_seq)),
        offset: 0,
        problem,
    };
    if appender.head < snapshot_seq {
        return Err(log_damaged(format!(
            "the log ends at record {}, before the snapshot at {snapshot_seq}",
            appender.head
        )));
    }

    let marked = names.iter().any(|name| name == REBUILD_MARKER);
    let kept = if marked {
        Err(Error::StateDamaged(format!("found while running, as the file `{REBUILD_MARKER}` records")))
    } else {
        reopen(disk.as_ref(), &appender, settings)
    };
    let state = match kept {
        Ok(state) => state,
        Err(Error::StateDamaged(reason)) => {
            if first_seq > manifest.oldest_seq() + 1 {
                let problem =
                    format!("no snapshot holds the records before {first_seq}, and the state is unusable: {reason}");
                return Err(manifest_damage.unwrap_or_else(|| log_damaged(problem)));
            }
            if appender.head > 0 {
                tracing::warn!(event = "state_rebuilt", reason, "rebuilding the state from the snapshot and the log");
            }
            rebuild(disk.as_ref(), &manifest, &appender, settings)?
        }
        Err(error) => return Err(error),
    };
    inherit_own_ceiling(&state, appender.head)?;
    // With no byte left and no spare space either, only the snapshot can make room for what a start must save.
    let manifest = if spare::is_needed_and_spent(disk.as_ref()) && state.is_continued_by(appender.log()) {
        tracing::warn!(event = "snapshot_dropped", "the volume has no room to start with a snapshot");
        Manifest::discard(disk.as_ref()).map(|()| Manifest::default())?
    } else {
        manifest
    };
    if marked {
        disk.remove(REBUILD_MARKER).during("remove", &disk.describe(REBUILD_MARKER))?;
    }
    Ok(Recovered { appender, state, manifest })
}

/// A clean stop leaves no own ceiling. Any that is found stands in for the promises that the last run kept in memory.
fn inherit_own_ceiling(state: &State, head: u64) -> Result<()> {
    let mut batch = state.batch(0);
    if batch.ceilings().own > 0 {
        tracing::info!(
            event = "ceiling_inherited",
            ceiling = batch.ceilings().own,
            "the last run did not save its promises"
        );
        batch.apply(Record::Ceilings(batch.ceilings().after_restart()))?;
        batch.commit(head);
    }
    Ok(())
}

fn reopen(disk: &dyn Disk, appender: &Appender, settings: &Settings) -> Result<State> {
    let state = State::open(disk.open_table().map_err(unreadable)?, settings.cache_bytes, settings.layer_bytes())?;
    let (applied, is_empty) = {
        let summary = state.summary();
        (summary.applied, summary.occupied().is_empty())
    };
    // An interrupted rebuild leaves a table that has entries while `applied` is still 0.
    if applied > appender.head || applied + 1 < appender.log().first_seq() || (applied == 0 && !is_empty) {
        return Err(Error::StateDamaged(format!("it is at record {applied}, which the log does not continue")));
    }
    replay(disk, &state, appender)?;
    Ok(state)
}

fn rebuild(disk: &dyn Disk, manifest: &Manifest, appender: &Appender, settings: &Settings) -> Result<State> {
    disk.destroy_table().map_err(unwritable)?;
    let state = State::open(disk.open_table().map_err(unwritable)?, settings.cache_bytes, settings.layer_bytes())?;
    for part in &manifest.parts {
        let (name, header) = (part.name(), FileHeader::read(disk, &part.name())?);
        if header.base != part.seq {
            let file = disk.describe(&name);
            return Err(Error::Damaged { file, offset: 0, problem: "its header does not match its name".into() });
        }
        part::read(disk, &name, &header, |records| {
            let mut batch = state.batch(records.len());
            records.into_iter().try_for_each(|record| batch.apply(record))?;
            batch.commit(0);
            state.make_room(disk)
        })?;
    }
    if manifest.oldest_seq() < manifest.newest_seq() {
        tracing::debug!(event = "replayed_over_newer_parts", "the snapshot's parts are of different times");
    }
    if !manifest.parts.is_empty() {
        state.batch(0).commit(manifest.oldest_seq());
    }
    replay(disk, &state, appender)?;
    unless_disk_full(state.flush(disk))?;
    Ok(state)
}

fn replay(disk: &dyn Disk, state: &State, appender: &Appender) -> Result<()> {
    let mut applied = state.summary().applied;
    while applied < appender.head {
        let mut records = Vec::new();
        let reached = appender.log().read(applied, appender.head, REPLAY_BATCH_BYTES, |_, record| {
            record.into_record().map(|record| records.push(record))
        })?;
        applied = reached.ok_or_else(|| Error::StateDamaged(format!("the log has no record after {applied}")))?;
        let mut batch = state.batch(records.len());
        records.into_iter().try_for_each(|record| batch.apply(record))?;
        batch.commit(applied);
        // These records fitted in memory before the restart, so a full disk need not fail the replay.
        unless_disk_full(state.make_room(disk))?;
    }
    Ok(())
}
