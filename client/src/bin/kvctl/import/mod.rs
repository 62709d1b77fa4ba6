//! `import`: the whole file is checked before anything is stored, so a fault in it leaves the cluster untouched.

mod dumps;
mod expiry;
mod json;
mod recognise;
mod rows;
mod store;
mod stream;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::{fs::File, path::PathBuf, time::SystemTime};

use encoding_rs::{Encoding, UTF_8};
use serde::Serialize;
use understudy_client::{Client, Value};
use understudy_cluster::api;

use self::{expiry::Expiry, store::Storer, text::Text};
use crate::{
    failure::{Failure, Result},
    local,
    output::{Output, counted, to_json},
    record::JsonRecord,
};

const PREVIEW_RECORDS: usize = 10;
const PREVIEW_WIDTH: usize = 200;

#[derive(clap::Args)]
pub struct Args {
    /// The file to read; - is standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// What the file holds [default: by the file's name and content]
    #[arg(long, env = "KVCTL_IMPORT_FORMAT")]
    format: Option<Format>,
    /// Such as windows-1252, shift_jis or 936; a byte-order mark goes before it [default: UTF-8]
    #[arg(long, env = "KVCTL_IMPORT_ENCODING", value_parser = text::encoding_named)]
    encoding: Option<&'static Encoding>,
    /// Check the file and show its first records, without contacting the cluster
    #[arg(long, env = "KVCTL_IMPORT_DRY_RUN")]
    dry_run: bool,
    /// Read each value of a table, or of a dump of etcd or Consul, as JSON and not as a string
    #[arg(long, env = "KVCTL_IMPORT_JSON_VALUES")]
    json_values: bool,
    #[command(flatten)]
    table: table::Options,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Format {
    /// Records with "key" and "value", one a line, as export writes them
    Jsonl,
    /// One object of keys and values, an array of records, or one of the dumps below
    Json,
    /// One object of keys and values, whatever else it looks like
    Object,
    /// A table with a header, separated by commas, semicolons, tabs or bars
    Csv,
    /// What `etcdctl get -w json` prints
    Etcd,
    /// What `consul kv export` prints
    Consul,
    /// What GET /admin/entries answers
    Entries,
}

/// One key to store, known to be within the cluster's limits.
struct Record {
    line: u64,
    key: String,
    value: Value,
    expiry: Expiry,
}

type Sink<'a> = &'a mut dyn FnMut(Record) -> Result;

/// A file, and how it is to be read.
struct Source<'a> {
    file: &'a File,
    encoding: &'static Encoding,
    format: Format,
}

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
    let (file, now) = (local::open_rereadable(&args.file)?, SystemTime::now());
    let name = if local::is_dash(&args.file) { "standard input".into() } else { args.file.display().to_string() };
    let refusal = |failure: Failure| failure.at(&name).and("nothing was stored");
    let source = args.recognise(&file).map_err(refusal)?;
    let mut summary = args.check(&source, output, now).map_err(refusal)?;
    summary.notes.iter().for_each(|note| output.note(note));
    if !args.dry_run {
        let mut storer = Storer::new(client, output, summary.records - summary.expired);
        let read = args.read(&source, &mut |record| {
            if record.expiry.has_passed(now) { Ok(()) } else { storer.add(record) }
        });
        summary.stored = storer.finish(read.map(drop))?;
    }
    output.result(&summary, summary.describe(args.dry_run)?)
}

impl Args {
    fn recognise<'a>(&self, file: &'a File) -> Result<Source<'a>> {
        recognise::refuse_binary(file, self.encoding.is_some())?;
        let encoding = self.encoding.unwrap_or(UTF_8);
        Ok(Source { file, encoding, format: self.format(file, encoding)? })
    }

    fn check(&self, source: &Source, output: Output, now: SystemTime) -> Result<Summary> {
        let progress = output.count_progress("Checking", None);
        let (mut expired, mut preview) = (0, Vec::new());
        let mut notes = self.read(source, &mut |record| {
            progress.inc(1);
            if record.expiry.has_passed(now) {
                expired += 1;
            } else if self.dry_run && preview.len() < PREVIEW_RECORDS {
                let mut shown = JsonRecord::new(record.key, &record.value, record.expiry.unix_millis)?;
                shown.ttl = record.expiry.ttl_seconds;
                preview.push(shown);
            }
            Ok(())
        })?;
        if progress.position() == 0 {
            notes.push("The file holds no records".into());
        }
        Ok(Summary { format: source.format, records: progress.position(), stored: 0, expired, notes, preview })
    }

    fn format(&self, file: &File, encoding: &'static Encoding) -> Result<Format> {
        let extension = self.file.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let otherwise = match (self.format, extension.as_str()) {
            (Some(Format::Json), _) => Format::Json,
            (Some(format), _) => return Ok(format),
            (None, _) if json::is_an_export(Text::open(file, encoding)?) => return Ok(Format::Jsonl),
            (None, "csv" | "tsv") => return Ok(Format::Csv),
            (None, "jsonl" | "ndjson") => Format::Jsonl,
            (None, "json") => Format::Json,
            (None, _) => Format::Csv,
        };
        recognise::format(Text::open(file, encoding)?, otherwise, self.format.is_some())
    }

    /// Gives every record to `sink`, and returns notes on what was passed over.
    fn read(&self, source: &Source, sink: Sink) -> Result<Vec<String>> {
        let text = Text::open(source.file, source.encoding)?;
        match source.format {
            Format::Jsonl => json::read_lines(text, sink).map(|()| Vec::new()),
            Format::Json => json::read_document(text, sink).map(|()| Vec::new()),
            Format::Object => json::read_object(text, sink).map(|()| Vec::new()),
            Format::Entries => json::read_pages(text, sink),
            Format::Etcd => dumps::read_etcd(text, self.json_values, sink),
            Format::Consul => dumps::read_consul(text, self.json_values, sink),
            Format::Csv => table::read(text, &self.table, self.json_values, sink),
        }
    }
}

impl Record {
    /// Says on which line any of the parts is at fault.
    fn new(line: u64, key: String, value: Result<Value>, expiry: Result<Expiry>) -> Result<Self> {
        let checked = api::check_key(&key).map_err(Failure::from).and_then(|()| Ok((value?, expiry?)));
        let (value, expiry) = checked.map_err(|failure| failure.at(format_args!("line {line}")))?;
        Ok(Self { line, key, value, expiry })
    }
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
