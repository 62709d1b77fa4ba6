//! `kv-node inspect`: prints what a log segment, a snapshot or a data directory holds. It changes nothing.

use std::{io::Write, path::Path};

use anyhow::{Context, Result, ensure};
use understudy_cluster::api::JsonEntry;

use crate::storage::{
    self, Directory, Record,
    disk::{Disk, numbered_files, numbered_name},
    snapshot,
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
    let (snapshot, segments) = (numbered_files(disk, snapshot::PREFIX)?.pop(), numbered_files(disk, segment::PREFIX)?);
    ensure!(snapshot.is_some() || !segments.is_empty(), "{} has no log and no snapshot", disk.describe(""));
    if let Some(seq) = snapshot {
        print_file(disk, &snapshot::name(seq), 0, false, output)?;
    }
    for first in &segments {
        print_file(
            disk,
            &numbered_name(segment::PREFIX, *first),
            snapshot.unwrap_or(0),
            Some(first) == segments.last(),
            output,
        )?;
    }
    Ok(())
}

fn print_file(disk: &dyn Disk, name: &str, after_seq: u64, may_end_torn: bool, output: &mut dyn Write) -> Result<()> {
    let header = FileHeader::read(disk, name)?;
    let is_log = header.kind == FileKind::Log;
    let mut frames =
        FrameReader::open(disk, name, header.salt, FILE_HEADER_BYTES as u64, if is_log { header.base } else { 0 })?;
    loop {
        let frame = match frames.next_frame() {
            Ok(Some(frame)) if is_log || frame.header.count > 0 => frame,
            Ok(None) if !is_log => return Err(frames.damaged(frames.end, "the snapshot has no end mark").into()),
            Ok(_) => return Ok(()),
            Err(storage::Error::Damaged { .. })
                if is_log && may_end_torn && segment::ends_torn(disk, name, &header, &frames)? =>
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
        for (seq, record) in records.into_iter().filter(|(seq, _)| !is_log || *seq > after_seq) {
            // Purges and dropped partitions concern this copy alone, and are no entries.
            if let Record::Store { entry, origin } = record {
                let json = JsonEntry {
                    seq: Some(if is_log { seq } else { header.base }),
                    incarnation: origin.map(|it| it.incarnation),
                    ..entry.try_into()?
                };
                // A value keeps the line breaks that it was put with, and in JSON those can only be spacing.
                writeln!(output, "{}", serde_json::to_string(&json)?.replace(['\n', '\r'], " "))?;
            }
        }
    }
}
