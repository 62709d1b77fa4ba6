//! JSON Lines, an array of the same records, or one object of keys and values. All are read as streams.

use std::{fmt, io::BufRead};

use serde::{
    Deserialize, Deserializer as _,
    de::{self, MapAccess, SeqAccess, Visitor},
};
use serde_json::Deserializer;
use understudy_client::api;

use super::{
    Format, Record, Sink,
    text::{Position, Text},
};
use crate::{
    failure::{Failure, Result},
    record::{JsonRecord, on_one_line},
};

/// Tells the forms apart by how the text begins. `None` if it is not JSON at all.
pub fn recognise(mut text: Text, named_json: bool) -> Result<Option<Format>> {
    match skip_whitespace(&mut text)? {
        None => return Ok(Some(Format::Jsonl)),
        Some(b'[') => return Ok(Some(Format::Json)),
        Some(b'{') => {}
        Some(_) => return Ok(None),
    }
    // One object may be large, so this looks no further than its first field that no record has.
    let is_record =
        JsonRecord::deserialize(&mut Deserializer::from_reader(&mut text)).is_ok_and(|first| first.value.is_some());
    if is_record && named_json && skip_whitespace(&mut text)?.is_none() {
        return Err(Failure::bad_data(
            "this could be one record, or an object with keys named \"key\" and \"value\"; say --format jsonl or --format json",
        ));
    }
    Ok(Some(if is_record { Format::Jsonl } else { Format::Json }))
}

/// Records one after another. Each may span lines, as `jq` prints them.
pub fn read_lines(mut text: Text, sink: Sink) -> Result {
    let position = text.position.clone();
    while skip_whitespace(&mut text)?.is_some() {
        position.end_record();
        let line = position.line();
        let record = JsonRecord::deserialize(&mut Deserializer::from_reader(&mut text));
        sink(convert(record.map_err(|error| fault(error, line))?, line)?)?;
    }
    Ok(())
}

pub fn read_document(mut text: Text, sink: Sink) -> Result {
    let position = text.position.clone();
    let mut document = Document { position: &position, sink, failure: None };
    let parsed = Deserializer::from_reader(&mut text).deserialize_any(&mut document);
    if let Some(failure) = document.failure {
        return Err(failure);
    }
    parsed.map_err(|error| fault(error, position.line()))?;
    match skip_whitespace(&mut text)? {
        None => Ok(()),
        Some(_) => Err(Failure::bad_data("more follows the JSON value; for JSON Lines, say --format jsonl")
            .at(format_args!("line {}", position.line()))),
    }
}

struct Document<'a, 'b> {
    position: &'a Position,
    sink: Sink<'b>,
    /// Kept here because the parser can carry only its own errors.
    failure: Option<Failure>,
}

impl Document<'_, '_> {
    fn accept<E: de::Error>(&mut self, record: Result<Record>) -> Result<(), E> {
        self.position.end_record();
        self.failure = record.and_then(&mut *self.sink).err();
        if self.failure.is_some() { Err(E::custom("stopped")) } else { Ok(()) }
    }
}

impl<'de> Visitor<'de> for &mut Document<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object of keys and values, or an array of records")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key()? {
            let line = self.position.line();
            let value = api::decode_value(Some(map.next_value()?), None).map(on_one_line).map_err(Failure::from);
            self.accept(Record::new(line, key, value, None, None))?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut records: A) -> Result<(), A::Error> {
        while let Some(record) = records.next_element()? {
            self.accept(convert(record, self.position.line()))?;
        }
        Ok(())
    }
}

fn convert(record: JsonRecord, line: u64) -> Result<Record> {
    let value = api::decode_value(record.value, record.encoding).map(on_one_line).map_err(Failure::from);
    Record::new(line, record.key, value, record.ttl, record.expires_at)
}

/// Returns the next byte, and leaves it unread.
fn skip_whitespace(text: &mut Text) -> Result<Option<u8>> {
    loop {
        match text.fill_buf()?.first().copied() {
            Some(byte) if byte.is_ascii_whitespace() => text.consume(1),
            next => return Ok(next),
        }
    }
}

fn fault(error: serde_json::Error, line: u64) -> Failure {
    if error.is_io() {
        return std::io::Error::from(error).into();
    }
    // The parser counts lines from where it began, and not from the top of the file.
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    Failure::bad_data(format!("line {line}: {cause}"))
}
