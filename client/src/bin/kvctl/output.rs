//! Results go to standard output; notes, progress and errors to standard error.

use std::{
    borrow::Cow,
    fmt::Display,
    io::{self, Write},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::failure::{Failure, Kind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Output {
    Text,
    Json,
}

impl Output {
    pub fn write(bytes: &[u8]) -> Result {
        let mut stdout = io::stdout().lock();
        Ok(stdout.write_all(bytes).and_then(|()| stdout.flush())?)
    }

    /// Prints a command's result in the chosen form. An empty `text` prints nothing.
    pub fn result(self, json: &impl Serialize, text: impl Display) -> Result {
        let line = if self == Output::Json { to_json(json)? } else { text.to_string() };
        if line.is_empty() { Ok(()) } else { Self::write(format!("{line}\n").as_bytes()) }
    }

    /// A remark for people. In JSON, standard error carries nothing but the failure.
    pub fn note(self, note: impl Display) {
        if self == Output::Text {
            let _ = writeln!(io::stderr(), "{note}");
        }
    }

    pub fn failure(self, failure: &Failure) {
        match self {
            _ if failure.kind == Kind::ClosedPipe => {}
            Output::Text => self.note(format_args!("kvctl: {}", failure.message)),
            Output::Json => drop(writeln!(io::stderr(), "{}", serde_json::json!({ "error": failure }))),
        }
    }

    pub fn byte_progress(self, activity: &'static str, total: u64) -> ProgressBar {
        self.progress(activity, Some(total), "{msg} {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left")
    }

    pub fn count_progress(self, activity: &'static str, total: Option<u64>) -> ProgressBar {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {human_pos}/{human_len}, {eta} left",
            None => "{msg} {spinner} {human_pos} so far, {elapsed}",
        };
        self.progress(activity, total, template)
    }

    /// Shown only on a terminal, and wiped when it is dropped.
    fn progress(self, activity: &'static str, total: Option<u64>, template: &str) -> ProgressBar {
        let (Output::Text, Ok(style)) = (self, ProgressStyle::with_template(template)) else {
            return ProgressBar::hidden();
        };
        let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
        bar.with_style(style).with_message(activity).with_finish(ProgressFinish::AndClear)
    }
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(value).map_err(io::Error::from)?)
}

/// A key on one line, which cannot steer a terminal: quoted and escaped if it has control characters, or
/// could be taken for such a key.
pub fn printable(key: &str) -> Cow<'_, str> {
    let needs_escape = |character: char| character.is_control() || ['\u{2028}', '\u{2029}'].contains(&character);
    if key.contains(needs_escape) || (key.starts_with('"') && key.ends_with('"')) {
        format!("{key:?}").into()
    } else {
        key.into()
    }
}

pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Aligned columns. A row may be short, and its last cell then runs on without widening its column.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = [header.iter().map(|&name| name.into()).collect()].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter().filter(|row| column + 1 < row.len()).map(|row| row[column].chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    let lines = rows.iter().map(|row| {
        let line: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        line.trim_end().to_owned()
    });
    lines.collect::<Vec<_>>().join("\n")
}
