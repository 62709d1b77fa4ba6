//! `get`, `put`, `delete`, `increment`, `expire`, `persist` and `list`.

use std::{
    io::{self, BufWriter, IsTerminal, Read, Write},
    time::Duration,
};

use bytes::Bytes;
use serde::Serialize;
use serde_json::value::RawValue;
use understudy_client::{Client, Expire, Item, MemberId, Stamp, Value, Version};
use understudy_cluster::api;

use crate::{
    duration,
    failure::{Failure, Kind, Result},
    local,
    output::{Output, printable, to_json},
    record::JsonRecord,
};

#[derive(clap::Args)]
pub struct PutArgs {
    key: String,
    /// Stored as a string unless --json or --raw is given [default: standard input, as bytes if it is not UTF-8]
    #[arg(allow_negative_numbers = true)]
    value: Option<String>,
    /// Read the value as JSON
    #[arg(long, env = "KVCTL_PUT_JSON")]
    json: bool,
    /// Store the value as bytes
    #[arg(long, env = "KVCTL_PUT_RAW", conflicts_with = "json")]
    raw: bool,
    /// Let the value expire after this long, such as 90s or 2h
    #[arg(long, env = "KVCTL_PUT_TTL", value_parser = duration::positive)]
    ttl: Option<Duration>,
    /// Keep the expiry that the key has; without this or --ttl, the value never expires
    #[arg(long, env = "KVCTL_PUT_KEEP_TTL", conflicts_with = "ttl")]
    keep_ttl: bool,
    /// Only if the key has this version, which `--output json` shows; otherwise exit with 8
    #[arg(long, env = "KVCTL_PUT_IF_VERSION", value_name = "VERSION")]
    if_version: Option<Version>,
    /// Only if the key has no value; otherwise exit with 8
    #[arg(long, env = "KVCTL_PUT_IF_ABSENT", conflicts_with = "if_version")]
    if_absent: bool,
    /// Only if the key has a value; otherwise exit with 8
    #[arg(long, env = "KVCTL_PUT_IF_PRESENT", conflicts_with_all = ["if_version", "if_absent"])]
    if_present: bool,
}

#[derive(clap::Args)]
pub struct ExpireArgs {
    key: String,
    /// How long from now, such as 90s or 2h
    #[arg(value_parser = duration::positive)]
    duration: Duration,
    /// Only if the key has this version; otherwise exit with 8
    #[arg(long, env = "KVCTL_EXPIRE_IF_VERSION", value_name = "VERSION")]
    if_version: Option<Version>,
}

#[derive(clap::Args)]
pub struct PersistArgs {
    key: String,
    /// Only if the key has this version; otherwise exit with 8
    #[arg(long, env = "KVCTL_PERSIST_IF_VERSION", value_name = "VERSION")]
    if_version: Option<Version>,
}

#[derive(clap::Args)]
pub struct IncrementArgs {
    key: String,
    /// A whole number, which may be negative. An absent key counts as 0
    #[arg(allow_negative_numbers = true, default_value = "1")]
    amount: i64,
    /// If this creates the key, let it expire after this long
    #[arg(long, env = "KVCTL_INCREMENT_TTL", value_parser = duration::positive)]
    ttl: Option<Duration>,
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only keys that start with this
    prefix: Option<String>,
    /// Start after this key
    #[arg(long, env = "KVCTL_LIST_AFTER", value_name = "KEY")]
    after: Option<String>,
    /// Stop after this many keys [default: all]
    #[arg(long, env = "KVCTL_LIST_LIMIT", value_name = "N")]
    limit: Option<usize>,
}

/// What is said of a key, with its stamp and its version.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Stamped<T> {
    #[serde(flatten)]
    about: T,
    timestamp: u64,
    counter: u32,
    node_id: MemberId,
    version: Version,
}

fn stamped<T>(about: T, stamp: Stamp, version: Version) -> Stamped<T> {
    Stamped { about, timestamp: stamp.millis, counter: stamp.counter, node_id: stamp.node, version }
}

pub async fn get(client: &Client, output: Output, key: String) -> Result {
    let item = client.get(&key).await?.ok_or_else(|| no_value(&key))?;
    if output == Output::Json {
        return output
            .result(&stamped(JsonRecord::new(key, &item.value, item.expires_at)?, item.stamp, item.version), "");
    }
    let bytes = plain(&item);
    Output::write(&bytes)?;
    // A file or a pipe gets exactly what was put.
    if io::stdout().is_terminal() && !bytes.ends_with(b"\n") { Output::write(b"\n") } else { Ok(()) }
}

fn no_value(key: &str) -> Failure {
    Failure::new(Kind::NotFound, format!("the key {key:?} has no value"))
}

/// The value, and a string without its quotes.
pub fn plain(item: &Item) -> Bytes {
    match &item.value {
        Value::Json(json) => item.json::<String>().map_or_else(|_| json.clone(), Bytes::from),
        Value::Raw(bytes) => bytes.clone(),
    }
}

pub async fn put(client: &Client, output: Output, args: PutArgs) -> Result {
    let bytes = args.value.map_or_else(read_value, |text| Ok(text.into_bytes()))?;
    let mut put = match String::from_utf8(bytes) {
        Ok(text) if args.json => {
            let json: &RawValue = serde_json::from_str(text.trim_start_matches('\u{feff}'))
                .map_err(|error| Failure::bad_data(format!("the value is not JSON: {error}")))?;
            client.put(&args.key, json)
        }
        Err(_) if args.json => return Err(Failure::bad_data("the value is not JSON: it is not UTF-8")),
        Ok(text) if args.raw => client.put_bytes(&args.key, text),
        Ok(text) => client.put_value(&args.key, json_string(&text)?),
        Err(binary) => client.put_bytes(&args.key, binary.into_bytes()),
    };
    if let Some(ttl) = args.ttl {
        put = put.ttl(ttl);
    }
    let put = if args.keep_ttl { put.keep_ttl() } else { put };
    let put = match args.if_version {
        Some(version) => put.if_version(version),
        None if args.if_absent => put.if_absent(),
        None if args.if_present => put.if_present(),
        None => put,
    };
    let written = put.await?;
    output.result(&stamped(serde_json::json!({ "key": args.key }), written.stamp, written.version), "")
}

pub async fn increment(client: &Client, output: Output, args: IncrementArgs) -> Result {
    let count = args.ttl.into_iter().fold(client.increment(&args.key, args.amount), |it, ttl| it.ttl(ttl)).await?;
    let sum = JsonRecord::new(args.key, &Value::Json(count.value.to_string().into()), count.expires_at)?;
    output.result(&stamped(sum, count.stamp, count.version), count.value)
}

pub async fn expire(client: &Client, output: Output, args: ExpireArgs) -> Result {
    change_expiry(client.expire(&args.key, args.duration), output, &args.key, args.if_version).await
}

pub async fn persist(client: &Client, output: Output, args: PersistArgs) -> Result {
    change_expiry(client.persist(&args.key), output, &args.key, args.if_version).await
}

async fn change_expiry(change: Expire, output: Output, key: &str, if_version: Option<Version>) -> Result {
    let expiry = if_version.into_iter().fold(change, Expire::if_version).await?.ok_or_else(|| no_value(key))?;
    let about = serde_json::json!({ "key": key, "expiresAt": expiry.expires_at });
    output.result(&stamped(about, expiry.stamp, expiry.version), "")
}

fn json_string(text: &str) -> Result<Value> {
    let value = Value::Json(to_json(&text)?.into());
    let advice = format_args!("--raw stores its {} bytes as they are", text.len());
    api::check_value(&value).map_err(|error| Failure::from(error).and(advice))?;
    Ok(value)
}

fn read_value() -> Result<Vec<u8>> {
    let stdin = local::piped_stdin("give a value after the key, or pipe one to standard input")?;
    let mut bytes = Vec::new();
    stdin.take(api::MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > api::MAX_VALUE_BYTES {
        return Err(Failure::bad_data("a value is at most 16 MiB; `kvctl file put` stores files of any size"));
    }
    Ok(bytes)
}

pub async fn delete(client: &Client, output: Output, key: String, if_version: Option<Version>) -> Result {
    let written = if_version.into_iter().fold(client.delete(&key), |it, version| it.if_version(version)).await?;
    output.result(&stamped(serde_json::json!({ "key": key }), written.stamp, written.version), "")
}

pub async fn list(client: &Client, output: Output, args: ListArgs) -> Result {
    let limit = args.limit.unwrap_or(usize::MAX);
    let mut listing = client.list(args.prefix.unwrap_or_default()).page_size(limit.min(api::DEFAULT_PAGE_KEYS));
    if let Some(after) = args.after {
        listing = listing.after(after);
    }
    // The JSON is written as the pages come, so that the keys need not fit in memory.
    const OPENING: &str = "{\"keys\":[";
    let (mut stdout, mut printed) = (BufWriter::new(io::stdout()), 0);
    while printed < limit
        && let Some(page) = listing.next_page().await?
    {
        for key in page.iter().take(limit - printed) {
            match output {
                Output::Text => writeln!(stdout, "{}", printable(key))?,
                Output::Json => write!(stdout, "{}{}", if printed == 0 { OPENING } else { "," }, to_json(key)?)?,
            }
            printed += 1;
        }
    }
    if output == Output::Json {
        writeln!(stdout, "{}]}}", if printed == 0 { OPENING } else { "" })?;
    }
    Ok(stdout.flush()?)
}
