//! One file of the log. At startup, verifies the file and distinguishes a write torn by a crash from corruption.

use std::io::Read;

use super::frame::{FILE_HEADER_BYTES, FRAME_HEADER_BYTES, FileHeader, FileKind, Format, FrameHeader, FrameReader};
use crate::storage::{
    disk::{Disk, numbered_name},
    error::{During, Error, Result},
};

pub const PREFIX: &str = "log-";
const INDEX_EVERY_BYTES: u64 = 64 << 10;
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Debug)]
pub struct Segment {
    pub first_seq: u64,
    /// The number that the next record gets.
    pub next_seq: u64,
    pub bytes: u64,
    pub salt: u32,
    pub format: Format,
    /// A sparse index of frames, as (first record, file offset), so that a reader need not scan from the start.
    index: Vec<(u64, u64)>,
}

impl Segment {
    pub fn empty(header: &FileHeader) -> Self {
        let bytes = FILE_HEADER_BYTES as u64;
        Self {
            first_seq: header.base,
            next_seq: header.base,
            bytes,
            salt: header.salt,
            format: header.format,
            index: vec![(header.base, bytes)],
        }
    }

    pub fn name(&self) -> String {
        numbered_name(PREFIX, self.first_seq)
    }

    pub fn note_frame(&mut self, records: u64, bytes: u64) {
        if self.index.last().is_some_and(|(_, offset)| self.bytes - offset >= INDEX_EVERY_BYTES) {
            self.index.push((self.next_seq, self.bytes));
        }
        self.next_seq += records;
        self.bytes += bytes;
    }

    /// The first record and the offset of a frame at or before `seq`.
    pub fn seek(&self, seq: u64) -> (u64, u64) {
        self.index[self.index.partition_point(|(first, _)| *first <= seq).saturating_sub(1)]
    }

    /// Verifies every frame. Only the log's last segment may end in a torn write, which the returned segment excludes.
    pub fn check(disk: &dyn Disk, first_seq: u64, is_last: bool) -> Result<Self> {
        let name = numbered_name(PREFIX, first_seq);
        let header = FileHeader::read(disk, &name)?;
        let mut frames = FrameReader::open(disk, &name, header.salt, FILE_HEADER_BYTES as u64, header.base)?;
        if header.kind != FileKind::Log || header.base != first_seq {
            return Err(frames.damaged(0, "its header does not match its name"));
        }
        let mut segment = Self::empty(&header);
        loop {
            match frames.next_frame() {
                Ok(Some(frame)) => segment.note_frame(frame.header.count.into(), frames.offset - frame.offset),
                Ok(None) => return Ok(segment),
                Err(Error::Damaged { .. }) if is_last && ends_torn(disk, &name, &header, &frames)? => {
                    return Ok(segment);
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// Whether the bad frame at which `frames` stopped is a torn write: one that a crash interrupted before its sync.
///
/// A torn frame is truncated, or has sectors that never reached the disk and read as zeros. Any other bad frame is
/// corruption, and so is one that a later frame's header reports as synced.
pub fn ends_torn(disk: &dyn Disk, name: &str, file: &FileHeader, frames: &FrameReader) -> Result<bool> {
    let shown = disk.describe(name);
    let mut tail = Vec::new();
    let (reader, _) = disk.read(name, frames.offset).during("open", &shown)?;
    reader.take(frames.end - frames.offset).read_to_end(&mut tail).during("read", &shown)?;

    let mut later_headers = (1..tail.len()).filter_map(|start| FrameHeader::parse(&tail[start..], file.salt));
    if later_headers.any(|later| later.synced >= frames.next_number) {
        return Ok(false);
    }
    let length = FRAME_HEADER_BYTES + FrameHeader::parse(&tail, file.salt).map_or(0, |header| header.length as usize);
    if tail.len() < length {
        return Ok(true);
    }
    let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
    let in_first_sector = ((SECTOR_BYTES - frames.offset % SECTOR_BYTES) as usize).min(tail.len());
    let (first, rest) = tail.split_at(in_first_sector);
    let sectors =
        rest.chunks(SECTOR_BYTES as usize).take(length.saturating_sub(first.len()).div_ceil(SECTOR_BYTES as usize));
    Ok(is_zero(&tail[length - 1..]) || std::iter::once(first).chain(sectors).any(is_zero))
}
