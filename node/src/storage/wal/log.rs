//! The log's segments, and the appender that extends them. Only the writer appends, always to the last segment; any
//! thread may read. A write is durable once the log is synced.

use std::{
    collections::VecDeque,
    io::{self, Read},
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};

use super::{
    frame::{FileHeader, FileKind, Format, FrameBuilder, FrameReader},
    record::{BadRecord, RawRecord},
    segment::{self, Segment},
};
use crate::storage::{
    disk::{AppendFile, Disk, numbered_files, numbered_name, replace_file},
    error::{During, Error, Result},
};

/// The appender preallocates the file with zeros, because a sync takes less than half as long if the file does not
/// grow.
const MAX_PADDING_BYTES: u64 = 256 << 10;
/// If the padding would fit fewer frames than this, writing the zeros costs more than it saves.
const MIN_FRAMES_IN_PADDING: u64 = 4;

pub struct Log {
    disk: Arc<dyn Disk>,
    /// Never empty.
    segments: RwLock<Vec<Segment>>,
    /// Trimmed segments whose files have yet to be deleted.
    dropped: Mutex<VecDeque<String>>,
}

pub struct Appender {
    log: Arc<Log>,
    file: Box<dyn AppendFile>,
    shown: String,
    salt: u32,
    bytes: u64,
    /// The file may be padded with zeros up to this offset.
    padded_bytes: u64,
    segment_bytes: u64,
    /// The one that the next frame needs. It never falls.
    format: Format,
    /// The first sync error. Locked throughout each sync, because the kernel reports a failed write to only one of two
    /// concurrent syncs.
    sync_failure: Arc<Mutex<Option<Error>>>,
    pub head: u64,
    pub synced: u64,
}

/// A prepared sync, which can run on any thread. Returns the last record that it made durable.
pub type LogSync = Box<dyn FnOnce() -> Result<u64> + Send>;

impl Log {
    /// Verifies the whole log and truncates a torn write at its end. If there is no log, creates one that starts after
    /// record `base`.
    pub fn open(disk: Arc<dyn Disk>, base: u64, segment_bytes: u64) -> Result<Appender> {
        let firsts = numbered_files(disk.as_ref(), segment::PREFIX)?;
        if let Some(name) = firsts.last().map(|first| numbered_name(segment::PREFIX, *first)) {
            // After a failed sync, the page cache can keep frames that are not on disk and that no later sync writes.
            disk.uncache(&name).during("sync", &disk.describe(&name))?;
        }
        let mut segments: Vec<Segment> = Vec::new();
        for first in &firsts {
            let segment = Segment::check(disk.as_ref(), *first, Some(first) == firsts.last())?;
            if let Some(previous) = segments.last().filter(|previous| previous.next_seq != *first) {
                let problem =
                    format!("it ends before record {}, and the next segment begins at {first}", previous.next_seq);
                return Err(Error::Damaged { file: disk.describe(&previous.name()), offset: previous.bytes, problem });
            }
            segments.push(segment);
        }
        let last = match segments.pop() {
            Some(last) => last,
            None => create_segment(disk.as_ref(), Format::Plain, base + 1)?,
        };
        let shown = disk.describe(&last.name());
        let (mut reader, mut tail) = (disk.read(&last.name(), last.bytes).during("open", &shown)?.0, Vec::new());
        reader.read_to_end(&mut tail).during("read", &shown)?;
        let mut file = disk.append(&last.name()).during("open", &shown)?;
        if let Some(last_written) = tail.iter().rposition(|byte| *byte != 0) {
            tracing::warn!(
                event = "torn_write_cut",
                file = shown,
                offset = last.bytes,
                bytes = last_written + 1,
                "cut a torn write off the log"
            );
        }
        file.truncate(last.bytes).during("truncate", &shown)?;
        file.sync().during("sync", &shown)?;
        let (salt, bytes, head) = (last.salt, last.bytes, last.next_seq - 1);
        let format = last.format.max(FileKind::Log.least_format());
        segments.push(last);
        let log = Arc::new(Log { disk, segments: RwLock::new(segments), dropped: Mutex::default() });
        let (padded_bytes, sync_failure) = (bytes, Arc::default());
        Ok(Appender {
            log,
            file,
            shown,
            salt,
            bytes,
            padded_bytes,
            segment_bytes,
            format,
            sync_failure,
            head,
            synced: head,
        })
    }

    pub fn first_seq(&self) -> u64 {
        self.segments.read()[0].first_seq
    }

    /// The size of the segments that hold records after `seq`.
    pub fn bytes_after(&self, seq: u64) -> u64 {
        self.segments.read().iter().filter(|segment| segment.next_seq > seq + 1).map(|segment| segment.bytes).sum()
    }

    /// Visits the records after `after` and up to `until`, stopping early at a frame's end once `max_bytes` were read.
    ///
    /// Returns the last record visited, or `None` if the log no longer reaches back to `after`.
    pub fn read(
        &self,
        after: u64,
        until: u64,
        max_bytes: u64,
        mut visit: impl FnMut(u64, RawRecord) -> std::result::Result<(), BadRecord>,
    ) -> Result<Option<u64>> {
        let (mut reached, mut bytes) = (after, 0);
        while reached < until && bytes < max_bytes {
            let mut frames = {
                // Open the file under the lock, so that `trim` cannot delete it first.
                let segments = self.segments.read();
                let holds_next = |segment: &&Segment| (segment.first_seq..segment.next_seq).contains(&(reached + 1));
                let Some(segment) = segments.iter().find(holds_next) else { return Ok(None) };
                let (first, offset) = segment.seek(reached + 1);
                let mut frames = FrameReader::open(self.disk.as_ref(), &segment.name(), segment.salt, offset, first)?;
                if frames.end < segment.bytes {
                    return Err(frames.damaged(frames.end, "the file was cut while the node ran"));
                }
                frames.end = segment.bytes;
                frames
            };
            while reached < until && bytes < max_bytes {
                let Some(frame) = frames.next_frame()? else { break };
                if frames.next_number <= reached + 1 {
                    continue;
                }
                let (offset, wanted) = (frame.offset, reached + 1..=until);
                bytes += u64::from(frame.header.length);
                frames.records(frame, |seq, record| match wanted.contains(&seq) {
                    true => visit(seq, record).map_err(|error| frames.damaged(offset, error.to_string())),
                    false => Ok(()),
                })?;
                reached = until.min(frames.next_number - 1);
            }
        }
        Ok(Some(reached))
    }

    /// Deletes the segments that the snapshot covers, but keeps up to `retention_bytes` of them for a peer that has
    /// read only as far as `slowest_cursor`.
    pub fn trim(&self, snapshot_seq: u64, slowest_cursor: u64, retention_bytes: u64) -> Result<()> {
        let mut dropped = self.dropped.lock();
        {
            let mut segments = self.segments.write();
            let covered =
                segments[..segments.len() - 1].partition_point(|segment| segment.next_seq <= snapshot_seq + 1);
            let mut kept_bytes = 0;
            let kept = segments[..covered].iter().rev().take_while(|segment| {
                kept_bytes += segment.bytes;
                segment.next_seq > slowest_cursor.saturating_add(1) && kept_bytes <= retention_bytes
            });
            let count = covered - kept.count();
            dropped.extend(segments.drain(..count).map(|segment| segment.name()));
        }
        // Oldest first, so that neither a crash nor a failure leaves a gap.
        while let Some(name) = dropped.front() {
            match self.disk.remove_gently(name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                removed => removed.during("remove", &self.disk.describe(name))?,
            }
            dropped.pop_front();
        }
        Ok(())
    }
}

fn create_segment(disk: &dyn Disk, format: Format, first_seq: u64) -> Result<Segment> {
    let header = FileHeader::new(FileKind::Log, format, first_seq);
    let segment = Segment::empty(&header);
    replace_file(disk, &segment.name(), |file| {
        file.append(&header.encode()).during("write", &disk.describe(&segment.name()))
    })?;
    Ok(segment)
}

impl Appender {
    pub fn log(&self) -> &Arc<Log> {
        &self.log
    }

    /// Whether appending `frame` starts a new segment.
    pub fn must_roll(&self, frame: &FrameBuilder) -> bool {
        let is_outdated = |last: &Segment| last.format < self.format.max(frame.format);
        self.bytes >= self.segment_bytes || self.log.segments.read().last().is_some_and(is_outdated)
    }

    /// Returns the frame as it was written. After `DiskFull` or `Exhausted` the log is unchanged. After any other error
    /// the appender must not be used again.
    pub fn append(&mut self, frame: FrameBuilder) -> Result<Vec<u8>> {
        self.format = self.format.max(frame.format);
        if self.must_roll(&frame) {
            self.roll()?;
        }
        let records = frame.count();
        let bytes = frame.finish(self.head + 1, self.synced, self.salt);
        if let Err(error) = self.file.append(&bytes).during("write", &self.shown) {
            self.cut_tail()?;
            return Err(error);
        }
        self.head += records;
        self.bytes += bytes.len() as u64;
        if let Some(segment) = self.log.segments.write().last_mut() {
            segment.note_frame(records, bytes.len() as u64);
        }
        let padding = MAX_PADDING_BYTES.min(self.bytes / 4);
        if self.bytes >= self.padded_bytes && padding >= MIN_FRAMES_IN_PADDING * bytes.len() as u64 {
            self.padded_bytes = self.bytes + padding;
            // Ignore a failure to pad: this frame is written, and the next append will report any disk problem.
            self.file.pad(self.padded_bytes).ok();
        }
        Ok(bytes)
    }

    /// Truncates padding or a partial write after the last whole frame. Recovery tolerates those only in the last
    /// segment.
    fn cut_tail(&mut self) -> Result<()> {
        self.file.truncate(self.bytes).map_err(|cause| fatal("truncate", &self.shown, &cause))?;
        self.padded_bytes = self.bytes;
        Ok(())
    }

    /// Prepares a sync of everything appended so far. Once a sync fails, all later ones fail too: the kernel may have
    /// dropped the dirty pages, so a retry could succeed without persisting them.
    pub fn prepare_sync(&self) -> LogSync {
        let (sync, head, shown, failure) =
            (self.file.prepare_sync(), self.head, self.shown.clone(), self.sync_failure.clone());
        Box::new(move || {
            let mut failure = failure.lock();
            if failure.is_none() {
                *failure = sync().err().map(|cause| fatal("sync", &shown, &cause));
            }
            failure.clone().map_or(Ok(head), Err)
        })
    }

    fn sync(&mut self) -> Result<()> {
        self.synced = self.prepare_sync()()?;
        Ok(())
    }

    /// Starts a new segment, unless this one has no record. An empty segment of an older format is replaced, because
    /// the new one gets the same file name.
    pub fn roll(&mut self) -> Result<()> {
        let is_empty = |segment: &Segment| segment.first_seq == segment.next_seq;
        if self.log.segments.read().last().is_some_and(|last| is_empty(last) && last.format >= self.format) {
            return Ok(());
        }
        self.cut_tail()?;
        self.sync()?;
        let disk = self.log.disk.as_ref();
        // A passing error comes from before the rename, so the open file is still the last segment.
        let segment = create_segment(disk, self.format, self.head + 1)?;
        self.shown = disk.describe(&segment.name());
        self.file = disk.append(&segment.name()).map_err(|cause| fatal("open", &self.shown, &cause))?;
        (self.salt, self.bytes, self.padded_bytes) = (segment.salt, segment.bytes, segment.bytes);
        let mut segments = self.log.segments.write();
        segments.pop_if(|last| is_empty(last));
        segments.push(segment);
        Ok(())
    }

    /// Ends the log with an empty frame whose header records that all earlier frames are synced. Recovery then reports
    /// corruption in the last real frame instead of truncating it as a torn write.
    pub fn seal(&mut self) -> Result<()> {
        self.sync()?;
        self.append(FrameBuilder::default())?;
        self.cut_tail()?;
        self.sync()
    }
}

fn fatal(verb: &str, shown: &str, cause: &io::Error) -> Error {
    Error::Io { action: format!("cannot {verb} {shown}"), cause: cause.to_string() }
}
