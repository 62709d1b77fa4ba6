//! The `KvCluster` resource. Doc comments here are what `kubectl explain` and `docs/kvcluster.md` show.

mod phase;
mod reference;
mod rules;
mod spec;
mod status;
mod units;

use kube::CustomResourceExt;
pub use phase::Phase;
pub use reference::reference;
use serde_json::{Value, json};
pub use spec::*;
pub use status::*;
pub use units::{Size, Span};

/// The version follows. It is in the schema, and not in an annotation, since every account may read a schema.
const DESCRIPTION: &str = "A replicated key-value store with standbys. This schema is that of Understudy ";

/// The version of Understudy that a CRD is from, given its schema's description. `None` if that does not say.
pub fn version_in(description: &str) -> Option<Vec<u64>> {
    numbers_of(description.strip_prefix(DESCRIPTION)?.trim_end_matches('.'))
}

pub fn numbers_of(version: &str) -> Option<Vec<u64>> {
    version.split(['-', '+']).next()?.split('.').map(|number| number.parse().ok()).collect()
}

/// The CustomResourceDefinition, with its validation rules.
pub fn definition() -> Value {
    let mut crd = json!(KvCluster::crd());
    let version = &mut crd["spec"]["versions"][0];
    version["additionalPrinterColumns"] = json!([
        {"name": "Replicas", "type": "integer", "jsonPath": ".spec.replicas"},
        {"name": "Active", "type": "integer", "jsonPath": ".status.readyReplicas"},
        {"name": "Standby", "type": "integer", "jsonPath": ".status.readyStandbys"},
        {"name": "Status", "type": "string", "jsonPath": ".status.phase"},
        {"name": "Last failover", "type": "date", "jsonPath": ".status.lastFailover.startedAt"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Moved %", "type": "integer", "jsonPath": ".status.moveProgressPercent", "priority": 1},
        {"name": "Last backup", "type": "date", "jsonPath": ".status.lastBackup.finishedAt", "priority": 1},
        {"name": "Message", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message", "priority": 1},
    ]);
    version["subresources"]["scale"] = json!({
        "specReplicasPath": ".spec.replicas",
        "statusReplicasPath": ".status.replicas",
        "labelSelectorPath": ".status.selector",
    });
    let schema = &mut version["schema"]["openAPIV3Schema"];
    // Every field has a default, so a resource with no spec at all is a whole one.
    schema["properties"]["spec"]["default"] = json!(KvClusterSpec::default());
    schema["description"] = format!("{DESCRIPTION}{}.", env!("CARGO_PKG_VERSION")).into();
    tidy(schema);
    rules::attach(schema);
    crd
}

/// Removes the nulls of unset fields, which would be stored, and Rust's unsigned formats, which Kubernetes warns about.
fn tidy(schema: &mut Value) {
    let Some(fields) = schema.as_object_mut() else { return };
    if fields.get("format").and_then(Value::as_str).is_some_and(|format| format.starts_with("uint")) {
        fields.remove("format");
    }
    fields.retain(|_, value| !value.is_null());
    fields.values_mut().for_each(tidy);
}
