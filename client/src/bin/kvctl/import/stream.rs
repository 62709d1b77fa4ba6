//! Walks through JSON of any size, holding one element or member at a time.

use std::{fmt, io::BufRead, rc::Rc};

use serde::{
    Deserializer as _,
    de::{self, DeserializeOwned, DeserializeSeed, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Deserializer, Map, Value, value::RawValue};

use super::text::{Position, Text};
use crate::failure::{Failure, Result};

/// Is given each part with its line.
type Each<'a, T> = &'a mut dyn FnMut(T, u64) -> Result;

/// An object that holds its records in one member.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub list: &'static str,
    /// Any member besides these is refused.
    pub others: &'static [&'static str],
}

/// Values one after another, to the end of the text. Each may span lines, as `jq` prints them.
pub fn lines<T: DeserializeOwned>(text: &mut Text, each: Each<T>) -> Result {
    while skip_whitespace(text)?.is_some() {
        text.position.end_record();
        let line = text.position.line();
        each(T::deserialize(&mut Deserializer::from_reader(&mut *text)).map_err(|error| fault(error, line))?, line)?;
    }
    Ok(())
}

/// The elements of the next value, an array.
pub fn elements<T: DeserializeOwned>(text: &mut Text, each: Each<T>) -> Result {
    let mut walk = Walk::new(text, each);
    let parsed = Deserializer::from_reader(text).deserialize_seq(Elements(&mut walk));
    walk.finish(parsed)
}

/// The members of the next value, an object.
pub fn members(text: &mut Text, each: Each<(String, Box<RawValue>)>) -> Result {
    let mut walk = Walk::new(text, each);
    let parsed = Deserializer::from_reader(text).deserialize_map(Members(&mut walk));
    walk.finish(parsed)
}

/// The records in the next value, an envelope. It returns the other members.
pub fn enveloped<T: DeserializeOwned>(
    text: &mut Text,
    envelope: Envelope,
    each: Each<T>,
) -> Result<Map<String, Value>> {
    let mut walk = Walk::new(text, each);
    let parsed = Deserializer::from_reader(text).deserialize_map(Enveloped(&mut walk, envelope));
    walk.finish(parsed)
}

/// Returns the next byte, and leaves it unread.
pub fn skip_whitespace(text: &mut Text) -> Result<Option<u8>> {
    loop {
        match text.fill_buf()?.first().copied() {
            Some(byte) if byte.is_ascii_whitespace() => text.consume(1),
            next => return Ok(next),
        }
    }
}

struct Walk<'a, T> {
    position: Rc<Position>,
    each: Each<'a, T>,
    /// Kept here because the parser can carry only its own errors.
    failure: Option<Failure>,
}

impl<'a, T> Walk<'a, T> {
    fn new(text: &Text, each: Each<'a, T>) -> Self {
        Self { position: text.position.clone(), each, failure: None }
    }

    fn give<E: de::Error>(&mut self, part: T, line: u64) -> Result<(), E> {
        self.position.end_record();
        self.failure = (self.each)(part, line).err();
        if self.failure.is_some() { Err(E::custom("stopped")) } else { Ok(()) }
    }

    fn finish<V>(self, parsed: serde_json::Result<V>) -> Result<V> {
        self.failure.map_or_else(|| parsed.map_err(|error| fault(error, self.position.line())), Err)
    }
}

struct Elements<'a, 'b, T>(&'a mut Walk<'b, T>);

impl<'de, T: DeserializeOwned> Visitor<'de> for Elements<'_, '_, T> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array of records")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(element) = elements.next_element()? {
            self.0.give(element, self.0.position.line())?;
        }
        Ok(())
    }
}

impl<'de, T: DeserializeOwned> DeserializeSeed<'de> for Elements<'_, '_, T> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

struct Members<'a, 'b>(&'a mut Walk<'b, (String, Box<RawValue>)>);

impl<'de> Visitor<'de> for Members<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object of keys and values")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(name) = map.next_key()? {
            let line = self.0.position.line();
            self.0.give((name, map.next_value()?), line)?;
        }
        Ok(())
    }
}

struct Enveloped<'a, 'b, T>(&'a mut Walk<'b, T>, Envelope);

impl<'de, T: DeserializeOwned> Visitor<'de> for Enveloped<'_, '_, T> {
    type Value = Map<String, Value>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "an object with {:?}", self.1.list)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (Self(walk, envelope), mut others) = (self, Map::new());
        while let Some(name) = map.next_key::<String>()? {
            if name == envelope.list {
                map.next_value_seed(Elements(walk))?;
            } else if envelope.others.contains(&name.as_str()) {
                others.insert(name, map.next_value()?);
            } else {
                return Err(de::Error::custom(format!("unknown field `{name}` beside `{}`", envelope.list)));
            }
        }
        Ok(others)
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
