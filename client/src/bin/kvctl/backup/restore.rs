//! Reads a backup twice: once to check all of it, and only then to load it.

use std::{fmt, mem};

use serde::Serialize;
use understudy_client::{
    Client, Entry,
    api::{MAX_BATCH_OPERATIONS, MergeReply},
};

use super::{
    Description, RestoreArgs,
    format::{self, MANIFEST, Manifest, Part},
    store::{self, Store},
};
use crate::{
    connection::Connection,
    failure::{Failure, Kind, Result},
    output::{Output, counted},
};

const BATCH_BYTES: usize = 4 << 20;

#[derive(Serialize)]
pub struct Summary {
    #[serde(flatten)]
    backup: Description,
    /// Absent in a dry run.
    #[serde(flatten)]
    merged: Option<MergeReply>,
}

struct Backup {
    folder: Box<dyn Store>,
    manifest: Manifest,
}

pub async fn run(connection: &Connection, output: Output, args: &RestoreArgs) -> Result<Summary> {
    let source = store::open(&args.source, args.common.s3_instance_credentials)?;
    let client = connection.bulk_client()?;
    let untouched = |failure: Failure| failure.and("nothing was restored");
    let backup = Backup::find(source, output).await.map_err(untouched)?;
    backup.check(output).await.map_err(untouched)?;

    let mut merged = None;
    if !args.dry_run {
        let loaded = backup.load(&client, output).await;
        merged = Some(loaded.map_err(|failure| failure.and("the restore is incomplete, and can safely be run again"))?);
    }
    Ok(Summary { backup: Description::new(&*backup.folder, backup.manifest), merged })
}

impl Backup {
    /// A damaged newest backup is an error, since an older one in its place would silently lose data.
    async fn find(source: Box<dyn Store>, output: Output) -> Result<Self> {
        if let Some(manifest) = source.manifest().await? {
            return Ok(Self { folder: source, manifest });
        }
        let backups = source.backups().await?;
        for name in &backups {
            let folder = source.folder(name);
            match folder.manifest().await? {
                Some(manifest) => return Ok(Self { folder, manifest }),
                None => output.note(format_args!("Passing over {folder}, which is unfinished")),
            }
        }
        Err(if !backups.is_empty() {
            Failure::bad_data(format!("no backup in {source} is finished: none has a {MANIFEST}"))
        } else if source.names().await?.iter().any(|name| format::is_part_name(name)) {
            Failure::bad_data(format!("{source} is unfinished: it has no {MANIFEST}"))
        } else {
            Failure::new(Kind::NotFound, format!("there is no backup in {source}"))
        })
    }

    async fn read_part(&self, index: usize, part: &Part) -> Result<Vec<Entry>> {
        let name = format::part_name(index);
        let bytes = self.folder.read(&name).await?.ok_or_else(|| Failure::bad_data("it is missing"));
        let entries = bytes.and_then(|bytes| part.decode(&bytes));
        entries.map_err(|failure| failure.at(format_args!("{} is damaged at {name}", self.folder)))
    }

    async fn check(&self, output: Output) -> Result {
        let progress = output.byte_progress("Checking", self.manifest.bytes());
        for (index, part) in self.manifest.parts.iter().enumerate() {
            self.read_part(index, part).await?;
            progress.inc(part.bytes);
        }
        Ok(())
    }

    async fn load(&self, client: &Client, output: Output) -> Result<MergeReply> {
        let progress = output.byte_progress("Restoring", self.manifest.bytes());
        let mut total = MergeReply::default();
        for (index, part) in self.manifest.parts.iter().enumerate() {
            for batch in batches(self.read_part(index, part).await?) {
                let MergeReply { applied, ignored, .. } = client.merge(batch).await?;
                total.applied += applied;
                total.ignored += ignored;
            }
            progress.inc(part.bytes);
        }
        Ok(total)
    }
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
        let (entries, location) = (counted(self.backup.entries, "entry", "entries"), &self.backup.location);
        match &self.merged {
            None => write!(formatter, "{location} is whole, with {entries}"),
            Some(MergeReply { applied, ignored, .. }) => write!(
                formatter,
                "Restored {entries} from {location}: {applied} written, {ignored} already there or outdated"
            ),
        }
    }
}
