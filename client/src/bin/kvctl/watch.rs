//! `watch`: prints the events of a prefix, or runs a command for each.

use std::{ffi::OsString, process::Stdio};

use serde::Serialize;
use serde_json::value::RawValue;
use tokio::{io::AsyncWriteExt, process::Command};
use understudy_client::{Client, Error, Event, Item, Value, Version};
use understudy_cluster::api::{self, Encoding};

use crate::{
    failure::{Failure, Kind, Result},
    output::{Output, printable},
};

#[derive(clap::Args)]
pub struct Args {
    /// [default: all keys]
    prefix: Option<String>,
    /// Watch this key alone, in place of a prefix
    #[arg(long, env = "KVCTL_WATCH_KEY", conflicts_with = "prefix")]
    key: Option<String>,
    /// Leave out what is there at the start
    #[arg(long, env = "KVCTL_WATCH_ONLY_CHANGES")]
    only_changes: bool,
    /// Leave out the values
    #[arg(long, env = "KVCTL_WATCH_NO_VALUES")]
    no_values: bool,
    /// Go on from the `id` of an event that --output json has printed
    #[arg(long, env = "KVCTL_WATCH_AFTER", value_name = "ID")]
    after: Option<String>,
    /// Is run for each put, delete and reset, with UNDERSTUDY_EVENT, UNDERSTUDY_KEY and UNDERSTUDY_VERSION set and the
    /// value on standard input
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    event: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<Encoding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<Version>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expired: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    id: Option<&'a str>,
}

pub async fn run(client: &Client, output: Output, args: Args) -> Result {
    let mut watch = args.key.map_or_else(|| client.watch(args.prefix.unwrap_or_default()), |key| client.watch_key(key));
    watch = if args.only_changes { watch.only_changes() } else { watch };
    watch = if args.no_values { watch.without_values() } else { watch };
    watch = args.after.into_iter().fold(watch, |watch, id| watch.after(id));
    let mut has_begun = false;
    loop {
        let event = match watch.next().await {
            Ok(event) => event,
            // A watch that has begun outlasts an outage.
            Err(error) if has_begun && is_passing(&error) => {
                output.note(format_args!("kvctl: {error}; still trying"));
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        has_begun = true;
        let Some(line) = Line::of(&event, watch.cursor(), !args.no_values)? else { continue };
        match &event {
            _ if args.command.is_empty() => output.result(&line, line.to_text())?,
            Event::Ready => {}
            Event::Put { item, .. } => run_command(&args.command, output, &line, Some(item)).await?,
            _ => run_command(&args.command, output, &line, None).await?,
        }
    }
}

fn is_passing(error: &Error) -> bool {
    matches!(error, Error::Unreachable(_)) || matches!(error, Error::Api(answer) if answer.status() >= 500)
}

impl<'a> Line<'a> {
    fn of(event: &'a Event, id: Option<&'a str>, with_value: bool) -> Result<Option<Self>> {
        let named = |event| Self { event, id, ..Self::default() };
        Ok(Some(match event {
            Event::Put { key, item, .. } => {
                let (value, encoding) = with_value.then(|| api::encode_value(&item.value)).transpose()?.unzip();
                let (key, version, expires_at) = (Some(key.as_str()), Some(item.version), item.expires_at);
                Self { key, value, encoding: encoding.flatten(), version, expires_at, ..named("put") }
            }
            Event::Delete { key, expired, .. } => Self { key: Some(key), expired: Some(*expired), ..named("delete") },
            Event::Ready => named("ready"),
            Event::Reset { reason, .. } => Self { reason: Some(reason), ..named("reset") },
            _ => return Ok(None),
        }))
    }

    /// Tabs part the fields, which have none.
    fn to_text(&self) -> String {
        let value = self.value.as_ref().map(|json| {
            let json: String = json.get().chars().flat_map(harmless).collect();
            if self.encoding.is_some() { format!("base64:{}", json.trim_matches('"')) } else { json }
        });
        let remark = self.reason.or((self.expired == Some(true)).then_some("expired"));
        let fields = [Some(self.event.into()), self.key.map(printable), value.map(Into::into), remark.map(printable)];
        fields.into_iter().flatten().collect::<Vec<_>>().join("\t")
    }
}

/// JSON may have tabs between its tokens, and some control characters within its strings.
fn harmless(character: char) -> Vec<char> {
    match character {
        '\t' => vec![' '],
        _ if character.is_control() => format!("\\u{:04x}", u32::from(character)).chars().collect(),
        _ => vec![character],
    }
}

/// One at a time. Changes that come meanwhile wait, and a command that fails does not end the watch.
async fn run_command(words: &[OsString], output: Output, line: &Line<'_>, item: Option<&Item>) -> Result {
    let key = line.key.unwrap_or_default();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).stdin(Stdio::piped()).env("UNDERSTUDY_EVENT", line.event);
    // A variable cannot hold a NUL.
    command.env("UNDERSTUDY_KEY", &*if key.contains('\0') { printable(key) } else { key.into() });
    command.env("UNDERSTUDY_VERSION", line.version.map(String::from).unwrap_or_default());
    let cannot_run = |error| Failure::new(Kind::Usage, format!("cannot run {}: {error}", words[0].display()));
    let mut child = command.spawn().map_err(cannot_run)?;
    if let Some((mut stdin, item)) = child.stdin.take().zip(item) {
        // As `get` prints it: a string without its quotes. The command need not read it.
        let text = item.json::<String>().ok().filter(|_| matches!(item.value, Value::Json(_)));
        stdin.write_all(text.as_ref().map_or(&item.bytes()[..], String::as_bytes)).await.ok();
    }
    let status = child.wait().await?;
    if !status.success() {
        output.note(format_args!("kvctl: for {} {}, the command ended in {status}", line.event, printable(key)));
    }
    Ok(())
}
