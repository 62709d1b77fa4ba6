//! Backups in a local directory.

use std::{
    collections::BTreeSet,
    fmt,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use async_trait::async_trait;
use bytes::Bytes;

use super::store::{MAX_FILE_BYTES, Store};
use crate::{
    failure::{AtPath, Result},
    local::Staged,
};

pub struct Directory(pub PathBuf);

#[async_trait]
impl Store for Directory {
    fn folder(&self, name: &str) -> Box<dyn Store> {
        Box::new(Self(self.0.join(name)))
    }

    async fn write(&self, name: &str, bytes: Bytes) -> Result {
        create_durably(&self.0).at_path(&self.0)?;
        let path = self.0.join(name);
        let mut staged = Staged::create(&path)?;
        staged.file.write_all(&bytes).at_path(&path)?;
        staged.commit()?;
        sync(&self.0).at_path(&self.0)
    }

    async fn read(&self, name: &str) -> Result<Option<Bytes>> {
        let (path, mut bytes) = (self.0.join(name), Vec::new());
        let read = File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes));
        Ok(unless_absent(read).at_path(&path)?.map(|_| bytes.into()))
    }

    async fn names(&self) -> Result<BTreeSet<String>> {
        let entries = unless_absent(fs::read_dir(&self.0)).at_path(&self.0)?.into_iter().flatten();
        entries.map(|entry| Ok(entry.at_path(&self.0)?.file_name().to_string_lossy().into_owned())).collect()
    }

    async fn delete(&self, name: &str) -> Result {
        let path = self.0.join(name);
        unless_absent(fs::remove_file(&path)).at_path(&path)?;
        // As on S3, a folder goes with its last file. This fails, rightly, while there are others.
        let _ = fs::remove_dir(&self.0);
        Ok(())
    }
}

impl fmt::Display for Directory {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(formatter)
    }
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// A new folder survives a power cut only once its parent is synced.
fn create_durably(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let new_levels = folder.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(&folder)?;
    folder.ancestors().skip(1).take(new_levels).try_for_each(sync)
}

fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
