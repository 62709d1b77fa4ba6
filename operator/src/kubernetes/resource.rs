//! A `KvCluster` as the API server stores it.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{Resource, ResourceExt};
use serde::Deserialize;
use serde_json::Value;

use super::table::Key;
use crate::crd::{KvCluster, KvClusterSpec, KvClusterStatus};

/// The spec and the status are parsed on use, or one resource that cannot be parsed would fail the watch of all.
/// `kube`'s `DeserializeGuard` would drop that resource's status, and with it the record of its image and its restore.
#[derive(Clone, Debug, PartialEq, Deserialize, Resource)]
#[resource(inherit = KvCluster)]
pub struct StoredCluster {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    status: Value,
}

impl StoredCluster {
    pub fn key(&self) -> Key {
        (self.namespace().unwrap_or_default(), self.name_any())
    }

    pub fn spec(&self) -> serde_json::Result<KvClusterSpec> {
        KvClusterSpec::deserialize(&self.spec)
    }

    pub fn status(&self) -> KvClusterStatus {
        KvClusterStatus::deserialize(&self.status).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_resource_with_an_unreadable_spec_keeps_its_status() {
        let stored = json!({"metadata": {}, "spec": {"replicas": "many"}, "status": {"defaultImage": "old"}});
        let stored: StoredCluster = serde_json::from_value(stored).unwrap();
        assert!(stored.spec().is_err());
        assert_eq!(stored.status().default_image.as_deref(), Some("old"));
        assert_eq!(StoredCluster::url_path(&(), Some("shop")), KvCluster::url_path(&(), Some("shop")));
    }
}
