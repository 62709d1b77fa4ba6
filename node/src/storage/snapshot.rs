//! Snapshots: the whole state as of one log record, in the log's own framing.
//!
//! The first record is the GC horizon, the entries follow in key order, then any ballots, and an empty frame marks the end.

use std::mem::take;

use understudy_cluster::{PARTITIONS, api::SnapshotInfo};

use super::{
    disk::{Disk, numbered_files, numbered_name, replace_file, throttle::Throttle},
    error::{During, Error, Result},
    state::{summary::Tally, view::StateView},
    wal::{
        frame::{FILE_HEADER_BYTES, FileHeader, FileKind, Format, FrameBuilder, FrameReader},
        record::{RawRecord, Record},
    },
};

pub const PREFIX: &str = "snapshot-";
const FRAME_BYTES: usize = 64 << 10;

pub fn name(seq: u64) -> String {
    numbered_name(PREFIX, seq)
}

/// Streams `view` to disk while writes go on, then removes the older snapshots.
pub fn write(
    disk: &dyn Disk,
    view: StateView,
    format: Format,
    mut throttle: Throttle,
    is_stopped: impl Fn() -> bool,
) -> Result<SnapshotInfo> {
    let summary = view.summary.clone();
    let header = FileHeader::new(FileKind::Snapshot, format, summary.applied);
    let shown = disk.describe(&name(header.base));
    let info = replace_file(disk, &name(header.base), |file| {
        file.append(&header.encode()).during("write", &shown)?;
        let (mut records, mut bytes) = (0, FILE_HEADER_BYTES as u64);
        let mut flush = |frame: FrameBuilder, throttle: &mut Throttle| {
            if is_stopped() {
                return Err(Error::Stopped);
            }
            let first = records;
            records += frame.count();
            let frame = frame.finish(first, 0, header.salt);
            file.append(&frame).during("write", &shown)?;
            bytes += frame.len() as u64;
            if throttle.take_sync_turn() { file.sync().during("sync", &shown) } else { Ok(()) }
        };
        let mut tallies = vec![Tally::default(); PARTITIONS];
        let mut frame = FrameBuilder::default();
        frame.push(&RawRecord::from(&Record::Horizon { millis: summary.horizon }));
        for entry in view.entries("", None) {
            if frame.bytes() >= FRAME_BYTES {
                flush(take(&mut frame), &mut throttle)?;
            }
            let entry = entry?;
            throttle.note_row(entry.size());
            tallies[entry.partition().index()].add(Tally::of(&entry.version()));
            frame.push(&RawRecord::of_entry(&entry, None));
        }
        // The log is about to be dropped in favour of this file, so a state that lost rows must not get into it.
        if tallies != summary.tallies {
            return Err(Error::StateDamaged("its entries do not add up to its digests".into()));
        }
        summary.ballots.records().for_each(|record| frame.push(&RawRecord::from(&record)));
        flush(frame, &mut throttle)?;
        flush(FrameBuilder::default(), &mut throttle)?;
        let total = summary.total();
        Ok(SnapshotInfo { seq: header.base, entries: total.values + total.tombstones, bytes })
    })?;
    for older in numbered_files(disk, PREFIX)?.into_iter().filter(|seq| *seq < header.base) {
        disk.remove_gently(&name(older)).during("remove", &disk.describe(&name(older)))?;
    }
    Ok(info)
}

/// Calls `visit` with the records of each frame, and fails unless the file is whole.
pub fn read(disk: &dyn Disk, name: &str, mut visit: impl FnMut(Vec<Record>) -> Result<()>) -> Result<FileHeader> {
    let header = FileHeader::read(disk, name)?;
    let mut frames = FrameReader::open(disk, name, header.salt, FILE_HEADER_BYTES as u64, 0)?;
    while let Some(frame) = frames.next_frame()? {
        if frame.header.count == 0 {
            return Ok(header);
        }
        let (offset, mut records) = (frame.offset, Vec::new());
        frames.records(frame, |_, record| {
            records.push(record.into_record().map_err(|error| frames.damaged(offset, error.to_string()))?);
            Ok(())
        })?;
        visit(records)?;
    }
    Err(frames.damaged(frames.end, "the snapshot has no end mark"))
}
