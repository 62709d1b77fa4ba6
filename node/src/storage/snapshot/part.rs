//! One file of a snapshot, in the same framing as the log.
//!
//! The first record is the GC horizon. The entries follow in key order, then the promises for the part's key range,
//! then all watermarks and the ceilings. An empty frame marks the end.

use std::{iter::Peekable, mem};

use understudy_cluster::Entry;

use super::Part;
use crate::storage::{
    disk::{Disk, replace_file, throttle::Throttle},
    error::{During, Error, Result},
    state::summary::Summary,
    wal::{
        frame::{FILE_HEADER_BYTES, FileHeader, FileKind, Format, FrameBuilder, FrameReader},
        record::Record,
    },
};

const FRAME_BYTES: usize = 64 << 10;

/// Writes the entries of one key range into one or more consecutive parts.
pub(super) struct PartWriter<'a, I: Iterator> {
    pub disk: &'a dyn Disk,
    pub summary: &'a Summary,
    /// An error from this iterator, even as its last item, aborts the part before its file is renamed into place.
    pub entries: Peekable<I>,
    /// The next part starts after this key.
    pub after: Option<String>,
    pub through: Option<String>,
    pub throttle: &'a mut Throttle,
}

impl<I: Iterator<Item = Result<Entry>>> PartWriter<'_, I> {
    /// Writes one part, which ends when its entries reach `max_data_bytes` or the range ends.
    pub fn write(&mut self, number: u64, max_data_bytes: u64) -> Result<Part> {
        let mut part = Part { through: self.through.clone(), ..Part::empty(self.summary.applied, Some(number)) };
        let format = if self.summary.ballots.has_ceilings() { Format::Ceilings } else { Format::Compressed };
        let header = FileHeader::new(FileKind::Snapshot, format, part.seq);
        let (name, mut records, mut bytes) = (part.name(), 0, FILE_HEADER_BYTES as u64);
        let shown = self.disk.describe(&name);
        replace_file(self.disk, &name, |file| {
            file.append(&header.encode()).during("write", &shown)?;
            let mut flush = |frame: FrameBuilder, throttle: &mut Throttle| {
                let first = records;
                records += frame.count();
                let frame = frame.compressed().finish(first, 0, header.salt);
                file.append(&frame).during("write", &shown)?;
                bytes += frame.len() as u64;
                if throttle.take_sync_turn() { file.sync().during("sync", &shown) } else { Ok(()) }
            };
            let mut frame = FrameBuilder::default();
            frame.push(&Record::Horizon { millis: self.summary.horizon });
            while let Some(entry) = self.entries.next().transpose()? {
                if frame.bytes() >= FRAME_BYTES {
                    flush(mem::replace(&mut frame, FrameBuilder::with_capacity(2 * FRAME_BYTES)), self.throttle)?;
                }
                self.throttle.note_row(entry.size());
                (part.entries, part.data_bytes) = (part.entries + 1, part.data_bytes + entry.size() as u64);
                let is_last = part.data_bytes >= max_data_bytes && self.entries.peek().is_some_and(Result::is_ok);
                let last_key = is_last.then(|| entry.key.clone());
                frame.push(&Record::Store { entry, origin: None });
                if is_last {
                    part.through = last_key;
                    break;
                }
            }
            let after = mem::take(&mut self.after);
            let is_inside = |key: &String| {
                after.as_ref().is_none_or(|after| key > after) && part.through.as_ref().is_none_or(|last| key <= last)
            };
            let ballots = self.summary.ballots.records();
            ballots
                .filter(|record| !matches!(record, Record::Promise { key, .. } if !is_inside(key)))
                .for_each(|record| frame.push(&record));
            flush(frame, self.throttle)?;
            flush(FrameBuilder::default(), self.throttle)
        })?;
        self.after.clone_from(&part.through);
        Ok(Part { bytes, ..part })
    }

    pub fn is_done(&mut self) -> bool {
        self.entries.peek().is_none()
    }
}

/// Calls `visit` with the records of each frame. Fails if the file is damaged or incomplete.
pub fn read<E: From<Error>>(
    disk: &dyn Disk,
    name: &str,
    header: &FileHeader,
    mut visit: impl FnMut(Vec<Record>) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let mut frames = FrameReader::open(disk, name, header.salt, FILE_HEADER_BYTES as u64, 0)?;
    while let Some(mut frame) = frames.next_frame()? {
        if frame.header.count == 0 {
            return Ok(());
        }
        let (offset, mut records) = (frame.offset, Vec::new());
        if header.format >= Format::Compressed {
            frame.decompress().ok_or_else(|| frames.damaged(offset, "a frame cannot be decompressed"))?;
        }
        frames.records(frame, |_, record| {
            records.push(record.into_record().map_err(|error| frames.damaged(offset, error.to_string()))?);
            Ok(())
        })?;
        visit(records)?;
    }
    Err(frames.damaged(frames.end, "the snapshot has no end mark").into())
}
