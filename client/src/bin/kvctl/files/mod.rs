//! `file`: files of any size, named by their SHA-256.

mod completeness;
mod download;
mod format;
mod upload;

use std::path::PathBuf;

use indicatif::HumanBytes;
use serde_json::json;
use understudy_client::Client;

pub use self::completeness::{Completeness, Gap};
use self::format::{INDEX_PREFIX, Manifest, chunk_prefix, manifest_key};
use crate::{
    delete::delete_listed,
    digest::Sha256,
    failure::Result,
    output::{Output, table},
};

/// Chunks under way at once, which bounds the memory in use.
const WINDOW: usize = 8;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a file and print its SHA-256; only what the cluster lacks is sent
    Put {
        /// The file to store; - is standard input
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Send every chunk again, to mend a damaged file
        #[arg(long, env = "KVCTL_FILE_PUT_FORCE")]
        force: bool,
    },
    /// Fetch and verify a file; an interrupted fetch into a file resumes
    Get {
        sha256: Sha256,
        /// Where to write; - is standard output
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Delete a file, or what an interrupted put left of it
    Delete { sha256: Sha256 },
    /// List the stored files
    List,
}

pub async fn run(client: &Client, output: Output, command: Command) -> Result {
    match command {
        Command::Put { file, force } => upload::put(client, output, &file, force).await,
        Command::Get { sha256, file } => download::get(client, output, &sha256, &file).await,
        Command::Delete { sha256 } => {
            let chunks = delete(client, &sha256).await.map_err(|failure| failure.and("run it again to finish"))?;
            output.result(&json!({ "sha256": sha256, "deletedChunks": chunks }), "")
        }
        Command::List => list(client, output).await,
    }
}

/// The manifest goes first, so that an interrupted delete leaves no file with holes.
///
/// It goes again last, for a put of the same file that runs meanwhile. Either that put's manifest is deleted here, or
/// it was written after every chunk was deleted, and the put's own check then finds what is missing.
async fn delete(client: &Client, name: &Sha256) -> Result<u64> {
    client.delete(manifest_key(name)).await?;
    let mut deleted = 0;
    delete_listed(client, &chunk_prefix(name), |chunks| deleted += chunks).await?;
    client.delete(manifest_key(name)).await?;
    Ok(deleted)
}

async fn list(client: &Client, output: Output) -> Result {
    let mut files = Vec::new();
    for key in client.list(INDEX_PREFIX).all().await? {
        if let Some(name) = key.strip_prefix(INDEX_PREFIX).and_then(|name| name.parse().ok())
            && let Some(manifest) = Manifest::fetch(client, &name).await?
        {
            files.push((name, manifest.size));
        }
    }
    let json: Vec<_> = files.iter().map(|(name, size)| json!({ "sha256": name, "size": size })).collect();
    let rows = files.iter().map(|(name, size)| vec![name.to_string(), HumanBytes(*size).to_string()]);
    output.result(&json!({ "files": json }), table(&["SHA-256", "SIZE"], rows))
}
