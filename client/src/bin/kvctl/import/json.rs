//! JSON Lines, an array of the same records, or one object of keys and values. All are read as streams.

use std::{fmt, io::BufRead};

use serde::{
    Deserialize, Deserializer as _,
    de::{self, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Deserializer, value::RawValue};
use understudy_cluster::api::{self, Encoding};

use super::{
    Format, Record, Sink,
    expiry::Expiry,
    text::{Position, Text},
};
use crate::{
    failure::{Failure, Result},
    record::{compact, on_one_line},
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object with \"key\" and \"value\"")]
struct Fields {
    key: String,
    #[serde(default, deserialize_with = "api::present")]
    value: Option<Box<RawValue>>,
    encoding: Option<Encoding>,
    ttl: Option<Box<RawValue>>,
    expires_at: Option<Box<RawValue>>,
    // `kvctl get --output json` adds the stamp, which an import replaces with a new one.
    #[serde(rename = "timestamp")]
    _timestamp: Option<IgnoredAny>,
    #[serde(rename = "counter")]
    _counter: Option<IgnoredAny>,
    #[serde(rename = "nodeId")]
    _node_id: Option<IgnoredAny>,
}

/// Whether the text is empty or begins exactly as `export` writes, which it does under any file name.
pub fn is_an_export(mut text: Text) -> bool {
    let mut line = String::new();
    let is_record = |line: &str| serde_json::from_str::<Fields>(line).is_ok_and(|first| first.value.is_some());
    match text.fill_buf() {
        Ok([]) => true,
        Ok(start) if start.starts_with(br#"{"key":""#) => {
            text.read_line(&mut line).is_ok() && line.strip_suffix('\n').is_some_and(is_record)
        }
        _ => false,
    }
}

/// Tells the forms apart by how the text begins. `named` is what the file's name suggests.
pub fn recognise(mut text: Text, named: Format) -> Result<Format> {
    match skip_whitespace(&mut text)? {
        None => return Ok(Format::Jsonl),
        Some(b'[') => return Ok(Format::Json),
        Some(b'{') if named != Format::Jsonl => {}
        Some(_) => return Ok(named),
    }
    // One object may be large, so this looks no further than its first field that no record has.
    let first = Fields::deserialize(&mut Deserializer::from_reader(&mut text));
    let is_record = first.is_ok_and(|first| first.value.is_some());
    let is_lines = is_record && (named != Format::Json || skip_whitespace(&mut text)?.is_some());
    Ok(if is_lines { Format::Jsonl } else { Format::Json })
}

/// Records one after another. Each may span lines, as `jq` prints them.
pub fn read_lines(mut text: Text, sink: Sink) -> Result {
    let position = text.position.clone();
    while skip_whitespace(&mut text)?.is_some() {
        position.end_record();
        let line = position.line();
        let record = Fields::deserialize(&mut Deserializer::from_reader(&mut text));
        sink(convert(record.map_err(|error| fault(error, line))?, line)?)?;
    }
    Ok(())
}

/// If the format was `guessed`, an object that could also be a single record is refused.
pub fn read_document(mut text: Text, guessed: bool, sink: Sink) -> Result {
    let position = text.position.clone();
    let mut document = Document { position: &position, guessed, sink, failure: None };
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
    guessed: bool,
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
        let (mut has_key, mut has_value) = (false, false);
        while let Some(key) = map.next_key::<String>()? {
            (has_key, has_value) = (has_key || key == "key", has_value || key == "value");
            let line = self.position.line();
            let mut value = api::decode_value(Some(map.next_value()?), None).map(compact).map_err(Failure::from);
            if self.guessed && has_key && has_value {
                let doubt = "this could be a record, or an object with keys named \"key\" and \"value\"";
                value = Err(Failure::bad_data(doubt).and("say --format jsonl or --format json"));
            }
            self.accept(Record::new(line, key, value, Ok(Expiry::default())))?;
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

fn convert(fields: Fields, line: u64) -> Result<Record> {
    let value = api::decode_value(fields.value, fields.encoding).map(on_one_line).map_err(Failure::from);
    let [ttl, expires_at] = [&fields.ttl, &fields.expires_at].map(|json| Some(json.as_ref()?.get().trim_matches('"')));
    Record::new(line, fields.key, value, Expiry::parse(ttl, expires_at))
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
    let kind = if error.is_data() { "" } else { "this is not JSON: " };
    Failure::bad_data(format!("line {line}: {kind}{cause}"))
}
