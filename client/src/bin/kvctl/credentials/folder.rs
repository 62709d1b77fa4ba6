//! A folder that only its owner can read, whose files appear whole or not at all.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

use crate::failure::{AtPath, Result};

pub struct Folder {
    root: PathBuf,
    /// Two runs at once would each make an authority.
    _lock: File,
}

impl Folder {
    pub fn open(root: &Path) -> Result<Self> {
        let lock = create_private(root).and_then(|()| File::open(root)).at_path(root)?;
        lock.lock().at_path(root)?;
        Ok(Self { root: root.into(), _lock: lock })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn read(&self, name: &str) -> Result<Option<String>> {
        match fs::read_to_string(self.path(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).at_path(&self.path(name)),
        }
    }

    /// Returns what the file holds afterwards.
    pub fn keep_or_create(&self, name: &str, make: impl FnOnce() -> Result<String>) -> Result<String> {
        if let Some(kept) = self.read(name)? {
            return Ok(kept);
        }
        let made = make()?;
        self.replace(name, &made).map(|()| made)
    }

    pub fn replace(&self, name: &str, content: &str) -> Result {
        let path = self.path(name);
        let parent = path.parent().unwrap_or(&self.root);
        let written = create_private(parent).and_then(|()| {
            // It has the mode 0600 from the start.
            let mut file = NamedTempFile::new_in(parent)?;
            file.write_all(content.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(parent)?.sync_all()
        });
        written.at_path(&path)
    }
}

fn create_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}
