//! CSV and other delimited text: finds the header, which also settles the delimiter, and turns rows into records.

use serde_json::value::{RawValue, to_raw_value};
use understudy_client::Value;
use understudy_cluster::api::{self, Encoding};

use super::{Record, Sink, expiry::Expiry, rows, text::Text};
use crate::{
    failure::{Failure, Result},
    output::counted,
    record::on_one_line,
};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
const TOTAL_LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];
/// How far down the header may be.
const MAX_HEADER_LINE: u64 = 100;

#[derive(clap::Args)]
#[command(next_help_heading = "CSV options")]
pub struct Options {
    /// The column that holds the keys
    #[arg(long, env = "KVCTL_IMPORT_KEY_COLUMN", value_name = "NAME", default_value = "key")]
    key_column: String,
    /// The column that holds the values
    #[arg(long, env = "KVCTL_IMPORT_VALUE_COLUMN", value_name = "NAME", default_value = "value")]
    value_column: String,
}

struct Header {
    delimiter: char,
    /// The cells as written, without empty ones at the end.
    titles: Vec<String>,
    key: usize,
    value: usize,
    ttl: Option<usize>,
    expires_at: Option<usize>,
    encoding: Option<usize>,
}

/// Returns notes on what was passed over, or looks odd.
pub fn read(mut text: Text, options: &Options, json_values: bool, sink: Sink) -> Result<Vec<String>> {
    let (header, mut notes) = find_header(&mut text, options)?;
    let mut closing_note = None;
    loop {
        text.position.end_record();
        let line = text.position.line();
        let Some(first) = rows::next_line(&mut text)? else { break };
        let at_line = |failure: Failure| failure.at(format_args!("line {line}"));
        let cells = rows::split(&first, header.delimiter, || rows::next_line(&mut text)).map_err(at_line)?;
        if cells.iter().any(|cell| !cell.is_empty()) {
            header.check_shape(&cells).map_err(at_line)?;
            let key = &cells[header.key];
            let is_total = TOTAL_LABELS.iter().any(|label| same_name(key.trim_end_matches(':'), label));
            closing_note =
                is_total.then(|| format!("Line {line} may be a row of totals; it is read as the key {key:?}"));
            let expiry = Expiry::parse(optional(&cells, header.ttl), optional(&cells, header.expires_at));
            sink(Record::new(line, key.clone(), header.value(&cells, json_values), expiry)?)?;
        }
    }
    notes.extend(header.unused_columns().into_iter().chain(closing_note));
    Ok(notes)
}

fn find_header(text: &mut Text, options: &Options) -> Result<(Header, Vec<String>)> {
    let mut skipped = 0;
    for number in 1..=MAX_HEADER_LINE {
        let Some(line) = rows::next_line(text)? else { break };
        for delimiter in DELIMITERS {
            let Ok(cells) = rows::split(&line, delimiter, || Ok(None)) else { continue };
            let found = Header::parse(cells, delimiter, options);
            if let Some(header) = found.map_err(|failure| failure.at(format_args!("line {number}")))? {
                let lines = counted(skipped, "line", "lines");
                let note = (skipped > 0).then(|| format!("Skipped {lines} of text above the header on line {number}"));
                return Ok((header, note.into_iter().collect()));
            }
        }
        skipped += u64::from(line.contains(char::is_alphanumeric));
    }
    let Options { key_column, value_column, .. } = options;
    Err(Failure::bad_data(format!("no header with the columns {key_column:?} and {value_column:?} was found"))
        .and("add one, or name yours with --key-column and --value-column"))
}

impl Header {
    fn parse(mut titles: Vec<String>, delimiter: char, options: &Options) -> Result<Option<Self>> {
        let find = |name: &str| {
            let mut matches = (0..titles.len()).filter(|&column| same_name(&titles[column], name));
            match (matches.next(), matches.next()) {
                (_, Some(_)) => Err(Failure::bad_data(format!("two columns are named {name:?}"))),
                (column, None) => Ok(column),
            }
        };
        let (Some(key), Some(value)) = (find(&options.key_column)?, find(&options.value_column)?) else {
            return Ok(None);
        };
        let find_other = |name| find(name).map(|found| found.filter(|column| ![key, value].contains(column)));
        let (ttl, expires_at, encoding) = (find_other("ttl")?, find_other("expiresAt")?, find_other("encoding")?);
        titles.truncate(titles.iter().rposition(|title| !title.is_empty()).map_or(0, |last| last + 1));
        Ok(Some(Self { delimiter, titles, key, value, ttl, expires_at, encoding }))
    }

    fn check_shape(&self, cells: &[String]) -> Result {
        let delimiter = self.delimiter;
        let fault = if cells.iter().skip(self.titles.len()).any(|cell| !cell.is_empty()) {
            format!("the row has more cells than the header; put quotes around a value that contains {delimiter:?}")
        } else if cells.len() <= self.key.max(self.value) {
            format!("the row ends before its key and value; cells are separated by {delimiter:?}, as in the header")
        } else if cells.starts_with(&self.titles) {
            "the header is repeated; remove it".into()
        } else {
            return Ok(());
        };
        Err(Failure::bad_data(fault))
    }

    fn value(&self, cells: &[String], json_values: bool) -> Result<Value> {
        let cell = &cells[self.value];
        let encoding = match optional(cells, self.encoding) {
            None => None,
            Some(name) if name.eq_ignore_ascii_case("base64") => Some(Encoding::Base64),
            Some(name) => {
                return Err(Failure::bad_data(format!("the encoding is {name:?}, and must be base64 or empty")));
            }
        };
        let json =
            if json_values && encoding.is_none() { RawValue::from_string(cell.clone()) } else { to_raw_value(cell) };
        let json = json.map_err(|error| Failure::bad_data(format!("the value is not JSON ({error} of the cell)")))?;
        Ok(on_one_line(api::decode_value(Some(json), encoding)?))
    }

    fn unused_columns(&self) -> Option<String> {
        let used = [Some(self.key), Some(self.value), self.ttl, self.expires_at, self.encoding];
        let unused = self
            .titles
            .iter()
            .enumerate()
            .filter(|(column, title)| !used.contains(&Some(*column)) && !title.is_empty());
        let names: Vec<_> = unused.map(|(_, title)| format!("{title:?}")).collect();
        (!names.is_empty()).then(|| format!("Ignored columns: {}", names.join(", ")))
    }
}

/// `Expires At`, `expires_at` and `expiresAt` are one name.
fn same_name(title: &str, name: &str) -> bool {
    let letters = |text: &str| text.to_lowercase().replace(|c: char| c.is_whitespace() || "_-\u{feff}".contains(c), "");
    !title.is_empty() && letters(title) == letters(name)
}

fn optional(cells: &[String], column: Option<usize>) -> Option<&str> {
    cells.get(column?).map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
}
