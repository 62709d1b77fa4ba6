//! `export`: keys, values and expiries as JSON Lines. It lists and reads, so the read token is enough.

use std::{
    io::{BufWriter, Write},
    path::PathBuf,
};

use indicatif::ProgressBar;
use understudy_client::{Client, Item, Listing, Operation, Outcome, api::MAX_BATCH_OPERATIONS};

use crate::{
    failure::Result,
    files::{Completeness, Gap},
    local::{self, Staged},
    output::{Output, counted, to_json},
    record::JsonRecord,
};

/// The size of answer to aim for.
const BATCH_BYTES: usize = 4 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Where to write, as JSON Lines whatever its name; - is standard output
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Only keys that start with this
    #[arg(long, env = "KVCTL_EXPORT_PREFIX")]
    prefix: Option<String>,
}

pub async fn run(client: &Client, output: Output, args: Args) -> Result {
    let prefix = args.prefix.unwrap_or_default();
    if let Some(stream) = local::open_stream(&args.file)? {
        return export(client, output, &prefix, stream).await.map(drop);
    }
    let staged = Staged::create(&args.file)?;
    match export(client, output, &prefix, &staged.file).await {
        Ok(records) => {
            staged.commit()?;
            let text = format!("Exported {} to {}", counted(records, "record", "records"), args.file.display());
            output.result(&serde_json::json!({ "records": records }), text)
        }
        Err(failure) => {
            staged.discard();
            Err(failure)
        }
    }
}

async fn export(client: &Client, output: Output, prefix: &str, writer: impl Write) -> Result<u64> {
    let (writer, progress) = (BufWriter::new(writer), output.count_progress("Exporting", None));
    let mut export = Export { client, prefix, writer, progress, files: Completeness::default() };
    export.write_all(client.list(prefix)).await?;
    export.writer.flush()?;
    Ok(export.progress.position())
}

struct Export<'a, W: Write> {
    client: &'a Client,
    prefix: &'a str,
    writer: BufWriter<W>,
    progress: ProgressBar,
    files: Completeness,
}

impl<W: Write> Export<'_, W> {
    async fn write_all(&mut self, mut listing: Listing<String>) -> Result {
        // The sizes of values are unknown until they are read, so batches start small.
        let mut batch_keys = 8;
        while let Some(page) = listing.next_page().await? {
            let mut rest = page.as_slice();
            while !rest.is_empty() {
                let keys;
                (keys, rest) = rest.split_at(batch_keys.min(rest.len()));
                let mut bytes = 1;
                for (key, result) in keys.iter().zip(self.client.batch(keys.iter().map(Operation::get)).await?) {
                    let Some(item) = found(self.client, key, result).await? else { continue };
                    bytes += item.bytes().len();
                    self.write(key, &item).await?;
                }
                batch_keys = (keys.len() * BATCH_BYTES / bytes).clamp(1, MAX_BATCH_OPERATIONS.min(batch_keys * 4));
            }
        }
        Ok(())
    }

    async fn write(&mut self, key: &str, item: &Item) -> Result {
        let missing = self.files.note(key, &item.value).as_ref().map(Gap::listing);
        if let Some((chunks, after)) = missing.filter(|(chunks, _)| chunks.starts_with(self.prefix)) {
            Box::pin(self.write_all(self.client.list(chunks).after(after))).await?;
        }
        self.progress.inc(1);
        Ok(writeln!(self.writer, "{}", to_json(&JsonRecord::new(key.into(), &item.value, item.expires_at)?)?)?)
    }
}

/// `None` for a key that was deleted, or has expired, since it was listed.
async fn found(client: &Client, key: &str, result: Result<Outcome, understudy_client::Error>) -> Result<Option<Item>> {
    match result {
        Ok(Outcome::Found(item)) => Ok(Some(item)),
        Ok(_) => Ok(None),
        // Alone, it has the whole answer to itself, and the client's retries.
        Err(_) => Ok(client.get(key).await?),
    }
}
