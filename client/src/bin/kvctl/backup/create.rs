//! Writes a backup, and then retires old ones.

use std::{fmt, mem, time::Duration};

use indicatif::{HumanBytes, ProgressBar};
use serde::Serialize;
use understudy_client::{Client, Listing};
use understudy_cluster::Entry;

use super::{
    BackupArgs, Description,
    format::{self, MANIFEST, Manifest, Part},
    store::{self, Store},
};
use crate::{
    connection::Connection,
    digest::Sha256,
    failure::{Kind, Result},
    files::Completeness,
    output::{Output, counted},
};

/// A part ends with the entry that takes it past this size.
const PART_BYTES: usize = 4 << 20;
/// A store that has just failed may need all its retries again, and the failure should be told before that.
const CLEAN_UP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub struct Summary {
    #[serde(flatten)]
    backup: Description,
    removed: u64,
}

pub async fn run(connection: &Connection, output: Output, args: &BackupArgs) -> Result<Summary> {
    let destination = store::open(&args.destination, args.common.s3_instance_credentials, output)?;
    let client = connection.bulk_client()?;
    let (name, cluster_id) = (format::new_backup_name(), client.layout().await?.layout.cluster_id);
    let folder = destination.folder(&name);
    let parts = match write_parts(&client, output, &*folder, args.compress).await {
        Ok(parts) => parts,
        Err(failure) => {
            // What cannot be removed now has no manifest, so it is never restored, and a later --keep removes it.
            let _ = tokio::time::timeout(CLEAN_UP_PATIENCE, remove(&*folder)).await;
            return Err(failure.and("no backup was made"));
        }
    };
    let consistency = connection.bulk_consistency();
    let manifest = Manifest { name, cluster_id, consistency, parts, has_lineage: true, is_compressed: args.compress };
    folder.write(MANIFEST, manifest.encode()?.into()).await?;

    let removed = match args.keep {
        Some(keep) => retire(&*destination, &manifest, keep.get())
            .await
            .map_err(|failure| failure.at(format_args!("{folder} was written, but older backups cannot be removed")))?,
        None => 0,
    };
    Ok(Summary { backup: Description::new(&*folder, manifest), removed })
}

async fn write_parts(client: &Client, output: Output, folder: &dyn Store, compress: bool) -> Result<Vec<Part>> {
    let (mut listing, mut files) = (client.entries(""), Completeness::default());
    let progress = output.count_progress("Backing up", None);
    let mut writer = PartWriter { folder, compress, progress, parts: Vec::new(), buffer: Vec::new(), entries: 0 };
    while let Some(page) = listing.next_page().await? {
        for entry in page {
            if let Some(gap) = entry.value.as_ref().and_then(|value| files.note(&entry.key, value)) {
                let (prefix, after) = gap.listing();
                writer.add_all(client.entries(prefix).after(after)).await?;
            }
            writer.add(entry).await?;
        }
    }
    if writer.entries > 0 {
        writer.end_part().await?;
    }
    Ok(writer.parts)
}

struct PartWriter<'a> {
    folder: &'a dyn Store,
    compress: bool,
    progress: ProgressBar,
    parts: Vec<Part>,
    buffer: Vec<u8>,
    entries: u64,
}

impl PartWriter<'_> {
    async fn add(&mut self, entry: Entry) -> Result {
        format::append_entry(&mut self.buffer, entry)?;
        self.entries += 1;
        self.progress.inc(1);
        if self.buffer.len() >= PART_BYTES { self.end_part().await } else { Ok(()) }
    }

    async fn add_all(&mut self, mut listing: Listing<Entry>) -> Result {
        while let Some(page) = listing.next_page().await? {
            for entry in page {
                self.add(entry).await?;
            }
        }
        Ok(())
    }

    async fn end_part(&mut self) -> Result {
        let (name, bytes) = (format::part_name(self.parts.len()), mem::take(&mut self.buffer));
        let bytes = if self.compress { format::compress(&bytes)? } else { bytes };
        let entries = mem::take(&mut self.entries);
        self.parts.push(Part { entries, bytes: bytes.len() as u64, sha256: Sha256::of(&bytes) });
        self.folder.write(&name, bytes.into()).await
    }
}

/// Removes this cluster's backups beyond the newest `keep`, and returns how many went.
///
/// Other clusters' backups stay. That includes those of an earlier cluster of the same name, which are the very ones
/// needed when it was lost and its empty successor runs the same schedule.
async fn retire(destination: &dyn Store, newest: &Manifest, keep: usize) -> Result<u64> {
    let (mut kept, mut removed) = (1, 0);
    for name in destination.backups().await?.iter().filter(|name| **name < newest.name) {
        let folder = destination.folder(name);
        let is_surplus = match folder.manifest().await {
            Ok(Some(manifest)) if manifest.cluster_id == newest.cluster_id => {
                kept += 1;
                kept > keep
            }
            Ok(None) => format::is_abandoned(name),
            Err(failure) if failure.kind != Kind::BadData => return Err(failure),
            // Another cluster's, or one that cannot be told from that.
            Ok(Some(_)) | Err(_) => false,
        };
        if is_surplus && remove(&*folder).await? {
            removed += 1;
        }
    }
    Ok(removed)
}

/// Deletes a backup's own files and no others, the manifest first. Returns whether there were any.
async fn remove(folder: &dyn Store) -> Result<bool> {
    let names = folder.names().await?;
    let manifests = names.iter().filter(|name| name.starts_with(MANIFEST));
    let others = names.iter().filter(|name| format::is_part_name(name) || format::parse_receipt(name).is_some());
    let own: Vec<_> = manifests.chain(others).collect();
    for name in &own {
        folder.delete(name).await?;
    }
    Ok(!own.is_empty())
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { backup: Description { location, entries, bytes, .. }, removed } = self;
        write!(
            formatter,
            "Backed up {} ({}) to {location}",
            counted(*entries, "entry", "entries"),
            HumanBytes(*bytes)
        )?;
        if *removed > 0 {
            write!(formatter, "\nRemoved {}", counted(*removed, "older backup", "older backups"))?;
        }
        Ok(())
    }
}
