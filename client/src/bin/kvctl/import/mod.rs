//! `import`: the whole file is checked before anything is stored, so a fault in it leaves the cluster untouched.

mod json;
mod rows;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::{
    fs::File,
    path::PathBuf,
    time::{SystemTime, UNIX_EPOCH},
};

use encoding_rs::Encoding;
use serde::Serialize;
use understudy_client::{Client, Value, api};
use understudy_cluster::stamp::MAX_MILLIS;

use self::{store::Storer, text::Text};
use crate::{
    failure::{Failure, Result},
    local,
    output::{Output, counted, to_json},
    record::JsonRecord,
};

const PREVIEW_RECORDS: usize = 10;
const PREVIEW_WIDTH: usize = 200;
/// March 1973. An earlier expiry was surely written in seconds.
const MIN_EXPIRY_MILLIS: u64 = 100_000_000_000;

#[derive(clap::Args)]
pub struct Args {
    /// - is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// [default: by the file's name and content]
    #[arg(long, env = "KVCTL_IMPORT_FORMAT")]
    format: Option<Format>,
    /// A legacy code page, such as windows-1252 or shift_jis [default: UTF-8 or UTF-16]
    #[arg(long, env = "KVCTL_IMPORT_ENCODING", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Check the file and show its first records, without contacting the cluster
    #[arg(long, env = "KVCTL_IMPORT_DRY_RUN")]
    dry_run: bool,
    #[command(flatten)]
    table: table::Options,
}

#[derive(Clone, Copy, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Format {
    /// Records with "key" and "value", one a line, as export writes them
    Jsonl,
    /// One object of keys and values, or an array of records
    Json,
    /// A table with a header, separated by commas, semicolons, tabs or bars
    Csv,
}

/// One key to store, known to be within the cluster's limits.
struct Record {
    line: u64,
    key: String,
    value: Value,
    ttl: Option<u64>,
    expires_at: Option<u64>,
}

type Sink<'a> = &'a mut dyn FnMut(Record) -> Result;

#[derive(Serialize)]
struct Summary {
    format: Format,
    records: u64,
    stored: u64,
    /// Left out, since storing them would only hide what their keys hold now.
    expired: u64,
    notes: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    preview: Vec<JsonRecord>,
}

pub fn run(client: &Client, output: Output, args: Args) -> Result {
    let (file, now) = (local::open_rereadable(&args.file)?, unix_millis(SystemTime::now()));
    let name = if local::is_dash(&args.file) { "standard input".into() } else { args.file.display().to_string() };
    let mut summary = args.check(&file, output, now).map_err(|failure| failure.at(name).and("nothing was stored"))?;
    summary.notes.iter().for_each(|note| output.note(note));
    if !args.dry_run {
        let mut storer = Storer::new(client, output, summary.records - summary.expired);
        let read = args.read(&file, summary.format, &mut |record| {
            if record.has_expired(now) { Ok(()) } else { storer.add(record) }
        });
        summary.stored = storer.finish(read.map(drop))?;
    }
    output.result(&summary, summary.describe(args.dry_run)?)
}

impl Args {
    fn check(&self, file: &File, output: Output, now: u64) -> Result<Summary> {
        let (format, progress) = (self.format(file)?, output.count_progress("Checking", None));
        let (mut expired, mut preview) = (0, Vec::new());
        let notes = self.read(file, format, &mut |record| {
            progress.inc(1);
            if record.has_expired(now) {
                expired += 1;
            } else if self.dry_run && preview.len() < PREVIEW_RECORDS {
                let mut shown = JsonRecord::new(record.key, &record.value, record.expires_at)?;
                shown.ttl = record.ttl;
                preview.push(shown);
            }
            Ok(())
        })?;
        Ok(Summary { format, records: progress.position(), stored: 0, expired, notes, preview })
    }

    fn format(&self, file: &File) -> Result<Format> {
        let extension = self.file.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Ok(match (self.format, extension.as_str()) {
            (Some(format), _) => format,
            (None, "csv" | "tsv") => Format::Csv,
            (None, "jsonl" | "ndjson") => Format::Jsonl,
            (None, "json") => json::recognise(Text::open(file, self.encoding)?, true)?.unwrap_or(Format::Json),
            (None, _) => json::recognise(Text::open(file, self.encoding)?, false)?.unwrap_or(Format::Csv),
        })
    }

    /// Gives every record to `sink`, and returns notes on what was passed over.
    fn read(&self, file: &File, format: Format, sink: Sink) -> Result<Vec<String>> {
        let text = Text::open(file, self.encoding)?;
        match format {
            Format::Jsonl => json::read_lines(text, sink).map(|()| Vec::new()),
            Format::Json => json::read_document(text, sink).map(|()| Vec::new()),
            Format::Csv => table::read(text, &self.table, sink),
        }
    }
}

impl Record {
    fn new(line: u64, key: String, value: Result<Value>, ttl: Option<u64>, expires_at: Option<u64>) -> Result<Self> {
        let checked = api::check_key(&key).map_err(Failure::from).and(check_expiry(ttl, expires_at)).and(value);
        let value = checked.map_err(|failure| failure.at(format_args!("line {line}")))?;
        Ok(Self { line, key, value, ttl, expires_at })
    }

    fn has_expired(&self, now: u64) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= now)
    }
}

fn check_expiry(ttl: Option<u64>, expires_at: Option<u64>) -> Result {
    Err(Failure::bad_data(match (ttl, expires_at) {
        (Some(_), Some(_)) => "give ttl or expiresAt, and not both".into(),
        (Some(ttl), _) if !(1..=api::MAX_TTL_SECONDS).contains(&ttl) => {
            format!("the ttl is {ttl}, and must be 1 to {} seconds; leave it out for no expiry", api::MAX_TTL_SECONDS)
        }
        (_, Some(at)) if !(MIN_EXPIRY_MILLIS..=MAX_MILLIS).contains(&at) => {
            format!("expiresAt is {at}, and must be in milliseconds since 1970")
        }
        _ => return Ok(()),
    }))
}

impl Summary {
    fn describe(&self, dry_run: bool) -> Result<String> {
        let mut text = String::new();
        for record in &self.preview {
            let line = to_json(record)?;
            let shown = &line[..line.floor_char_boundary(PREVIEW_WIDTH)];
            text += &format!("{shown}{}\n", if shown.len() < line.len() { "..." } else { "" });
        }
        let (verb, count) =
            if dry_run { ("Would store", self.records - self.expired) } else { ("Stored", self.stored) };
        text += &format!("{verb} {}", counted(count, "record", "records"));
        if self.expired > 0 {
            text += &format!(", leaving out {} that had expired", self.expired);
        }
        Ok(text)
    }
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    let label = match label.to_lowercase().replace('_', "-").as_str() {
        "latin-1" => "latin1",
        "mac-roman" | "macroman" => "macintosh",
        "cp932" => "shift_jis",
        _ => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("use a name such as windows-1252, iso-8859-2, macintosh, shift_jis or gbk")
}

fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}
