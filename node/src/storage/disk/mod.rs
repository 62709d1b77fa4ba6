//! The store's interface to the disk. Tests substitute their own implementation of these traits.

pub(crate) mod directory;
pub mod document;
mod table;
pub(crate) mod throttle;
pub(crate) mod watchdog;

use std::io::{self, Read};

use bytes::Bytes;

use self::throttle::Throttle;
use super::error::{During, Error, Result};

pub(super) const TEMPORARY_SUFFIX: &str = ".tmp";

/// One flat directory, and the table beside it.
pub trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    /// A buffered reader from `offset`, and the file's whole length.
    fn read(&self, name: &str, offset: u64) -> io::Result<(Box<dyn Read + Send>, u64)>;
    /// Syncs a file and drops it from the page cache, so that later reads return what is really on disk.
    fn uncache(&self, name: &str) -> io::Result<()>;
    /// Opens a file for appending, and creates it if it is missing.
    fn append(&self, name: &str) -> io::Result<Box<dyn AppendFile>>;
    /// Durable on return.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Durable on return.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Removes a large file without stalling the syncs of other files.
    fn remove_gently(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }
    fn space(&self) -> io::Result<Space>;
    /// A file system that does not say is taken to have room.
    fn available_bytes(&self) -> u64 {
        self.space().unwrap_or(Space::ENDLESS).available_bytes
    }
    /// The space that all its files take, with those of the table.
    fn used_bytes(&self) -> io::Result<u64>;
    fn open_table(&self) -> io::Result<Box<dyn Table>>;
    /// The table must not be open.
    fn destroy_table(&self) -> io::Result<()>;
    /// The file's name as shown in errors and logs.
    fn describe(&self, name: &str) -> String;
}

pub trait AppendFile: Send {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    /// Extends the file with zeros to at least `length`. Later appends overwrite the zeros.
    fn pad(&mut self, length: u64) -> io::Result<()>;
    /// Returns a function that syncs everything written so far. It may run on another thread while appends continue.
    fn prepare_sync(&self) -> Box<dyn FnOnce() -> io::Result<()> + Send>;
    fn sync(&mut self) -> io::Result<()> {
        self.prepare_sync()()
    }
    fn truncate(&mut self, length: u64) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub capacity_bytes: u64,
    pub available_bytes: u64,
}

impl Space {
    /// For a file system that does not say.
    pub(super) const ENDLESS: Self = Self { capacity_bytes: 1 << 60, available_bytes: 1 << 60 };
}

/// An ordered map on disk.
pub trait Table: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;
    /// Writes `changes`, which must be in ascending key order. The write is atomic, and durable on return.
    fn write(&self, changes: &mut dyn Iterator<Item = RowChange>, throttle: Throttle) -> io::Result<()>;
    fn view(&self) -> Box<dyn TableView>;
    /// Whether so many files await merging that the caller should merge before the next write.
    fn is_behind(&self) -> bool;
    /// Runs one merge (an LSM compaction step). Returns false if none was due.
    fn merge(&self, throttle: Throttle) -> io::Result<bool>;
    /// Merges the whole table, which reclaims the space of removed keys.
    fn merge_all(&self, throttle: Throttle) -> io::Result<()>;
    /// Deletes the files that merges have replaced, and that were kept for views which have since been dropped.
    fn release_old_files(&self) -> io::Result<()>;
    fn disk_bytes(&self) -> u64;
}

/// `None` removes the row.
pub type RowChange = (Bytes, Option<Bytes>);
pub type Rows = Box<dyn Iterator<Item = io::Result<(Bytes, Bytes)>>>;

/// A table at one instant.
pub trait TableView: Send {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;
    fn duplicate(&self) -> Box<dyn TableView>;
    /// The rows from `first` on, in order.
    fn scan(self: Box<Self>, first: &[u8]) -> Rows;
}

/// Replaces a file atomically: a crash leaves either the old contents or all of the new.
pub(super) fn replace_file<T>(
    disk: &dyn Disk,
    name: &str,
    write: impl FnOnce(&mut dyn AppendFile) -> Result<T>,
) -> Result<T> {
    let temporary = format!("{name}{TEMPORARY_SUFFIX}");
    let shown = disk.describe(name);
    let written = disk.append(&temporary).during("create", &shown).and_then(|mut file| {
        file.truncate(0).during("create", &shown)?;
        let written = write(file.as_mut())?;
        file.sync().during("sync", &shown)?;
        Ok(written)
    });
    match &written {
        // Never report a failed rename as `DiskFull`, which callers take to mean that nothing changed.
        Ok(_) => disk
            .rename(&temporary, name)
            .map_err(|cause| Error::Io { action: format!("cannot rename {shown}"), cause: cause.to_string() })?,
        // If this removal fails too, recovery removes the temporary file at the next start.
        Err(_) => drop(disk.remove(&temporary)),
    }
    written
}

pub fn numbered_name(prefix: &str, number: u64) -> String {
    format!("{prefix}{number:020}")
}

/// The numbers of the files named `prefix` and a number, ascending.
pub fn numbered_files(disk: &dyn Disk, prefix: &str) -> Result<Vec<u64>> {
    let names = disk.list().during("list", &disk.describe(""))?;
    let mut numbers: Vec<u64> = names.iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}
