//! The manifest lists the snapshot's parts, and groups them into the key ranges that the next snapshot replaces.

use std::{io, ops::Range};

use serde::{Deserialize, Serialize};
use understudy_cluster::api::SnapshotInfo;

use crate::storage::{
    disk::{
        Disk,
        document::{self, Document},
        numbered_files, numbered_name,
    },
    error::{During, Error, Result},
};

const PREFIX: &str = "snapshot-";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    /// In key order. Each part's range starts after the previous part's last key.
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Part {
    /// The last log record that the part includes.
    pub seq: u64,
    /// Tells apart the parts that end at one record. A snapshot of format 1 or 2 is a single file with no number, and
    /// has no manifest.
    pub number: Option<u64>,
    /// The last key of the part's range, or `None` for the final part.
    pub through: Option<String>,
    pub entries: u64,
    pub bytes: u64,
    /// The size of the entries before compression.
    pub data_bytes: u64,
}

/// Neighbouring parts that are replaced together.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct KeyRange {
    pub after: Option<String>,
    pub through: Option<String>,
    pub oldest_seq: u64,
}

impl Document for Manifest {
    const FILE: &str = "manifest";
    const FORMAT: u32 = 1;
}

impl Part {
    pub(super) fn empty(seq: u64, number: Option<u64>) -> Self {
        Self { seq, number, through: None, entries: 0, bytes: 0, data_bytes: 0 }
    }

    pub fn name(&self) -> String {
        numbered_name(PREFIX, self.seq) + &self.number.map_or_else(String::new, |number| format!("-{number}"))
    }
}

impl Manifest {
    pub fn load(disk: &dyn Disk) -> Result<Self> {
        if let Some(manifest) = document::load::<Self>(disk)? {
            let (file, problem) = (disk.describe(Self::FILE), "its parts do not cover all keys in order".into());
            return if manifest.covers_all_keys() {
                Ok(manifest)
            } else {
                Err(Error::Damaged { file, offset: 0, problem })
            };
        }
        let Some(seq) = numbered_files(disk, PREFIX)?.pop() else { return Ok(Self::default()) };
        let whole = Part::empty(seq, None);
        let (_, bytes) = disk.read(&whole.name(), 0).during("open", &disk.describe(&whole.name()))?;
        Ok(Self { parts: vec![Part { bytes, ..whole }] })
    }

    /// A damaged manifest is removed, so that a new snapshot can be taken.
    pub(super) fn load_or_discard(disk: &dyn Disk) -> Result<Self> {
        match Self::load(disk) {
            Err(error @ Error::Damaged { .. }) => {
                tracing::warn!(event = "snapshot_discarded", %error, "replacing a snapshot whose manifest is damaged");
                disk.remove(Self::FILE).during("remove", &disk.describe(Self::FILE))?;
                Self::load(disk)
            }
            loaded => loaded,
        }
    }

    /// Deletes the snapshot. The manifest goes first, so that a crash leaves no snapshot rather than some parts of one.
    pub(in crate::storage) fn discard(disk: &dyn Disk) -> Result<()> {
        match disk.remove(Self::FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => removed.during("remove", &disk.describe(Self::FILE))?,
        }
        Self::default().remove_unlisted(disk)
    }

    /// The names of all parts on disk, whether or not the manifest lists them, oldest first.
    pub fn all_parts(disk: &dyn Disk) -> Result<Vec<String>> {
        let mut names = disk.list().during("list", &disk.describe(""))?;
        names.retain(|name| is_part_name(name));
        names.sort();
        Ok(names)
    }

    fn covers_all_keys(&self) -> bool {
        self.parts.split_last().is_some_and(|(last, others)| {
            let ends = others.iter().map(|part| &part.through);
            last.through.is_none() && ends.clone().all(Option::is_some) && ends.is_sorted_by(|end, next| end < next)
        })
    }

    /// The last record that every part includes. A rebuild needs the log after this record.
    pub fn oldest_seq(&self) -> u64 {
        self.parts.iter().map(|part| part.seq).min().unwrap_or(0)
    }

    pub fn newest_seq(&self) -> u64 {
        self.parts.iter().map(|part| part.seq).max().unwrap_or(0)
    }

    pub fn info(&self) -> SnapshotInfo {
        let sum = |of: fn(&Part) -> u64| self.parts.iter().map(of).fold(0, u64::saturating_add);
        SnapshotInfo { seq: self.oldest_seq(), entries: sum(|part| part.entries), bytes: sum(|part| part.bytes) }
    }

    pub(super) fn next_number(&self) -> u64 {
        self.parts.iter().filter_map(|part| part.number).max().map_or(0, |last| last.wrapping_add(1))
    }

    /// Key ranges that cover all keys, in order. Adjacent parts share a range if together they fit in `part_bytes`.
    pub(super) fn ranges(&self, part_bytes: u64) -> Vec<KeyRange> {
        let (mut ranges, mut last_bytes) = (Vec::<KeyRange>::new(), 0u64);
        for Part { seq, through, data_bytes, .. } in &self.parts {
            last_bytes = last_bytes.saturating_add(*data_bytes);
            match ranges.last_mut() {
                Some(last) if last_bytes <= part_bytes => {
                    (last.through, last.oldest_seq) = (through.clone(), last.oldest_seq.min(*seq));
                }
                last => {
                    let after = last.and_then(|last| last.through.clone());
                    ranges.push(KeyRange { after, through: through.clone(), oldest_seq: *seq });
                    last_bytes = *data_bytes;
                }
            }
        }
        if ranges.is_empty() { vec![KeyRange { after: None, through: None, oldest_seq: 0 }] } else { ranges }
    }

    /// A copy of the manifest in which `parts` replace the parts that cover `range`.
    pub(super) fn with(&self, range: &KeyRange, parts: Vec<Part>) -> Self {
        let mut changed = self.clone();
        changed.parts.splice(self.places_of(range), parts);
        changed
    }

    fn places_of(&self, range: &KeyRange) -> Range<usize> {
        let past = |key: &String| self.parts.partition_point(|part| part.through.as_ref().is_some_and(|it| it <= key));
        range.after.as_ref().map_or(0, past)..range.through.as_ref().map_or(self.parts.len(), past)
    }

    /// Deletes the parts that were replaced, and those that a failed snapshot wrote but never listed.
    pub(super) fn remove_unlisted(&self, disk: &dyn Disk) -> Result<()> {
        let listed: Vec<_> = self.parts.iter().map(Part::name).collect();
        let names = Self::all_parts(disk)?;
        let mut unlisted = names.iter().filter(|name| !listed.contains(name));
        unlisted.try_for_each(|name| disk.remove_gently(name).during("remove", &disk.describe(name)))
    }
}

/// Matches strictly, so that an administrator's copy under another name is not deleted as an unlisted part.
fn is_part_name(name: &str) -> bool {
    name.strip_prefix(PREFIX).is_some_and(|numbers| numbers.splitn(2, '-').all(|number| number.parse::<u64>().is_ok()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(seq: u64, through: Option<&str>, data_bytes: u64) -> Part {
        Part { through: through.map(Into::into), data_bytes, ..Part::empty(seq, Some(seq)) }
    }

    #[test]
    fn parts_that_have_shrunk_are_replaced_together_and_the_rest_stay() {
        let parts = vec![part(1, Some("b"), 9), part(3, Some("d"), 4), part(2, Some("f"), 6), part(4, None, 1)];
        let manifest = Manifest { parts };
        let ranges = manifest.ranges(10);
        let shown: Vec<_> =
            ranges.iter().map(|it| (it.after.as_deref(), it.through.as_deref(), it.oldest_seq)).collect();
        assert_eq!(shown, [(None, Some("b"), 1), (Some("b"), Some("f"), 2), (Some("f"), None, 4)]);

        let replaced = |range: &KeyRange| {
            let parts = manifest.with(range, vec![part(7, range.through.as_deref(), 0)]).parts;
            parts.iter().map(|part| part.seq).collect::<Vec<_>>()
        };
        assert_eq!(
            ranges.iter().map(replaced).collect::<Vec<_>>(),
            [vec![7, 3, 2, 4], vec![1, 7, 4], vec![1, 3, 2, 7]]
        );
    }
}
