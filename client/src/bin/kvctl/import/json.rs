//! Understudy's own JSON: records in lines, in an array or in a page of entries, or one object of keys and values.

use std::io::BufRead;

use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;
use understudy_cluster::api::{self, Encoding};

use super::{
    Record, Sink,
    expiry::Expiry,
    stream::{self, Envelope, skip_whitespace},
    text::Text,
};
use crate::{
    failure::{Failure, Result},
    output::counted,
    record::{compact, on_one_line},
};

/// The answer to `GET /admin/entries`.
pub const PAGE: Envelope = Envelope { list: "entries", others: &["next"] };
/// The names in [`Fields`] that a person may write.
pub const WRITTEN_FIELDS: [&str; 5] = ["key", "value", "encoding", "ttl", "expiresAt"];
/// The other names in [`Fields`].
pub const PRINTED_FIELDS: [&str; 12] = [
    "event",
    "op",
    "timestamp",
    "counter",
    "nodeId",
    "version",
    "lineage",
    "seq",
    "incarnation",
    "id",
    "expired",
    "reason",
];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object with \"key\" and \"value\"")]
#[expect(dead_code, reason = "the fields that are not read are named so that any other is refused")]
struct Fields {
    key: Option<String>,
    #[serde(default, deserialize_with = "api::present")]
    value: Option<Box<RawValue>>,
    encoding: Option<Encoding>,
    ttl: Option<Box<RawValue>>,
    expires_at: Option<Box<RawValue>>,
    /// Of a line of `kvctl watch`.
    event: Option<String>,
    /// Of an entry.
    op: Option<String>,
    // The rest tell of the write that made the value. An import is a new write.
    timestamp: Option<IgnoredAny>,
    counter: Option<IgnoredAny>,
    node_id: Option<IgnoredAny>,
    version: Option<understudy_client::Version>,
    lineage: Option<IgnoredAny>,
    seq: Option<IgnoredAny>,
    incarnation: Option<IgnoredAny>,
    id: Option<IgnoredAny>,
    expired: Option<IgnoredAny>,
    reason: Option<IgnoredAny>,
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

pub fn read_lines(mut text: Text, sink: Sink) -> Result {
    stream::lines(&mut text, &mut |fields: Fields, line| fields.give(line, sink))
}

/// An array of records, or an object of keys and values.
pub fn read_document(mut text: Text, sink: Sink) -> Result {
    if skip_whitespace(&mut text)? != Some(b'[') {
        return read_object(text, sink);
    }
    stream::elements(&mut text, &mut |fields: Fields, line| fields.give(line, sink))?;
    expect_end(text)
}

pub fn read_object(mut text: Text, sink: Sink) -> Result {
    stream::members(&mut text, &mut |(key, json), line| {
        let value = api::decode_value(Some(json), None).map(compact).map_err(Failure::from);
        sink(Record::new(line, key, value, Ok(Expiry::default()))?)
    })?;
    expect_end(text)
}

/// One page after another. Returns notes on what was passed over.
pub fn read_pages(mut text: Text, sink: Sink) -> Result<Vec<String>> {
    let (mut tombstones, mut has_more) = (0, false);
    while skip_whitespace(&mut text)?.is_some() {
        let others = stream::enveloped(&mut text, PAGE, &mut |fields: Fields, line| {
            // A key is in the pages once, so no value of a deleted one is stored.
            let is_tombstone = fields.op.as_deref() == Some("DELETE");
            tombstones += u64::from(is_tombstone);
            if is_tombstone { Ok(()) } else { fields.give(line, sink) }
        })?;
        has_more = others.get("next").is_some_and(|next| !next.is_null());
    }
    let deleted = (tombstones > 0).then(|| format!("Left out {}", counted(tombstones, "deleted key", "deleted keys")));
    Ok(deleted.into_iter().chain(has_more.then(|| "This is not the last page: \"next\" is set".into())).collect())
}

fn expect_end(mut text: Text) -> Result {
    match skip_whitespace(&mut text)? {
        None => Ok(()),
        Some(_) => Err(Failure::bad_data("more follows the JSON value; for JSON Lines, say --format jsonl")
            .at(format_args!("line {}", text.position.line()))),
    }
}

impl Fields {
    fn give(self, line: u64, sink: Sink) -> Result {
        let refusal = |cause: &str| Failure::bad_data(format!("line {line}: {cause}"));
        if self.event.as_deref() == Some("ready") && self.key.is_none() && self.value.is_none() {
            return Ok(());
        }
        if let Some(kind) = self.event.iter().chain(&self.op).find(|kind| !kind.eq_ignore_ascii_case("put")) {
            return Err(refusal(&format!("this is a {kind:?}, and an import only stores values")));
        }
        if let Some(name) = self.stray_field() {
            return Err(refusal(&format!("unknown field `{name}`; a record has {}", WRITTEN_FIELDS.join(", "))));
        }
        let key = self.key.ok_or_else(|| refusal("missing field `key`"))?;
        let value = api::decode_value(self.value, self.encoding).map(on_one_line).map_err(Failure::from);
        let [ttl, expires_at] = [&self.ttl, &self.expires_at].map(|json| Some(json.as_ref()?.get().trim_matches('"')));
        sink(Record::new(line, key, value, Expiry::parse(ttl, expires_at))?)
    }

    /// A field of our own outputs in a record that is not one of them. It is then the user's, and must not be dropped.
    fn stray_field(&self) -> Option<&'static str> {
        let is_entry = self.op.is_some() && self.node_id.is_some();
        let strays = [
            ("timestamp", self.timestamp.is_some() && self.node_id.is_none()),
            ("counter", self.counter.is_some() && self.node_id.is_none()),
            ("id", self.id.is_some() && self.event.is_none()),
            ("seq", self.seq.is_some() && !is_entry),
            ("lineage", self.lineage.is_some() && !is_entry),
            ("incarnation", self.incarnation.is_some() && !is_entry),
            // Only events that are not puts have these two.
            ("expired", self.expired.is_some()),
            ("reason", self.reason.is_some()),
        ];
        strays.into_iter().find_map(|(name, is_stray)| is_stray.then_some(name))
    }
}
