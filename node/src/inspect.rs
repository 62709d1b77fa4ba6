//! `kv-node inspect`: prints what a log segment, a snapshot or a data directory holds. It changes nothing.

use std::{io::Write, path::Path};

use anyhow::{Context, Result, ensure};
use understudy_cluster::api::JsonEntry;

use crate::storage::{
    self, Directory, Record,
    disk::{Disk, numbered_files, numbered_name},
    snapshot::{Manifest, Part, part},
    wal::{
        frame::{FILE_HEADER_BYTES, FileHeader, FileKind, FrameReader},
        segment,
    },
};

/// A directory gives its snapshot and then the log after it. What precedes damage is printed before that is reported.
pub fn inspect(path: &Path, output: &mut dyn Write) -> Result<()> {
    let printed = if path.is_dir() {
        print_directory(&Directory::unlocked(path), output)
    } else {
        print_named_file(path, output)
    };
    output.flush()?;
    printed
}

fn print_named_file(path: &Path, output: &mut dyn Write) -> Result<()> {
    let name =
        path.file_name().and_then(|name| name.to_str()).with_context(|| format!("{} names no file", path.display()))?;
    print_file(&Directory::unlocked(path.parent().unwrap_or(path)), name, 0, true, output)
}

fn print_directory(disk: &dyn Disk, output: &mut dyn Write) -> Result<()> {
    let (manifest, segments) = (Manifest::load(disk), numbered_files(disk, segment::PREFIX)?);
    let (parts, after_seq) = match &manifest {
        Ok(manifest) => (manifest.parts.iter().map(Part::name).collect(), manifest.oldest_seq()),
        Err(storage::Error::Damaged { .. }) => (Manifest::all_parts(disk)?, 0),
        Err(error) => return Err(error.clone().into()),
    };
    ensure!(!parts.is_empty() || !segments.is_empty(), "{} has no log and no snapshot", disk.describe(""));
    for name in &parts {
        print_file(disk, name, 0, false, output)?;
    }
    for first in &segments {
        let (name, is_last) = (numbered_name(segment::PREFIX, *first), Some(first) == segments.last());
        print_file(disk, &name, after_seq, is_last, output)?;
    }
    Ok(manifest.map(drop)?)
}

fn print_file(disk: &dyn Disk, name: &str, after_seq: u64, may_end_torn: bool, output: &mut dyn Write) -> Result<()> {
    let header = FileHeader::read(disk, name)?;
    if header.kind == FileKind::Snapshot {
        let print = |records: Vec<_>| records.into_iter().try_for_each(|it| print_record(header.base, it, output));
        return part::read(disk, name, &header, print);
    }
    let mut frames = FrameReader::open(disk, name, header.salt, FILE_HEADER_BYTES as u64, header.base)?;
    loop {
        let frame = match frames.next_frame() {
            Ok(Some(frame)) => frame,
            Ok(None) => return Ok(()),
            Err(storage::Error::Damaged { .. })
                if may_end_torn && segment::ends_torn(disk, name, &header, &frames)? =>
            {
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        let (offset, mut records) = (frame.offset, Vec::new());
        frames.records(frame, |seq, record| {
            records.push((seq, record.into_record().map_err(|error| frames.damaged(offset, error.to_string()))?));
            Ok(())
        })?;
        for (seq, record) in records.into_iter().filter(|(seq, _)| *seq > after_seq) {
            print_record(seq, record, output)?;
        }
    }
}

fn print_record(seq: u64, record: Record, output: &mut dyn Write) -> Result<()> {
    // Purges and dropped partitions concern this copy alone, and are no entries.
    let Record::Store { entry, origin } = record else { return Ok(()) };
    let json = JsonEntry { seq: Some(seq), incarnation: origin.map(|it| it.incarnation), ..entry.try_into()? };
    // A value keeps the line breaks that it was put with, and in JSON those can only be spacing.
    Ok(writeln!(output, "{}", serde_json::to_string(&json)?.replace(['\n', '\r'], " "))?)
}
