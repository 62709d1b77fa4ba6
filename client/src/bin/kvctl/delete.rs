//! `delete`: one key, or all that start with a prefix.

use std::io::{self, IsTerminal, Write};

use clap::builder::NonEmptyStringValueParser;
use serde_json::json;
use understudy_client::{Client, Operation, Version};

use crate::{
    connection::Connection,
    failure::{Failure, Kind, Result},
    keys,
    output::{Output, counted, printable},
};

const PREVIEW_KEYS: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    #[arg(required_unless_present = "prefix")]
    key: Option<String>,
    /// Only if the key has this version; otherwise exit with 8
    #[arg(long, env = "KVCTL_DELETE_IF_VERSION", value_name = "VERSION", conflicts_with = "prefix")]
    if_version: Option<Version>,
    /// Delete every key that starts with this
    // An empty one is most likely a shell variable that was not set.
    #[arg(long, env = "KVCTL_DELETE_PREFIX", conflicts_with = "key", value_parser = NonEmptyStringValueParser::new())]
    prefix: Option<String>,
    /// With --prefix: count the keys and show the first few, and delete none
    #[arg(long, env = "KVCTL_DELETE_DRY_RUN", conflicts_with = "key")]
    dry_run: bool,
    /// With --prefix: do not ask. Needed where there is no terminal
    #[arg(long, env = "KVCTL_DELETE_YES")]
    yes: bool,
}

pub async fn run(connection: &Connection, output: Output, args: Args) -> Result {
    let Some(prefix) = args.prefix else {
        return keys::delete(&connection.client()?, output, args.key.unwrap_or_default(), args.if_version).await;
    };
    let client = connection.bulk_client()?;
    let (found, preview) = survey(&client, output, &prefix).await?;
    let what = format!("{} with the prefix {prefix:?}", counted(found, "key", "keys"));
    if args.dry_run {
        let lines: String = preview.iter().map(|key| format!("{}\n", printable(key))).collect();
        let json = json!({ "prefix": prefix, "keys": found, "deleted": 0, "preview": preview });
        return output.result(&json, format_args!("{lines}Would delete {what}"));
    }
    if !args.yes {
        confirm(&what)?;
    }
    let deleted = delete_all(&client, output, &prefix, found).await?;
    let json = json!({ "prefix": prefix, "keys": found, "deleted": deleted });
    output.result(&json, format_args!("Deleted {}", counted(deleted, "key", "keys")))
}

/// How many keys there are, and the first of them.
async fn survey(client: &Client, output: Output, prefix: &str) -> Result<(u64, Vec<String>)> {
    let (mut listing, mut preview, progress) =
        (client.list(prefix), Vec::new(), output.count_progress("Counting", None));
    while let Some(keys) = listing.next_page().await? {
        progress.inc(keys.len() as u64);
        preview.extend(keys.into_iter().take(PREVIEW_KEYS - preview.len()));
    }
    Ok((progress.position(), preview))
}

fn confirm(what: &str) -> Result {
    if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
        return Err(Failure::new(Kind::Usage, format!("this deletes {what}; add --yes to go ahead")));
    }
    write!(io::stderr(), "Delete {what}? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::new(Kind::Other, "nothing was deleted")),
    }
}

async fn delete_all(client: &Client, output: Output, prefix: &str, expected: u64) -> Result<u64> {
    let progress = output.count_progress("Deleting", Some(expected));
    match delete_listed(client, prefix, |keys| progress.inc(keys)).await {
        Ok(()) => Ok(progress.position()),
        Err(failure) => Err(failure.and(format_args!(
            "at least {} of {expected} keys were deleted; run it again to finish",
            progress.position()
        ))),
    }
}

/// Deletes the keys that start with `prefix`, and tells `note_deleted` how many went with each batch.
pub async fn delete_listed(client: &Client, prefix: &str, mut note_deleted: impl FnMut(u64)) -> Result {
    let mut listing = client.list(prefix);
    while let Some(keys) = listing.next_page().await? {
        let results = client.batch(keys.into_iter().map(Operation::delete)).await?;
        note_deleted(results.iter().flatten().count() as u64);
        results.into_iter().try_for_each(|result| result.map(drop))?;
    }
    Ok(())
}
