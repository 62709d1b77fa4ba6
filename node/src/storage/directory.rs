//! The real disk: a directory, with the table in fjall.

use std::{
    fs::{self, File, TryLockError},
    io::{self, BufReader, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::{
    disk::{AppendFile, Disk, Rows, Space, Table, TableView},
    error::{During, Error, Result},
};

const LOCK_FILE: &str = "lock";
const TABLE_FOLDER: &str = "state";
const READ_BUFFER_BYTES: usize = 64 << 10;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall accepts. The journal is replayed at each start, so it sets the time to restart.
const JOURNAL_BYTES: u64 = 64 << 20;
const UNUSED_KEY: &str = "-";

pub struct Directory {
    path: PathBuf,
    cache_bytes: u64,
    _lock: Option<File>,
}

impl Directory {
    /// Makes the directory if it is missing, and locks it for as long as the value lives.
    pub fn lock(path: &Path, cache_bytes: u64) -> Result<Self> {
        let shown = path.display().to_string();
        fs::create_dir_all(path).during("create", &shown)?;
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        // Makes a new directory's own name durable. The parent of a mounted volume may be closed to this user.
        File::open(parent).and_then(|parent| parent.sync_all()).ok();
        let lock = File::options().create(true).append(true).open(path.join(LOCK_FILE)).during("write in", &shown)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), cache_bytes, _lock: Some(lock) }),
            Err(TryLockError::WouldBlock) => {
                Err(Error::WrongDirectory(format!("{shown} is in use by another process")))
            }
            Err(TryLockError::Error(error)) => Err(error).during("lock", &shown),
        }
    }

    /// For reading files while a node may be running.
    pub fn unlocked(path: &Path) -> Self {
        Self { path: path.into(), cache_bytes: 0, _lock: None }
    }

    fn sync_names(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

impl Disk for Directory {
    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn read(&self, name: &str, offset: u64) -> io::Result<(Box<dyn Read + Send>, u64)> {
        let mut file = File::open(self.path.join(name))?;
        let length = file.metadata()?.len();
        file.seek(SeekFrom::Start(offset))?;
        Ok((Box::new(BufReader::with_capacity(READ_BUFFER_BYTES, file)), length))
    }

    fn append(&self, name: &str) -> io::Result<Box<dyn AppendFile>> {
        Ok(Box::new(File::options().create(true).append(true).open(self.path.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))?;
        self.sync_names()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))?;
        self.sync_names()
    }

    fn space(&self) -> io::Result<Space> {
        let stats = rustix::fs::statvfs(&self.path)?;
        Ok(Space { capacity_bytes: stats.f_blocks * stats.f_frsize, available_bytes: stats.f_bavail * stats.f_frsize })
    }

    fn open_table(&self) -> io::Result<Box<dyn Table>> {
        // The log provides durability, so fjall's own journal is left to its buffer.
        let database = Database::builder(self.path.join(TABLE_FOLDER))
            .cache_size(self.cache_bytes)
            .max_journaling_size(JOURNAL_BYTES)
            .manual_journal_persist(true)
            .worker_threads(2)
            .open()
            .map_err(to_io)?;
        let options =
            || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES).manual_journal_persist(true);
        let keyspace = database.keyspace("state", options).map_err(to_io)?;
        Ok(Box::new(FjallTable { database, keyspace }))
    }

    fn destroy_table(&self) -> io::Result<()> {
        // Renamed first, so that a crash cannot leave half a table to be opened.
        let (table, doomed) = (self.path.join(TABLE_FOLDER), self.path.join(format!("{TABLE_FOLDER}.old")));
        let unless_missing = |result: io::Result<()>| {
            result.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
        };
        unless_missing(fs::remove_dir_all(&doomed))?;
        unless_missing(fs::rename(table, &doomed))?;
        self.sync_names()?;
        unless_missing(fs::remove_dir_all(doomed))
    }

    fn describe(&self, name: &str) -> String {
        self.path.join(name).display().to_string()
    }
}

impl AppendFile for File {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }
}

struct FjallTable {
    database: Database,
    keyspace: Keyspace,
}

impl FjallTable {
    /// fjall lets go of old versions and their files only when it seals a memtable that has later writes, which an
    /// idle node would never have.
    fn turn_over(&self) -> io::Result<()> {
        (0..2).try_for_each(|_| self.keyspace.remove(UNUSED_KEY)).map_err(to_io)?;
        self.keyspace.rotate_memtable_and_wait().map_err(to_io)
    }
}

impl Table for FjallTable {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.keyspace.get(key).map_err(to_io)?.map(Bytes::from))
    }

    fn write(&self, changes: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        let mut batch = self.database.batch();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.keyspace, key, value),
                None => batch.remove(&self.keyspace, key),
            }
        }
        batch.commit().map_err(to_io)
    }

    fn view(&self) -> Box<dyn TableView> {
        Box::new(FjallView { snapshot: self.database.snapshot(), keyspace: self.keyspace.clone() })
    }

    fn persist(&self) -> io::Result<()> {
        self.database.persist(PersistMode::SyncData).map_err(to_io)
    }

    fn compact(&self) -> io::Result<()> {
        self.turn_over()?;
        self.keyspace.major_compact().map_err(to_io)?;
        self.turn_over()
    }

    fn disk_bytes(&self) -> u64 {
        self.database.disk_space().unwrap_or(0)
    }
}

struct FjallView {
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
}

impl TableView for FjallView {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.snapshot.get(&self.keyspace, key).map_err(to_io)?.map(Bytes::from))
    }

    fn scan(&self, first: &[u8]) -> Rows {
        let rows = self.snapshot.range(&self.keyspace, first.to_vec()..);
        Box::new(rows.map(|row| row.into_inner().map(|(key, value)| (key.into(), value.into())).map_err(to_io)))
    }
}

fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        other => io::Error::other(other),
    }
}
