//! Local files: input that can be read twice, and output that appears only when it is whole.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Read, Seek, Write},
    path::{Path, PathBuf},
};

use crate::failure::{AtPath, Failure, Kind, Result};

/// As in the kernel.
const MAX_LINKS: usize = 40;

/// The path that stands for standard input or output.
pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Standard input, unless it is a terminal, where waiting would look like a hang.
pub fn piped_stdin(if_terminal: &str) -> Result<io::Stdin> {
    let stdin = io::stdin();
    if stdin.is_terminal() { Err(Failure::new(Kind::Usage, if_terminal)) } else { Ok(stdin) }
}

/// Opens `path`. What cannot be rewound, such as a pipe, is first copied to a temporary file.
pub fn open_rereadable(path: &Path) -> Result<File> {
    if is_dash(path) {
        return spool(piped_stdin("name a file, or pipe one to standard input")?);
    }
    let file = File::open(path).at_path(path)?;
    match file.metadata().at_path(path)? {
        metadata if metadata.is_file() => Ok(file),
        metadata if metadata.is_dir() => Err(Failure::new(Kind::Usage, "this is a directory").at(path.display())),
        _ => spool(file),
    }
}

fn spool(mut input: impl Read) -> Result<File> {
    let copied = tempfile::tempfile().and_then(|mut file| {
        io::copy(&mut input, &mut file)?;
        file.rewind().map(|()| file)
    });
    copied.map_err(|error| Failure::from(error).at("cannot copy the input to a temporary file (see TMPDIR)"))
}

/// Where to write `path` without staging: standard output, a pipe or a device. `None` for an ordinary file.
pub fn open_stream(path: &Path) -> Result<Option<Box<dyn Write>>> {
    if is_dash(path) {
        return Ok(Some(Box::new(io::stdout())));
    }
    let target = follow_links(path).at_path(path)?;
    if fs::symlink_metadata(&target).is_ok_and(|metadata| !metadata.is_file()) {
        // Not truncated: /dev/stdout may stand for a file that the shell opened with `>>`.
        return Ok(Some(Box::new(File::options().append(true).open(path).at_path(path)?)));
    }
    Ok(None)
}

/// What `path` leads to, whether or not that exists. A link in /proc stands for an open file, and is not followed.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        let folder = fs::canonicalize(std::path::absolute(&path)?.parent().unwrap_or(Path::new("/")))?;
        if folder.starts_with("/proc") {
            return Ok(path);
        }
        path = folder.join(target);
    }
    Err(io::Error::other("it is a loop of symbolic links"))
}

/// A file that is written under another name, and takes its own when it is complete.
pub struct Staged {
    pub file: File,
    pub partial: PathBuf,
    path: PathBuf,
}

impl Staged {
    /// Opens `PATH.TAG.partial`, with whatever an earlier run left in it. A link stays, and its target is replaced.
    pub fn open(path: &Path, tag: &str) -> Result<Self> {
        let path = &follow_links(path).at_path(path)?;
        let partial = path.with_added_extension(format!("{tag}.partial"));
        let file = File::options().read(true).append(true).create(true).open(&partial).at_path(path)?;
        if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(Failure::new(Kind::Other, "another kvctl is writing it").at(path.display()));
        }
        if let Ok(replaced) = fs::metadata(path) {
            file.set_permissions(replaced.permissions()).at_path(&partial)?;
        }
        Ok(Self { file, partial, path: path.into() })
    }

    /// The same, but empty.
    pub fn create(path: &Path) -> Result<Self> {
        let staged = Self::open(path, "kvctl")?;
        staged.file.set_len(0).at_path(&staged.partial)?;
        Ok(staged)
    }

    pub fn commit(self) -> Result {
        self.file.sync_all().and_then(|()| fs::rename(&self.partial, &self.path)).at_path(&self.path)
    }

    pub fn discard(self) {
        // The failure that led here is the one to report.
        let _ = fs::remove_file(self.partial);
    }
}
