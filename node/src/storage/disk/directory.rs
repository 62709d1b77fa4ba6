//! The `Disk` of a real node: a data directory, with the table in a subdirectory.

use std::{
    fs::{self, File, TryLockError},
    io::{self, BufReader, Read, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use rustix::{
    fs::{Advice, fadvise},
    process::{getegid, geteuid},
};

use super::{AppendFile, Disk, Space, Table, table::LsmTable};
use crate::storage::error::{During, Error, Result};

const LOCK_FILE: &str = "lock";
const TABLE_FOLDER: &str = "state";
const READ_BUFFER_BYTES: usize = 64 << 10;
const FREED_AT_ONCE_BYTES: u64 = 1 << 20;
const PAUSE_WHILE_FREEING: Duration = Duration::from_millis(2);
/// Padding is written in small pieces: the kernel caches a larger write in larger pages, which slow each later sync.
static ZEROS: [u8; 16 << 10] = [0; 16 << 10];

pub struct Directory {
    path: PathBuf,
    cache_bytes: u64,
    _lock: Option<File>,
}

impl Directory {
    /// Creates the directory if it is missing, and locks it until the returned value is dropped.
    pub fn lock(path: &Path, cache_bytes: u64) -> Result<Self> {
        let shown = path.display().to_string();
        fs::create_dir_all(path).map_err(|cause| unusable(path, "create", cause))?;
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        // Persist a new directory's name. Ignore errors, since this user may have no access to a mount's parent.
        File::open(parent).and_then(|parent| parent.sync_all()).ok();
        let lock = File::options().create(true).append(true).open(path.join(LOCK_FILE));
        let lock = lock.map_err(|cause| unusable(path, "write in", cause))?;
        // A killed process may have renamed a file without syncing the directory.
        File::open(path).and_then(|folder| folder.sync_all()).during("sync", &shown)?;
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
        // The lock stops `free_gently` from truncating the file while it is being read.
        file.try_lock_shared().ok();
        let length = file.metadata()?.len();
        file.seek(SeekFrom::Start(offset))?;
        Ok((Box::new(BufReader::with_capacity(READ_BUFFER_BYTES, file)), length))
    }

    fn uncache(&self, name: &str) -> io::Result<()> {
        let file = File::open(self.path.join(name))?;
        file.sync_data()?;
        Ok(fadvise(&file, 0, None, Advice::DontNeed)?)
    }

    fn append(&self, name: &str) -> io::Result<Box<dyn AppendFile>> {
        let file = File::options().create(true).write(true).truncate(false).open(self.path.join(name))?;
        let end = file.metadata()?.len();
        Ok(Box::new(OpenFile { file: Arc::new(file), end, padded_end: end }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))?;
        self.sync_names()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))?;
        self.sync_names()
    }

    fn remove_gently(&self, name: &str) -> io::Result<()> {
        let file = File::options().write(true).open(self.path.join(name));
        self.remove(name)?;
        file.map_or(Ok(()), |file| free_gently(&file))
    }

    fn space(&self) -> io::Result<Space> {
        space_of(&self.path)
    }

    fn used_bytes(&self) -> io::Result<u64> {
        bytes_under(&self.path)
    }

    fn open_table(&self) -> io::Result<Box<dyn Table>> {
        Ok(Box::new(LsmTable::open(&self.path.join(TABLE_FOLDER), self.cache_bytes)?))
    }

    fn destroy_table(&self) -> io::Result<()> {
        // Rename first, so that a crash cannot leave a half-deleted table for the next start to open.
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

/// A file that is deleted meanwhile, or a folder that cannot be read, such as `lost+found`, counts as empty.
fn bytes_under(folder: &Path) -> io::Result<u64> {
    let bytes = |entry: fs::DirEntry| match entry.metadata()? {
        found if found.is_dir() => bytes_under(&entry.path()),
        found => Ok(found.blocks() * 512),
    };
    Ok(fs::read_dir(folder)?.flatten().flat_map(bytes).sum())
}

pub(super) fn space_of(path: &Path) -> io::Result<Space> {
    let stats = rustix::fs::statvfs(path)?;
    // Some file systems, such as those of FUSE, report no size.
    if stats.f_blocks == 0 {
        return Err(io::ErrorKind::Unsupported.into());
    }
    Ok(Space { capacity_bytes: stats.f_blocks * stats.f_frsize, available_bytes: stats.f_bavail * stats.f_frsize })
}

/// Says why the data directory cannot be written, and what to do about it.
fn unusable(path: &Path, verb: &str, cause: io::Error) -> Error {
    let nearest = path.ancestors().find_map(|folder| Some((folder, folder.metadata().ok()?)));
    let advice = match (cause.kind(), nearest) {
        (io::ErrorKind::PermissionDenied, Some((folder, found))) => format!(
            "{} belongs to {}:{} with mode {:o}, and this process runs as {}:{}. Give it to that user with chown -R. On \
             Kubernetes this means that the volume ignores fsGroup, as minikube's do off its first node: use another \
             storage class, such as that of minikube's addon storage-provisioner-rancher",
            folder.display(),
            found.uid(),
            found.gid(),
            found.mode() & 0o7777,
            geteuid().as_raw(),
            getegid().as_raw(),
        ),
        (io::ErrorKind::ReadOnlyFilesystem, _) => "mount a writable volume there, or name another --data-dir".into(),
        _ => return Error::during(verb, &path.display().to_string(), &cause),
    };
    Error::WrongDirectory(format!("cannot {verb} {}: {cause}; {advice}", path.display()))
}

/// Truncates an unlinked file in small steps. A file system that discards freed blocks would stall the device if a
/// large file were freed at once.
pub(crate) fn free_gently(file: &File) -> io::Result<()> {
    let metadata = file.metadata()?;
    // A file that still has a hard link, or that a reader has locked, must not be truncated.
    let steps = if metadata.nlink() == 0 && file.try_lock().is_ok() { metadata.len() / FREED_AT_ONCE_BYTES } else { 0 };
    (1..=steps).rev().try_for_each(|step| {
        thread::sleep(PAUSE_WHILE_FREEING);
        file.set_len(step * FREED_AT_ONCE_BYTES)
    })
}

struct OpenFile {
    file: Arc<File>,
    end: u64,
    padded_end: u64,
}

impl AppendFile for OpenFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.end)?;
        self.end += bytes.len() as u64;
        Ok(())
    }

    fn pad(&mut self, length: u64) -> io::Result<()> {
        self.padded_end = self.padded_end.max(self.end);
        while self.padded_end < length {
            let zeros = &ZEROS[..ZEROS.len().min((length - self.padded_end) as usize)];
            self.file.write_all_at(zeros, self.padded_end)?;
            self.padded_end += zeros.len() as u64;
        }
        Ok(())
    }

    fn prepare_sync(&self) -> Box<dyn FnOnce() -> io::Result<()> + Send> {
        let file = self.file.clone();
        Box::new(move || file.sync_data())
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        (self.end, self.padded_end) = (length, length);
        self.file.set_len(length)
    }
}
