//! Reads a backup twice: once to check all of it, and only then to load it.

use std::{fmt, mem};

use bytes::Bytes;
use serde::Serialize;
use understudy_client::{
    Client, Operation,
    api::{MAX_BATCH_OPERATIONS, MergeReply},
};
use understudy_cluster::Entry;

use super::{Description, RestoreArgs, choice, format, reader::Backup, store};
use crate::{
    connection::Connection,
    digest::Sha256,
    failure::{Failure, Result},
    files::Completeness,
    output::{Output, counted},
};

const BATCH_BYTES: usize = 4 << 20;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    #[serde(flatten)]
    backup: Description,
    /// With a prefix: the entries that have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    selected: Option<u64>,
    /// Absent in a dry run.
    #[serde(flatten)]
    merged: Option<MergeReply>,
    /// Stored files of which the backup has the manifest and not every chunk.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    incomplete_files: Vec<Sha256>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
}

struct Restore<'a> {
    backup: &'a Backup,
    prefix: &'a str,
    output: Output,
}

pub async fn run(connection: &Connection, output: Output, args: &RestoreArgs) -> Result<Summary> {
    let source = store::open(&args.source, args.common.s3_instance_credentials, output)?;
    let client = connection.bulk_client()?;
    let untouched = |failure: Failure| failure.and("nothing was restored");
    let backup = choice::choose(source, args.cluster, output).await.map_err(untouched)?;
    let restore = Restore { backup: &backup, prefix: args.prefix.as_deref().unwrap_or_default(), output };
    let (selected, incomplete_files) = restore.check().await.map_err(untouched)?;

    let (mut merged, mut notes) = (None, Vec::new());
    if !args.dry_run {
        let loaded = restore.load(&client, args.overwrite).await;
        let loaded = loaded.map_err(|failure| failure.and("the restore is incomplete, and can safely be run again"))?;
        if loaded.ignored > 0 && !args.overwrite {
            notes.push(format!(
                "The cluster has the same version of {}, or a later write or delete, and a restore undoes none. To \
                 bring the backup's values back all the same, add --overwrite, with --prefix P for only some keys",
                counted(loaded.ignored as u64, "key", "keys")
            ));
        }
        if args.overwrite && (loaded.ignored > 0 || selected == 0) {
            let lack = match loaded.ignored as u64 {
                0 => "has no such key".to_owned(),
                gone => format!("has {} as deleted or expired", counted(gone, "key", "keys")),
            };
            notes.push(format!("This backup {lack}. If it was taken after the delete, name an older one's folder"));
        }
        if restore.prefix.is_empty() {
            // The source may be read-only. A later restore can then mostly tell from the entries.
            let _ = tokio::time::timeout(connection.timeout, restore.leave_receipt(&client)).await;
        }
        merged = Some(loaded);
    }
    for name in &incomplete_files {
        output.note(format_args!("The backup lacks chunks of the file {name}; `kvctl file put` stores it again"));
    }
    notes.iter().for_each(|note| output.note(note));
    let selected = args.prefix.as_ref().map(|_| selected);
    Ok(Summary {
        backup: Description::new(&*backup.folder, backup.manifest),
        selected,
        merged,
        incomplete_files,
        notes,
    })
}

impl Restore<'_> {
    /// Returns how many entries have the prefix, and the files among them that are not whole.
    async fn check(&self) -> Result<(u64, Vec<Sha256>)> {
        let progress = self.output.byte_progress("Checking", self.backup.manifest.bytes());
        let (mut reader, mut files) = (self.backup.reader(), Completeness::default());
        let (mut selected, mut incomplete) = (0, Vec::new());
        while let Some((entries, bytes)) = reader.next_part().await? {
            for entry in entries {
                let gap = entry.value.and_then(|value| files.note(&entry.key, &value));
                if entry.key.starts_with(self.prefix) {
                    selected += 1;
                    incomplete.extend(gap.map(|gap| gap.name));
                }
            }
            progress.inc(bytes);
        }
        Ok((selected, incomplete))
    }

    async fn load(&self, client: &Client, overwrite: bool) -> Result<MergeReply> {
        let progress = self.output.byte_progress("Restoring", self.backup.manifest.bytes());
        let (mut reader, mut total) = (self.backup.reader(), MergeReply::default());
        while let Some((mut entries, bytes)) = reader.next_part().await? {
            entries.retain(|entry| entry.key.starts_with(self.prefix));
            for batch in batches(entries).into_iter().filter(|batch| !batch.is_empty()) {
                let count = batch.len();
                let applied =
                    if overwrite { put_anew(client, batch).await? } else { client.merge(batch).await?.applied };
                total.applied += applied;
                total.ignored += count - applied;
            }
            progress.inc(bytes);
        }
        Ok(total)
    }

    async fn leave_receipt(&self, client: &Client) -> Result {
        let target = client.layout().await?.layout.cluster_id;
        if target == self.backup.manifest.cluster_id {
            return Ok(());
        }
        self.backup.folder.write(&format::new_receipt_name(target), Bytes::new()).await
    }
}

/// Gives the values new stamps, and returns how many there were. A tombstone or an expired value would only delete.
async fn put_anew(client: &Client, entries: Vec<Entry>) -> Result<usize> {
    let now_ms = jiff::Timestamp::now().as_millisecond().unsigned_abs();
    let puts = entries.into_iter().filter(|entry| entry.is_live(now_ms)).filter_map(|entry| {
        let put = Operation::put(entry.key, entry.value?);
        Some(entry.expires_at.into_iter().fold(put, Operation::expires_at))
    });
    let outcomes: Vec<_> = client.batch(puts).await?.into_iter().collect::<Result<_, _>>()?;
    Ok(outcomes.len())
}

fn batches(entries: Vec<Entry>) -> Vec<Vec<Entry>> {
    let (mut batches, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
    for entry in entries {
        if !batch.is_empty() && (batch.len() == MAX_BATCH_OPERATIONS || bytes + entry.size() > BATCH_BYTES) {
            batches.push(mem::take(&mut batch));
            bytes = 0;
        }
        bytes += entry.size();
        batch.push(entry);
    }
    batches.push(batch);
    batches
}

impl fmt::Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut entries, location) = (counted(self.backup.entries, "entry", "entries"), &self.backup.location);
        if let Some(selected) = self.selected {
            entries = format!("{selected} of {entries}");
        }
        match &self.merged {
            None => write!(
                formatter,
                "{location} is whole, with {entries}{}",
                self.selected.map_or("", |_| " under the prefix")
            ),
            Some(MergeReply { applied, ignored, .. }) => write!(
                formatter,
                "Restored {entries} from {location}: {applied} written, {ignored} already there or outdated"
            ),
        }
    }
}
