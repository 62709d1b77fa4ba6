//! The bodies that `Received::list` takes: an array, alone or in an object, and the rules for its items.

use serde::Serialize;
use serde_json::{Value, json};
use understudy_cluster::{
    api::{ANSWER_FIELDS, BatchOperation, JsonEntry, MAX_BATCH_OPERATIONS, MAX_KEY_BYTES},
    stamp::MAX_MILLIS,
};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only its schema is used")]
pub enum Operations {
    Wrapped { operations: Vec<BatchOperation> },
    Bare(Vec<BatchOperation>),
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only its schema is used")]
pub enum Entries {
    Wrapped { entries: Vec<JsonEntry> },
    Bare(Vec<JsonEntry>),
}

/// Adds what the types do not say.
pub fn refine(schemas: &mut Value) {
    for (name, field) in [("Operations", "operations"), ("Entries", "entries")] {
        schemas[name]["oneOf"][0]["properties"][field]["maxItems"] = MAX_BATCH_OPERATIONS.into();
        schemas[name]["oneOf"][0]["additionalProperties"] = false.into();
        schemas[name]["oneOf"][1]["maxItems"] = MAX_BATCH_OPERATIONS.into();
    }
    schemas["Entries"]["oneOf"][0]["properties"]["next"] = json!({"description": "As in a page. It has no effect"});
    for name in ["Lineage", "Stamp"] {
        schemas[name]["additionalProperties"] = false.into();
    }
    for name in ["PutBody", "BatchOperation", "JsonEntry"] {
        schemas[name]["additionalProperties"] = false.into();
        let fields = schemas[name]["properties"].as_object_mut().expect("it is a struct");
        for field in ANSWER_FIELDS {
            fields.entry(field).or_insert_with(|| json!({"description": "As in an answer. It has no effect"}));
        }
    }
    // The format `int64` is signed, and these are not.
    for (name, field, most) in [
        ("BatchOperation", "ttl", u64::MAX),
        ("BatchOperation", "expiresAt", u64::MAX),
        ("PutBody", "ttl", u64::MAX),
        ("PutBody", "expiresAt", u64::MAX),
        ("JsonEntry", "timestamp", MAX_MILLIS),
        ("JsonEntry", "expiresAt", MAX_MILLIS),
        ("JsonEntry", "seq", u64::MAX),
        ("JsonEntry", "counter", u32::MAX.into()),
        ("Stamp", "millis", u64::MAX),
        ("Stamp", "counter", u32::MAX.into()),
        ("KeyReply", "counter", u32::MAX.into()),
    ] {
        if let Some(number) = schemas[name]["properties"][field].as_object_mut() {
            number.remove("format");
            number.insert("maximum".into(), most.into());
        }
    }

    // A faulty operation of a batch fails alone, but a faulty entry fails the request.
    let base64 = "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/][AQgw]==|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=)?$";
    let entry = &mut schemas["JsonEntry"];
    entry["properties"]["key"] = json!({"type": "string", "minLength": 1, "maxLength": MAX_KEY_BYTES});
    entry["properties"]["incarnation"] = json!({"type": ["string", "integer", "null"], "pattern": "^[0-9a-fA-F]{1,16}$", "minimum": 0, "maximum": u64::MAX});
    entry["anyOf"] = json!([
        {"properties": {"op": {"const": "DELETE"}}},
        {"properties": {"op": {"const": "PUT"}, "encoding": {"type": "null"}}, "required": ["value"]},
        {"properties": {"op": {"const": "PUT"}, "value": {"type": "string", "pattern": base64}}, "required": ["value"]},
    ]);
}
