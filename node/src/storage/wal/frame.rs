//! The framing of log segments and snapshots. Numbers are little-endian, and checksums are CRC-32 (IEEE).
//!
//! ```text
//! file header   magic [8]  format u32  base u64  salt u32  crc u32
//! frame         "FRME"  length u32  count u32  first u64  synced u64  payload crc u32  crc u32  payload [length]
//! ```
//!
//! A payload is `count` records (see `record`), numbered from `first`. `synced` is the last record that was known to
//! be on disk when the frame was written. A frame header's checksum starts from the file's random salt, so a stored
//! value that looks like a frame is never taken for one.

use std::io::Read;

use bytes::{Buf, BufMut, Bytes};

use super::record::{RawRecord, Record};
use crate::storage::{
    disk::Disk,
    error::{During, Error, Result},
};

pub const FILE_HEADER_BYTES: usize = 28;
pub const FRAME_HEADER_BYTES: usize = 36;
const MAX_LZ4_RATIO: usize = 255;
const FRAME_MAGIC: &[u8; 4] = b"FRME";

/// Every format is read. A new file gets the lowest that this version can write for its kind and its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    Plain = 1,
    /// Adds promises and lineage.
    Linearizable = 2,
    /// For snapshots only: each payload is its length as a `u32`, and then an LZ4 block.
    Compressed = 3,
    /// Adds ceilings. A snapshot of this format is compressed too.
    Ceilings = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Log,
    Snapshot,
}

impl FileKind {
    pub fn least_format(self) -> Format {
        match self {
            FileKind::Log => Format::Linearizable,
            FileKind::Snapshot => Format::Compressed,
        }
    }

    fn magic(self) -> &'static [u8; 8] {
        match self {
            FileKind::Log => b"UNDRSLOG",
            FileKind::Snapshot => b"UNDRSNAP",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FileHeader {
    pub kind: FileKind,
    pub format: Format,
    /// A segment's first record, or the last record that a snapshot includes.
    pub base: u64,
    pub salt: u32,
}

impl FileHeader {
    pub fn new(kind: FileKind, format: Format, base: u64) -> Self {
        Self { kind, format: format.max(kind.least_format()), base, salt: fastrand::u32(..) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.kind.magic().to_vec();
        bytes.put_u32_le(self.format as u32);
        bytes.put_u64_le(self.base);
        bytes.put_u32_le(self.salt);
        bytes.put_u32_le(crc32fast::hash(&bytes));
        bytes
    }

    pub fn read(disk: &dyn Disk, name: &str) -> Result<Self> {
        let file = disk.describe(name);
        let damaged = |problem: &str| Error::Damaged { file: file.clone(), offset: 0, problem: problem.into() };
        let (mut reader, length) = disk.read(name, 0).during("open", &file)?;
        if length < FILE_HEADER_BYTES as u64 {
            return Err(damaged("it is too short to be a log segment or a snapshot"));
        }
        let mut bytes = [0; FILE_HEADER_BYTES];
        reader.read_exact(&mut bytes).during("read", &file)?;
        let kind = [FileKind::Log, FileKind::Snapshot].into_iter().find(|kind| bytes.starts_with(kind.magic()));
        let kind = kind.ok_or_else(|| damaged("it does not begin as a log segment or a snapshot does"))?;
        let mut fields = &bytes[8..];
        let (format, base, salt) = (fields.get_u32_le(), fields.get_u64_le(), fields.get_u32_le());
        if fields.get_u32_le() != crc32fast::hash(&bytes[..FILE_HEADER_BYTES - 4]) {
            return Err(damaged("the file header's checksum does not match"));
        }
        let known = Format::Ceilings as u32;
        let format = match format {
            found if found > known => return Err(Error::NewerFormat { file, found, known }),
            ..=1 => Format::Plain,
            2 => Format::Linearizable,
            3 => Format::Compressed,
            4.. => Format::Ceilings,
        };
        Ok(Self { kind, format, base, salt })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FrameHeader {
    pub length: u32,
    pub count: u32,
    pub first: u64,
    pub synced: u64,
    payload_crc: u32,
}

impl FrameHeader {
    pub fn parse(bytes: &[u8], salt: u32) -> Option<Self> {
        let bytes = bytes.get(..FRAME_HEADER_BYTES)?;
        let mut fields = bytes.strip_prefix(FRAME_MAGIC)?;
        let header = Self {
            length: fields.get_u32_le(),
            count: fields.get_u32_le(),
            first: fields.get_u64_le(),
            synced: fields.get_u64_le(),
            payload_crc: fields.get_u32_le(),
        };
        (fields.get_u32_le() == salted_crc(&bytes[..FRAME_HEADER_BYTES - 4], salt)).then_some(header)
    }
}

fn salted_crc(bytes: &[u8], salt: u32) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

/// Encodes records after space reserved for the header, so that the whole frame takes one write.
pub struct FrameBuilder {
    bytes: Vec<u8>,
    count: u32,
    /// The least that a file with these records must have.
    pub format: Format,
}

impl Default for FrameBuilder {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl FrameBuilder {
    pub fn with_capacity(payload_bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(FRAME_HEADER_BYTES + payload_bytes);
        bytes.resize(FRAME_HEADER_BYTES, 0);
        Self { bytes, count: 0, format: Format::Plain }
    }

    pub fn push(&mut self, record: &Record) {
        record.append_to(&mut self.bytes);
        if matches!(record, Record::Ceilings(_)) {
            self.format = Format::Ceilings;
        }
        self.count += 1;
    }

    pub fn count(&self) -> u64 {
        self.count.into()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn compressed(mut self) -> Self {
        let payload = lz4_flex::compress_prepend_size(&self.bytes[FRAME_HEADER_BYTES..]);
        self.bytes.truncate(FRAME_HEADER_BYTES);
        self.bytes.extend_from_slice(&payload);
        self
    }

    pub fn finish(mut self, first: u64, synced: u64, salt: u32) -> Vec<u8> {
        let (header, payload) = self.bytes.split_at_mut(FRAME_HEADER_BYTES);
        let (checked, mut crc) = header.split_at_mut(FRAME_HEADER_BYTES - 4);
        let mut fields = &mut checked[..];
        fields.put_slice(FRAME_MAGIC);
        fields.put_u32_le(payload.len() as u32);
        fields.put_u32_le(self.count);
        fields.put_u64_le(first);
        fields.put_u64_le(synced);
        fields.put_u32_le(crc32fast::hash(payload));
        crc.put_u32_le(salted_crc(checked, salt));
        self.bytes
    }
}

pub struct Frame {
    pub offset: u64,
    pub header: FrameHeader,
    payload: Bytes,
}

impl Frame {
    pub fn decompress(&mut self) -> Option<()> {
        let (length, block) = lz4_flex::block::uncompressed_size(&self.payload).ok()?;
        // Check before allocating, so that a corrupt length cannot request more than the block could expand to.
        let length = Some(length).filter(|length| length / MAX_LZ4_RATIO <= block.len())?;
        self.payload = lz4_flex::decompress(block, length).ok()?.into();
        Some(())
    }
}

/// Reads frames in order, and checks that their records are numbered without a gap.
pub struct FrameReader {
    reader: Box<dyn Read + Send>,
    file: String,
    salt: u32,
    /// The offset of the next frame, or of the bad frame after an error.
    pub offset: u64,
    pub end: u64,
    pub next_number: u64,
}

impl FrameReader {
    pub fn open(disk: &dyn Disk, name: &str, salt: u32, offset: u64, next_number: u64) -> Result<Self> {
        let file = disk.describe(name);
        let (reader, end) = disk.read(name, offset).during("open", &file)?;
        Ok(Self { reader, file, salt, offset, end, next_number })
    }

    pub fn damaged(&self, offset: u64, problem: impl Into<String>) -> Error {
        Error::Damaged { file: self.file.clone(), offset, problem: problem.into() }
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        let (offset, left) = (self.offset, self.end.saturating_sub(self.offset));
        if left == 0 {
            return Ok(None);
        }
        let room = left.checked_sub(FRAME_HEADER_BYTES as u64);
        let room = room.ok_or_else(|| self.damaged(offset, "the file ends inside a frame header"))?;
        let mut bytes = [0; FRAME_HEADER_BYTES];
        self.reader.read_exact(&mut bytes).during("read", &self.file)?;
        let header = FrameHeader::parse(&bytes, self.salt);
        let header = header.ok_or_else(|| self.damaged(offset, "a frame header's checksum does not match"))?;
        // Check before allocating, so that a corrupt length cannot request more than the rest of the file.
        if u64::from(header.length) > room {
            return Err(self.damaged(offset, "the file ends inside a frame"));
        }
        let mut payload = vec![0; header.length as usize];
        self.reader.read_exact(&mut payload).during("read", &self.file)?;
        if crc32fast::hash(&payload) != header.payload_crc {
            return Err(self.damaged(offset, "a frame's checksum does not match"));
        }
        let following = header.first.checked_add(header.count.into()).filter(|_| header.first == self.next_number);
        self.next_number = following.ok_or_else(|| {
            self.damaged(offset, format!("record {} stands where {} should", header.first, self.next_number))
        })?;
        self.offset += (FRAME_HEADER_BYTES + payload.len()) as u64;
        Ok(Some(Frame { offset, header, payload: payload.into() }))
    }

    /// Calls `visit` with each record of `frame` and its number.
    pub fn records(&self, frame: Frame, mut visit: impl FnMut(u64, RawRecord) -> Result<()>) -> Result<()> {
        let mut payload = frame.payload;
        for number in (frame.header.first..).take(frame.header.count as usize) {
            let record =
                RawRecord::take_from(&mut payload).map_err(|error| self.damaged(frame.offset, error.to_string()))?;
            visit(number, record)?;
        }
        Ok(())
    }
}
