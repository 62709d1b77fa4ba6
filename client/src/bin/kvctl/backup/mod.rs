//! `backup` and `restore`: every entry with its stamp and expiry, tombstones too.

mod choice;
mod create;
mod directory;
mod format;
mod reader;
mod restore;
#[cfg(feature = "s3")]
mod s3;
mod store;

use std::{fs, num::NonZeroUsize, path::PathBuf};

use serde::Serialize;
use understudy_cluster::ClusterId;

use self::{format::Manifest, store::Store};
use crate::{
    connection::Connection,
    failure::{AtPath, Failure, Result},
    output::{Output, to_json},
};

/// Keeps a failure well within the 4 KiB of a Kubernetes termination message.
const MAX_RESULT_MESSAGE_BYTES: usize = 2048;

#[derive(clap::Args)]
pub struct BackupArgs {
    /// A directory or s3://BUCKET/PREFIX, in which the backup gets a folder of its own
    #[arg(value_name = "DEST")]
    destination: String,
    /// Afterwards, delete all but the newest N backups of this cluster there [default: delete none]
    #[arg(long, env = "KVCTL_BACKUP_KEEP", value_name = "N")]
    keep: Option<NonZeroUsize>,
    /// Compress the parts with gzip
    #[arg(long, env = "KVCTL_BACKUP_COMPRESS")]
    compress: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// One backup, or a DEST, which stands for its newest finished backup
    source: String,
    /// Where DEST holds backups of several clusters: take the newest of this one
    #[arg(long, env = "KVCTL_RESTORE_CLUSTER", value_name = "ID", value_parser = cluster_id)]
    cluster: Option<ClusterId>,
    /// Only keys that start with this
    #[arg(long, env = "KVCTL_RESTORE_PREFIX")]
    prefix: Option<String>,
    /// Put the backup's values as new writes, which replace later writes and undo later deletes
    #[arg(long, env = "KVCTL_RESTORE_OVERWRITE")]
    overwrite: bool,
    /// Only check the backup, without contacting the cluster
    #[arg(long, env = "KVCTL_RESTORE_DRY_RUN")]
    dry_run: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Also write the result or the error here, as JSON
    #[arg(long, env = "KVCTL_RESULT_FILE", value_name = "FILE")]
    result_file: Option<PathBuf>,
    /// When the AWS_* variables hold no credentials, ask the machine's instance metadata service for some
    #[arg(long, env = "KVCTL_S3_INSTANCE_CREDENTIALS")]
    s3_instance_credentials: bool,
}

fn cluster_id(text: &str) -> Result<ClusterId, &'static str> {
    ClusterId::try_from(text.to_owned()).map_err(|_| "a cluster's id is 16 hexadecimal digits")
}

/// What both commands say of a backup.
#[derive(Serialize)]
struct Description {
    name: String,
    location: String,
    entries: u64,
    bytes: u64,
}

impl Description {
    fn new(folder: &dyn Store, manifest: Manifest) -> Self {
        Self { location: folder.to_string(), entries: manifest.entries(), bytes: manifest.bytes(), name: manifest.name }
    }
}

pub async fn create(connection: &Connection, output: Output, args: BackupArgs) -> Result {
    args.common.report(output, create::run(connection, output, &args).await)
}

pub async fn restore(connection: &Connection, output: Output, args: RestoreArgs) -> Result {
    args.common.report(output, restore::run(connection, output, &args).await)
}

impl Common {
    fn report(&self, output: Output, result: Result<impl Serialize + std::fmt::Display>) -> Result {
        let recorded = self.record(&result);
        let summary = result?;
        output.result(&summary, &summary).and(recorded)
    }

    fn record(&self, result: &Result<impl Serialize>) -> Result {
        let Some(path) = &self.result_file else { return Ok(()) };
        let json = match result {
            Ok(summary) => to_json(summary)?,
            Err(failure) => {
                let message = &failure.message[..failure.message.floor_char_boundary(MAX_RESULT_MESSAGE_BYTES)];
                serde_json::json!({ "error": Failure { message: message.into(), ..failure.clone() } }).to_string()
            }
        };
        fs::write(path, json + "\n").at_path(path)
    }
}
