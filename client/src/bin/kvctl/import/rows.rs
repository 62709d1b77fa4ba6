//! Splits delimited text into rows and cells.
//!
//! The `csv` crate accepts everything by design: an unclosed quote silently swallows the rest of the file, and
//! trimming reaches inside quotes. An import has to refuse the first and avoid the second.

use std::io::BufRead;

use super::text::Text;
use crate::failure::{Failure, Result};

/// The next line, with its line end; `None` at the end of the text.
pub fn next_line(text: &mut Text) -> Result<Option<String>> {
    let mut line = String::new();
    Ok((text.read_line(&mut line)? > 0).then_some(line))
}

/// The cells of the row that begins with `line`. A quoted cell may go on in the lines that `more` gives.
///
/// Space around a cell is dropped; inside quotes it is kept.
pub fn split(line: &str, delimiter: char, mut more: impl FnMut() -> Result<Option<String>>) -> Result<Vec<String>> {
    let is_padding = |character: char| character.is_whitespace() && character != delimiter;
    let mut continuation;
    let (mut cells, mut rest) = (Vec::new(), line);
    loop {
        rest = rest.trim_start_matches(is_padding);
        let mut cell = String::new();
        if let Some(quoted) = rest.strip_prefix('"') {
            rest = quoted;
            loop {
                if let Some(after) = read_quoted(rest, &mut cell) {
                    rest = after.trim_start_matches(is_padding);
                    break;
                }
                continuation = more()?.ok_or_else(|| Failure::bad_data("a quote is opened and never closed"))?;
                rest = &continuation;
            }
        } else {
            let unquoted;
            (unquoted, rest) = rest.split_at(rest.find(delimiter).unwrap_or(rest.len()));
            cell.push_str(unquoted.trim_end());
        }
        cells.push(cell);
        match rest.strip_prefix(delimiter) {
            Some(next) => rest = next,
            None if rest.is_empty() => return Ok(cells),
            None => {
                return Err(Failure::bad_data("text follows a closing quote; a quote inside quotes is written \"\""));
            }
        }
    }
}

/// Adds quoted text to `cell`, and returns what follows the closing quote if that is on this line.
fn read_quoted<'a>(mut rest: &'a str, cell: &mut String) -> Option<&'a str> {
    while let Some((inside, after)) = rest.split_once('"') {
        cell.push_str(inside);
        let Some(after_pair) = after.strip_prefix('"') else { return Some(after) };
        cell.push('"');
        rest = after_pair;
    }
    cell.push_str(rest);
    None
}
