use std::io;

use rustix::io::Errno;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{action}: {cause}")]
    Io { action: String, cause: String },
    #[error(
        "{file} is damaged at offset {offset}: {problem}. If other members hold this node's data, move the data \
         directory aside and start the node again: it refills from them. Otherwise restore a backup; \
         `kv-node inspect` prints what can still be read"
    )]
    Damaged { file: String, offset: u64, problem: String },
    #[error("the state is damaged ({0}); it is rebuilt from the snapshot and the log at the next start")]
    StateDamaged(String),
    #[error("{file} has format version {found}, and this kv-node reads up to {known}: run a newer one")]
    NewerFormat { file: String, found: u32, known: u32 },
    #[error("{0}")]
    WrongDirectory(String),
    #[error("the volume is full; delete keys, or enlarge it")]
    DiskFull,
    #[error(
        "the volume is full, and space is being freed; try again. To free that of tombstones, every member must be up"
    )]
    Reclaiming,
    #[error("{action}: {cause}; raise the limit on open files or on memory")]
    Exhausted { action: String, cause: String },
    #[error("too many writes are waiting for the disk")]
    Overloaded,
    #[error("the store has stopped")]
    Stopped,
}

pub type Result<T> = std::result::Result<T, Error>;

pub(super) trait During<T> {
    /// Adds the action and the file name, which an `io::Error` lacks.
    fn during(self, verb: &str, file: &str) -> Result<T>;
}

impl<T> During<T> for io::Result<T> {
    fn during(self, verb: &str, file: &str) -> Result<T> {
        self.map_err(|error| Error::during(verb, file, &error))
    }
}

impl Error {
    /// Whether the error is transient: nothing was changed, and a retry may succeed.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self, Error::DiskFull | Error::Reclaiming | Error::Overloaded | Error::Exhausted { .. })
    }

    pub(super) fn during(verb: &str, file: &str, cause: &io::Error) -> Self {
        let (action, message) = (format!("cannot {verb} {file}"), cause.to_string());
        match (cause.kind(), Errno::from_io_error(cause)) {
            (io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded, _) => Error::DiskFull,
            (_, Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => Error::Exhausted { action, cause: message },
            _ => Error::Io { action, cause: message },
        }
    }
}

/// Ignores `DiskFull`, for work that can be postponed until there is free space.
pub(super) fn unless_disk_full(result: Result<()>) -> Result<()> {
    result.or_else(|error| if error == Error::DiskFull { Ok(()) } else { Err(error) })
}

pub(super) fn damaged(cause: impl ToString) -> Error {
    Error::StateDamaged(cause.to_string())
}

/// Classifies a failed read of the state. Only errors that point to bad or missing files count as damage, because a
/// rebuild repairs nothing else.
pub(super) fn unreadable(cause: io::Error) -> Error {
    const DAMAGE: [Errno; 7] =
        [Errno::IO, Errno::BADMSG, Errno::UCLEAN, Errno::NOENT, Errno::ISDIR, Errno::NOTDIR, Errno::INVAL];
    let is_damage = Errno::from_io_error(&cause).is_none_or(|errno| DAMAGE.contains(&errno));
    match Error::during("use", "the state", &cause) {
        Error::Io { .. } if is_damage => damaged(cause),
        other => other,
    }
}

pub(super) fn unwritable(cause: io::Error) -> Error {
    Error::during("write", "the state", &cause)
}
