//! Opens a data directory: verifies the log, and brings the state up to it or rebuilds it.

use std::sync::Arc;

use super::{
    Settings,
    disk::{Disk, TEMPORARY_SUFFIX, numbered_files, numbered_name},
    error::{During, Error, Result, unless_disk_full, unreadable, unwritable},
    snapshot,
    state::State,
    wal::{
        log::{Appender, Log},
        segment,
    },
};

/// Left by a node that found its state damaged while running.
pub(super) const REBUILD_MARKER: &str = "rebuild-state";
const REPLAY_BATCH_BYTES: u64 = 1 << 20;

pub(super) struct Recovered {
    pub appender: Appender,
    pub state: State,
    pub snapshot_seq: u64,
    pub snapshot_bytes: u64,
}

pub(super) fn recover(disk: &Arc<dyn Disk>, settings: &Settings) -> Result<Recovered> {
    let names = disk.list().during("list", &disk.describe(""))?;
    for name in names.iter().filter(|name| name.ends_with(TEMPORARY_SUFFIX)) {
        disk.remove(name).during("remove", &disk.describe(name))?;
    }
    let snapshot = numbered_files(disk.as_ref(), snapshot::PREFIX)?.pop();
    let snapshot_seq = snapshot.unwrap_or(0);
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
        Err(Error::StateDamaged("found while running".into()))
    } else {
        reopen(disk.as_ref(), &appender, settings)
    };
    let state = match kept {
        Ok(state) => state,
        Err(Error::StateDamaged(reason)) => {
            if first_seq > snapshot_seq + 1 {
                return Err(log_damaged(format!(
                    "no snapshot holds the records before {first_seq}, and the state is unusable: {reason}"
                )));
            }
            if appender.head > 0 {
                tracing::warn!(event = "state_rebuilt", reason, "rebuilding the state from the snapshot and the log");
            }
            rebuild(disk.as_ref(), snapshot, &appender, settings)?
        }
        Err(error) => return Err(error),
    };
    if marked {
        disk.remove(REBUILD_MARKER).during("remove", &disk.describe(REBUILD_MARKER))?;
    }
    let size_of = |name: String| disk.read(&name, 0).map(|(_, bytes)| bytes).during("open", &disk.describe(&name));
    let snapshot_bytes = snapshot.map(snapshot::name).map_or(Ok(0), size_of)?;
    Ok(Recovered { appender, state, snapshot_seq, snapshot_bytes })
}

fn reopen(disk: &dyn Disk, appender: &Appender, settings: &Settings) -> Result<State> {
    let state = State::open(disk.open_table().map_err(unreadable)?, settings.cache_bytes, settings.layer_bytes())?;
    let (applied, is_empty) = {
        let summary = state.summary();
        (summary.applied, summary.occupied().is_empty())
    };
    // A rebuild that was cut short has entries but has applied nothing.
    if applied > appender.head || applied + 1 < appender.log().first_seq() || (applied == 0 && !is_empty) {
        return Err(Error::StateDamaged(format!("it is at record {applied}, which the log does not continue")));
    }
    replay(disk, &state, appender)?;
    Ok(state)
}

fn rebuild(disk: &dyn Disk, snapshot: Option<u64>, appender: &Appender, settings: &Settings) -> Result<State> {
    disk.destroy_table().map_err(unwritable)?;
    let state = State::open(disk.open_table().map_err(unwritable)?, settings.cache_bytes, settings.layer_bytes())?;
    if let Some(seq) = snapshot {
        let header = snapshot::read(disk, &snapshot::name(seq), |records| {
            let mut batch = state.batch(records.len());
            records.into_iter().try_for_each(|record| batch.apply(record))?;
            batch.commit(0);
            state.make_room(disk)
        })?;
        if header.base != seq {
            let file = disk.describe(&snapshot::name(seq));
            return Err(Error::Damaged { file, offset: 0, problem: "its header does not match its name".into() });
        }
        state.batch(0).commit(seq);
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
