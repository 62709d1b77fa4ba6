//! `watch`: prints the events of a prefix, or runs a command for each.

use std::{
    ffi::OsString,
    os::fd::AsFd,
    process::{self, ExitCode},
    time::Duration,
};

use bytes::Bytes;
use rustix::process::Signal;
use serde::Serialize;
use serde_json::value::RawValue;
use signal_hook::low_level::emulate_default_handler;
use tokio::{io::AsyncWriteExt, net::unix::pipe::pipe};
use understudy_client::{Client, Error, Event, Version, Watch};
use understudy_cluster::api::{self, Encoding};

use crate::{
    failure::Result,
    keys,
    output::{Output, printable},
    supervision::{self, Runner},
};

/// How long a command has to end when the watch does. It is below the 10 s that Docker gives `kvctl` itself.
const GRACE: Duration = Duration::from_secs(5);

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

pub async fn run(client: &Client, output: Output, args: Args) -> Result<ExitCode> {
    let mut watch = args.key.map_or_else(|| client.watch(args.prefix.unwrap_or_default()), |key| client.watch_key(key));
    watch = if args.only_changes { watch.only_changes() } else { watch };
    watch = if args.no_values { watch.without_values() } else { watch };
    watch = args.after.into_iter().fold(watch, |watch, id| watch.after(id));
    let mut feed = Feed { watch, output, with_values: !args.no_values, has_begun: false };
    if args.command.is_empty() {
        loop {
            let event = feed.next().await?;
            if let Some(line) = feed.line(&event)? {
                output.result(&line, line.to_text())?;
            }
        }
    }
    let mut runner = Runner::new(args.command, GRACE)?;
    let signal = match run_commands(&mut feed, &mut runner).await {
        Ok(signal) => runner.wait_or_kill().await.map(|()| signal.as_raw())?,
        Err(failure) => return runner.stop().await.and(Err(failure)),
    };
    // It ends by the signal, as a watch without a command does. The first process of a container cannot.
    if process::id() != 1 {
        emulate_default_handler(signal)?;
    }
    Ok(ExitCode::from(128 + signal as u8))
}

struct Feed {
    watch: Watch,
    output: Output,
    with_values: bool,
    has_begun: bool,
}

impl Feed {
    /// Nothing is missed if its future is dropped.
    async fn next(&mut self) -> Result<Event> {
        loop {
            match self.watch.next().await {
                Ok(event) => {
                    self.has_begun = true;
                    return Ok(event);
                }
                // A watch that has begun outlasts an outage.
                Err(error) if self.has_begun && is_passing(&error) => {
                    self.output.note(format_args!("kvctl: {error}; still trying"));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn line<'a>(&'a self, event: &'a Event) -> Result<Option<Line<'a>>> {
        Line::of(event, self.watch.cursor(), self.with_values)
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

/// Runs the command for one event at a time, until `kvctl` gets a signal. Changes that come meanwhile wait.
async fn run_commands(feed: &mut Feed, runner: &mut Runner) -> Result<Signal> {
    // The event that the command is running for.
    let mut running = None;
    loop {
        tokio::select! {
            biased;
            event = runner.next() => match event? {
                supervision::Event::Signalled(signal) => return Ok(signal),
                // What it leaves in the background, such as a server that it has restarted, holds nothing up.
                supervision::Event::Exited(status) => {
                    if let Some(cause) = running.take().filter(|_| !status.success()) {
                        feed.output.note(format_args!("kvctl: for {cause}, the command ended in {status}"));
                    }
                }
                supervision::Event::Ended | supervision::Event::Lapsed => {}
            },
            event = feed.next(), if running.is_none() => {
                let event = event?;
                let Some(line) = feed.line(&event)?.filter(|_| !matches!(event, Event::Ready)) else { continue };
                let input = if let Event::Put { item, .. } = &event { keys::plain(item) } else { Bytes::new() };
                start_command(runner, &line, input)?;
                running = Some(format!("{} {}", line.event, printable(line.key.unwrap_or_default())));
            }
        }
    }
}

fn start_command(runner: &mut Runner, line: &Line, input: Bytes) -> Result {
    let (key, version) = (line.key.unwrap_or_default(), line.version.map(String::from).unwrap_or_default());
    // A variable cannot hold a NUL.
    let key = if key.contains('\0') { printable(key) } else { key.into() };
    let variables = [("UNDERSTUDY_EVENT", line.event), ("UNDERSTUDY_KEY", &key), ("UNDERSTUDY_VERSION", &version)];
    let (mut writer, reader) = pipe()?;
    runner.start(&variables, reader.into_blocking_fd()?.as_fd(), None)?;
    // The command need not read it.
    tokio::spawn(async move { writer.write_all(&input).await.ok() });
    Ok(())
}
