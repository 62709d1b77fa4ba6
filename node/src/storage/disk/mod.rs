//! What the store asks of a volume. Tests put their own disk behind these traits.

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
    /// Syncs a file and drops it from the page cache, so that later reads show what the disk has.
    fn uncache(&self, name: &str) -> io::Result<()>;
    /// Makes the file if it is missing.
    fn append(&self, name: &str) -> io::Result<Box<dyn AppendFile>>;
    /// Durable on return.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Durable on return.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Removes a large file without holding up the syncs of others.
    fn remove_gently(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }
    fn space(&self) -> io::Result<Space>;
    fn open_table(&self) -> io::Result<Box<dyn Table>>;
    /// The table must not be open.
    fn destroy_table(&self) -> io::Result<()>;
    /// The file's name as shown in errors and logs.
    fn describe(&self, name: &str) -> String;
}

pub trait AppendFile: Send {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    /// Makes the file at least this long with zeros, which later appends write over.
    fn pad(&mut self, length: u64) -> io::Result<()>;
    /// The sync of what has been written so far. It can run on another thread while more is appended.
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

/// An ordered map on disk.
pub trait Table: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;
    /// The keys ascend. It is durable on return, and a crash or an error keeps all of it or nothing.
    fn write(&self, changes: &mut dyn Iterator<Item = RowChange>, throttle: Throttle) -> io::Result<()>;
    fn view(&self) -> Box<dyn TableView>;
    /// Whether it must merge before it takes another write.
    fn is_behind(&self) -> bool;
    /// Takes one step in merging what writes have left. False if none was due.
    fn merge(&self, throttle: Throttle) -> io::Result<bool>;
    /// Gives back the space of removed keys.
    fn merge_all(&self, throttle: Throttle) -> io::Result<()>;
    fn disk_bytes(&self) -> u64;
}

/// `None` removes the row.
pub type RowChange = (Bytes, Option<Bytes>);
pub type Rows = Box<dyn Iterator<Item = io::Result<(Bytes, Bytes)>>>;

/// A table at one instant.
pub trait TableView: Send {
    /// The rows from `first` on, in order.
    fn scan(self: Box<Self>, first: &[u8]) -> Rows;
}

/// Writes a file so that a crash leaves either all of it or what was there before.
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
        // Never reported as a full disk, which callers take to mean that nothing changed.
        Ok(_) => disk
            .rename(&temporary, name)
            .map_err(|cause| Error::Io { action: format!("cannot rename {shown}"), cause: cause.to_string() })?,
        // Whatever is left is removed at the next start.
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
