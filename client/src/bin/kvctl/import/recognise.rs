//! Tells what a file holds by how it begins, and refuses by name what cannot be imported.
//!
//! Any JSON object can be read as keys and values, so a dump that is not recognised here would be stored as nonsense.

use std::{
    fmt,
    fs::File,
    io::{BufRead, Read, Seek},
};

use serde::{
    Deserializer as _,
    de::{self, IgnoredAny, MapAccess, Visitor},
};
use serde_json::{Deserializer, Value};

use super::{
    Format,
    json::{PAGE, PRINTED_FIELDS, WRITTEN_FIELDS},
    stream::skip_whitespace,
    text::{Position, Text},
};
use crate::failure::{Failure, Result};

/// An object with more members is neither a record nor the outside of a dump.
const MAX_NAMES: usize = 64;
const MAX_NAME_CHARACTERS: usize = 100;
/// The offset, the bytes there, and what they show.
const BINARY_FILES: [(usize, &[u8], &str); 9] = [
    (0, b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
    (0, b"PK\x03\x04", "a workbook or a ZIP archive; save the table as CSV"),
    (0, b"\xd0\xcf\x11\xe0", "a workbook; save the table as CSV"),
    (0, b"\x1f\x8b", "compressed with gzip; pipe it through zcat, or for a Consul snapshot use `consul kv export`"),
    (0, b"REDIS00", "a Redis RDB file; write its keys as JSON Lines or CSV"),
    (0, b"VALKEY0", "a Valkey RDB file; write its keys as JSON Lines or CSV"),
    (0, b"SQLite format 3\0", "an SQLite database; save the table as CSV"),
    (16, b"\xed\xda\x0c\xed", "an etcd snapshot or another Bolt database; use `etcdctl get \"\" --prefix -w json`"),
];
/// The members that an object has, and what they show.
const FOREIGN_OBJECTS: [(&[&str], &str); 10] = [
    (&["action", "node"], "an answer of etcd's v2 API; use `etcdctl get -w json` of v3"),
    (&["Header", "Events"], "the output of `etcdctl watch`; use `etcdctl get -w json`"),
    (&["key", "mod_revision"], "a part of a dump of etcd; give all that `etcdctl get -w json` prints"),
    (&["Results", "Errors"], "the answer to a Consul transaction; use `consul kv export`"),
    (&["lease_id", "renewable", "data"], "an answer of Vault; pick out its keys, as with `jq .data`"),
    (&["apiVersion", "kind", "metadata"], "a Kubernetes object; pick out its keys, as with `jq .data`"),
    (&["Items", "Count", "ScannedCount"], "a scan of DynamoDB; turn its items into records with \"key\" and \"value\""),
    (&["db", "key", "type", "value"], "a dump of Redis; keep only \"key\", \"value\" and \"ttl\" of each record"),
    (&["format", "records", "stored", "notes"], "the summary of an import; give the file that it read"),
    (&["clusterId", "parts"], "the manifest of a backup; use `kvctl restore`"),
];
const OTHERWISE: &str = "to store its members as keys, say --format object";

pub fn refuse_binary(mut file: &File, has_encoding: bool) -> Result {
    let mut start = Vec::new();
    file.rewind()?;
    file.take(32).read_to_end(&mut start)?;
    let has = |offset: usize, magic| start.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((.., what)) = BINARY_FILES.iter().find(|(offset, magic, _)| has(*offset, magic)) {
        return Err(Failure::bad_data(format!("this is {what}")));
    }
    // A NUL is valid UTF-8, so the decoder would not name the flag.
    if !has_encoding && start.iter().take(2).any(|byte| *byte == 0) {
        return Err(Failure::bad_data("line 1: this is not UTF-8 text; name its encoding, as in --encoding utf-16le"));
    }
    Ok(())
}

/// `named` is what the file's name suggests, or with `is_certain` what `--format` says.
pub fn format(mut text: Text, named: Format, is_certain: bool) -> Result<Format> {
    match skip_whitespace(&mut text)? {
        None if !is_certain => return Ok(Format::Jsonl),
        Some(b'[') => {
            text.consume(1);
            let first = Outline::read(&mut text);
            let is_consul = first.has(&["key", "flags"]) || first.has(&["Key", "Flags"]);
            return first.refuse_foreign().map(|()| if is_consul { Format::Consul } else { Format::Json });
        }
        Some(b'{') => {}
        _ => return Ok(named),
    }
    let line = text.position.line();
    let first = Outline::read(&mut text);
    first.refuse_foreign().map_err(|failure| failure.and(OTHERWISE))?;
    if first.has_etcd_header || first.has(&["header", "kvs"]) || first.is(&["kvs"]) || first.is(&["kvs", "count"]) {
        return Ok(Format::Etcd);
    }
    if first.is(&[PAGE.list, "next"]) {
        return Ok(Format::Entries);
    }
    if is_certain || named == Format::Jsonl {
        return Ok(named);
    }
    if first.is(&["keys"]) || first.is(&["keys", "next"]) {
        return Err(Failure::bad_data("this is a list of keys without their values; use `kvctl export`").and(OTHERWISE));
    }
    if !first.resembles_a_record() {
        return Ok(Format::Json);
    }
    let is_printed = first.has(&["key", "nodeId"]) || first.has(&["event", "id"]);
    let is_whole = first.has(&["key", "value"]) && first.strange_names().next().is_none();
    if is_printed || (is_whole && named != Format::Json) || skip_whitespace(&mut text)?.is_some() {
        return Ok(Format::Jsonl);
    }
    let fault =
        first.strange_names().next().map(|name| format!(" with the unknown field `{name}`")).unwrap_or_default();
    let doubt = format!("line {line}: this could be a record{fault}, or an object of keys and values");
    Err(Failure::bad_data(doubt).and("say --format jsonl or --format json"))
}

/// The names in an object, as far as it can be read. Whatever is wrong with it is reported when it is imported.
#[derive(Default)]
struct Outline {
    names: Vec<String>,
    has_etcd_header: bool,
}

impl Outline {
    fn read(text: &mut Text) -> Self {
        let (mut outline, position) = (Self::default(), text.position.clone());
        Deserializer::from_reader(text).deserialize_map(Names(&mut outline, &position)).ok();
        outline
    }

    fn has(&self, names: &[&str]) -> bool {
        names.iter().all(|name| self.names.iter().any(|own| own == name))
    }

    fn is(&self, names: &[&str]) -> bool {
        self.has(names) && self.names.len() == names.len()
    }

    fn refuse_foreign(&self) -> Result {
        let found = FOREIGN_OBJECTS.iter().find(|(names, _)| self.has(names));
        found.map_or(Ok(()), |(_, what)| Err(Failure::bad_data(format!("this is {what}"))))
    }

    /// Those that no record has.
    fn strange_names(&self) -> impl Iterator<Item = &str> {
        self.names
            .iter()
            .map(String::as_str)
            .filter(|name| !WRITTEN_FIELDS.contains(name) && !PRINTED_FIELDS.contains(name))
    }

    /// It has "key" and "value" in any case, or one of them and at most one name that could be the other misspelt.
    fn resembles_a_record(&self) -> bool {
        let has = |wanted: &&str| self.names.iter().any(|name| name.trim().eq_ignore_ascii_case(wanted));
        match ["key", "value"].into_iter().filter(has).count() {
            0 => self.is(&["event", "id"]) || self.is(&["event", "reason", "id"]),
            1 => self.strange_names().count() <= 1,
            _ => true,
        }
    }
}

struct Names<'a>(&'a mut Outline, &'a Position);

impl<'de> Visitor<'de> for Names<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let Self(outline, position) = self;
        while let Some(name) = map.next_key::<String>()? {
            if outline.names.len() == MAX_NAMES || outline.has_etcd_header {
                return Err(de::Error::custom("enough"));
            }
            // Cut short, since a name may be megabytes long.
            outline.names.push(name.chars().take(MAX_NAME_CHARACTERS).collect());
            if name == "header" {
                let header: Value = map.next_value()?;
                outline.has_etcd_header = ["revision", "raft_term"].iter().any(|field| header.get(field).is_some());
            } else {
                map.next_value::<IgnoredAny>()?;
            }
            position.end_record();
        }
        Ok(())
    }
}
