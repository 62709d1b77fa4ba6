//! The dumps of etcd and Consul, whose values are bytes in base64.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{
    Value as Json,
    value::{RawValue, to_raw_value},
};
use understudy_client::Value;
use understudy_cluster::api;

use super::{
    Record, Sink,
    expiry::Expiry,
    stream::{self, Envelope, skip_whitespace},
    text::Text,
};
use crate::{
    failure::{Failure, Result},
    output::counted,
    record::on_one_line,
};

/// What `etcdctl get -w json` prints, and etcd's gateway answers.
pub const ETCD: Envelope = Envelope { list: "kvs", others: &["header", "more", "count"] };

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "the fields that are not read are named so that any other is refused")]
struct EtcdPair {
    key: String,
    /// etcd leaves out an empty one.
    value: Option<String>,
    lease: Option<Json>,
    create_revision: Option<IgnoredAny>,
    mod_revision: Option<IgnoredAny>,
    version: Option<IgnoredAny>,
}

/// An element of `consul kv export`, or with capitals of the answer to `GET /v1/kv`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "PascalCase")]
#[expect(dead_code, reason = "the fields that are not read are named so that any other is refused")]
struct ConsulPair {
    #[serde(alias = "key")]
    key: String,
    /// It must be there, and may be null.
    #[serde(alias = "value", deserialize_with = "Option::deserialize")]
    value: Option<String>,
    #[serde(alias = "flags")]
    flags: Option<Json>,
    #[serde(alias = "namespace")]
    namespace: Option<String>,
    #[serde(alias = "partition")]
    partition: Option<String>,
    session: Option<Json>,
    lock_index: Option<IgnoredAny>,
    create_index: Option<IgnoredAny>,
    modify_index: Option<IgnoredAny>,
}

/// One dump after another, as paging gives them. Returns notes on what was passed over.
pub fn read_etcd(mut text: Text, json_values: bool, sink: Sink) -> Result<Vec<String>> {
    let (mut pairs, mut values, mut leases, mut has_more) = (0, 0, 0, false);
    while skip_whitespace(&mut text)?.is_some() {
        let others = stream::enveloped(&mut text, ETCD, &mut |pair: EtcdPair, line| {
            pairs += 1;
            values += u64::from(pair.value.is_some());
            leases += u64::from(is_set(pair.lease.as_ref()));
            let key = BASE64_STANDARD.decode(&pair.key).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            let not_text = || Failure::bad_data(format!("line {line}: the key {:?} is not UTF-8 in base64", pair.key));
            sink(record(line, key.ok_or_else(not_text)?, pair.value, json_values)?)
        })?;
        has_more = others.get("more") == Some(&Json::Bool(true));
    }
    if pairs > 0 && values == 0 {
        return Err(Failure::bad_data("this dump of etcd has no values; make it without --keys-only"));
    }
    let cut_short = has_more.then(|| "etcd had more keys than this dump holds; make it without --limit".into());
    Ok(lost(leases, "a lease in etcd, and will not expire here").into_iter().chain(cut_short).collect())
}

/// One dump after another. Returns notes on what was passed over.
pub fn read_consul(mut text: Text, json_values: bool, sink: Sink) -> Result<Vec<String>> {
    let (mut flagged, mut locked, mut first_scope) = (0, 0, None);
    while skip_whitespace(&mut text)?.is_some() {
        stream::elements(&mut text, &mut |pair: ConsulPair, line| {
            flagged += u64::from(is_set(pair.flags.as_ref()));
            locked += u64::from(is_set(pair.session.as_ref()));
            let scope =
                [pair.partition, pair.namespace].map(|name| name.filter(|it| !["", "default"].contains(&&**it)));
            if *first_scope.get_or_insert_with(|| scope.clone()) != scope {
                let cause = "keys of several namespaces or partitions could replace each other; import one at a time";
                return Err(Failure::bad_data(format!("line {line}: {cause}")));
            }
            sink(record(line, pair.key, pair.value, json_values)?)
        })?;
    }
    let scope = first_scope.into_iter().flatten().flatten();
    let notes = lost(flagged, "flags in Consul, which are not kept").into_iter();
    let notes = notes.chain(lost(locked, "a session in Consul, and will not be released here"));
    Ok(notes.chain(scope.map(|name| format!("The namespace or partition {name:?} is not added to the keys"))).collect())
}

fn record(line: u64, key: String, base64: Option<String>, json_values: bool) -> Result<Record> {
    // A dump is often one line, so the key says where.
    let value = value(&base64.unwrap_or_default(), json_values).map_err(|failure| failure.at(format_args!("{key:?}")));
    Record::new(line, key, value, Ok(Expiry::default()))
}

/// As `kvctl put` stores its input: a string if it is UTF-8, and otherwise bytes.
fn value(base64: &str, json_values: bool) -> Result<Value> {
    let bytes = BASE64_STANDARD.decode(base64).map_err(|_| Failure::bad_data("the value is not base64"))?;
    let json = match str::from_utf8(&bytes) {
        // Consul's folders are keys with no value.
        _ if json_values && !bytes.is_empty() => serde_json::from_slice::<Box<RawValue>>(&bytes),
        Ok(text) => to_raw_value(text),
        Err(_) => {
            let raw = Value::Raw(bytes.into());
            return Ok(api::check_value(&raw).map(|()| raw)?);
        }
    };
    let json = json.map_err(|error| Failure::bad_data(format!("the value is not JSON ({error} of the value)")))?;
    Ok(on_one_line(api::decode_value(Some(json), None)?))
}

/// etcd's gateway writes its numbers as text.
fn is_set(field: Option<&Json>) -> bool {
    field.is_some_and(|field| *field != 0 && *field != "0" && *field != "")
}

fn lost(keys: u64, what: &str) -> Option<String> {
    (keys > 0).then(|| format!("{} had {what}", counted(keys, "key", "keys")))
}
