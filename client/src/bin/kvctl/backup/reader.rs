//! One finished backup, read a part at a time.

use understudy_cluster::Entry;

use super::{
    format::{self, Manifest},
    store::Store,
};
use crate::failure::{Failure, Result};

pub struct Backup {
    pub folder: Box<dyn Store>,
    pub manifest: Manifest,
}

/// A position in a backup.
pub struct Reader<'a> {
    backup: &'a Backup,
    next_part: usize,
}

impl Backup {
    pub fn reader(&self) -> Reader<'_> {
        Reader { backup: self, next_part: 0 }
    }
}

impl Reader<'_> {
    /// The entries of the next part, checked against the manifest, and its size in bytes.
    pub async fn next_part(&mut self) -> Result<Option<(Vec<Entry>, u64)>> {
        let Backup { folder, manifest } = self.backup;
        let Some(part) = manifest.parts.get(self.next_part) else { return Ok(None) };
        let name = format::part_name(self.next_part);
        self.next_part += 1;
        let bytes = folder.read(&name).await?.ok_or_else(|| Failure::bad_data("it is missing"));
        let entries = bytes.and_then(|bytes| part.decode(&bytes, manifest.is_compressed));
        let entries = entries.map_err(|failure| failure.at(format_args!("{folder} is damaged at {name}")))?;
        Ok(Some((entries, part.bytes)))
    }
}
