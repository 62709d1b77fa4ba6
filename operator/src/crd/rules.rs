//! The CEL rules that refuse an impossible spec at `kubectl apply`. Each message says what to write instead.

use serde_json::{Value, json};

/// A rule that holds if the field `class` is unchanged, or the status's field `bound` does not forbid the change.
macro_rules! class_rule {
    ($class:literal, $bound:literal) => {
        // Optional values are not compared, since the API server cannot bound the cost of that.
        concat!(
            concat!("(has(self.", $class, ") ? has(oldSelf.", $class, ") && self.", $class, " == oldSelf.", $class),
            concat!(" : !has(oldSelf.", $class, ")) || !has(oldSelf.status) || !oldSelf.status.?", $bound),
            ".orValue(true)"
        )
    };
}

/// The field, its rule, and the message.
const RULES: &[(&str, &str, &str)] = &[
    // A StatefulSet's name must leave room in a label for a revision hash: 63 - 11 - "-zookeeper".
    (
        "",
        "size(self.metadata.name) <= 42",
        "use a name of at most 42 characters, so that the names derived from it fit",
    ),
    (
        "",
        "self.metadata.name.matches('^[a-z][-a-z0-9]*$')",
        "use a name that starts with a letter and has no dots, since it also names a Service",
    ),
    (
        "",
        "!self.metadata.name.matches('-(standby|zookeeper|members)$')",
        "use a name that does not end in -standby, -zookeeper or -members, which name the parts of other clusters",
    ),
    // Going back is allowed when the claims refused the larger size, or were never given it.
    (
        "",
        "quantity(self.spec.storage.size).compareTo(quantity(oldSelf.spec.storage.size)) >= 0 || \
         (has(oldSelf.status) && has(oldSelf.status.storageSize) && \
         quantity(self.spec.storage.size).compareTo(quantity(oldSelf.status.storageSize)) >= 0) || \
         !oldSelf.?status.?claimsBound.orValue(true)",
        "volumes cannot shrink: keep spec.storage.size, or restore a backup into a new, smaller cluster",
    ),
    (
        "",
        class_rule!("spec.storage.storageClassName", "claimsBound"),
        "the class cannot change once all claims are bound: restore a backup into a new cluster of the other class",
    ),
    (
        "",
        class_rule!("spec.zookeeper.storage.storageClassName", "zookeeperClaimsBound"),
        "the class cannot change once all of ZooKeeper's claims are bound: keep the one that they have",
    ),
    (
        "",
        "!has(self.spec.restoreFrom) || (has(oldSelf.spec.restoreFrom) && \
         (self.spec.restoreFrom.source == oldSelf.spec.restoreFrom.source || \
         !(oldSelf.?status.?restored.hasValue() || oldSelf.?status.?restoreSkipped.hasValue())))",
        "restoreFrom is only for a new cluster: make another KvCluster, or run `kvctl restore` against this one",
    ),
    // The cluster would serve a part of one backup, alone or mixed with another.
    (
        "",
        "!oldSelf.?status.?restoreIncomplete.hasValue() || !has(oldSelf.spec.restoreFrom) || \
         (has(self.spec.restoreFrom) && self.spec.restoreFrom.source == oldSelf.spec.restoreFrom.source)",
        "a part of this backup is loaded: let its restore finish, or delete the KvCluster and its claims",
    ),
    // The running Job would end well, and the cluster hold another backup than its spec names.
    (
        "",
        "!has(self.spec.restoreFrom) || !has(oldSelf.spec.restoreFrom) || \
         self.spec.restoreFrom.source == oldSelf.spec.restoreFrom.source || \
         !has(oldSelf.status) || !has(oldSelf.status.phase) || oldSelf.status.phase != 'Restoring'",
        "a restore is running: correct its source once it has failed, or delete the KvCluster and its claims",
    ),
    (
        "spec",
        "has(self.zookeeper.external) == has(oldSelf.zookeeper.external) && (!has(self.zookeeper.external) || \
         self.zookeeper.external == oldSelf.zookeeper.external || (self.stopped && oldSelf.stopped))",
        "to change the hosts in zookeeper.external, set stopped: true first; to add or remove the field, delete the \
         KvCluster and make it again over its retained volumes",
    ),
    (
        "spec.replicas",
        "self >= 1 && self <= 100",
        "write 1 to 100 replicas; to run no pods and keep the data, set stopped: true",
    ),
    ("spec.replicationFactor", "self >= 1 && self <= 100", "write a factor from 1 to 100; 3 survives one loss"),
    ("spec.standby.replicas", "self <= 10", "write 0 to 10 standbys"),
    (
        "spec.failover.heartbeatTimeout",
        "duration(self) >= duration('1s') && duration(self) <= duration('60s')",
        "write a timeout from 1s to 60s",
    ),
    ("spec.storage.size", AT_LEAST_1_MI, "write a size of at least 1Mi, such as 10Gi"),
    ("spec.storage.storageClassName", CLASS_NAME, CLASS_NAME_MESSAGE),
    ("spec.storage.snapshotSize", NOT_ZERO_BYTES, "write a size above zero, such as 64Mi"),
    ("spec.storage.snapshotInterval", AT_LEAST_1_S, "write an interval of at least 1s, such as 1h"),
    (
        "spec.resources",
        "!has(self.limits) || !('memory' in self.limits) || \
         quantity(string(self.limits['memory'])).compareTo(quantity('64Mi')) >= 0",
        "a member cannot work in so little memory: write a limit of at least 64Mi, such as 512Mi",
    ),
    ("spec.cacheSize", AT_LEAST_1_MI, "write a size of at least 1Mi, such as 64Mi"),
    ("spec.replication.transferRate", NOT_ZERO_BYTES, "write a rate above zero, such as 64Mi"),
    ("spec.replication.repairInterval", AT_LEAST_1_S, "write an interval of at least 1s, such as 1m"),
    ("spec.replication.batchWindow", "duration(self) <= duration('1s')", "write a window of at most 1s"),
    (
        "spec.zookeeper.replicas",
        "self in [1, 3, 5, 7]",
        "write 1, 3, 5 or 7: an even ensemble survives no more failures than the odd one below it",
    ),
    (
        "spec.zookeeper.replicas",
        "self == oldSelf",
        "the ensemble cannot be resized: delete the KvCluster and make it again over its retained volumes",
    ),
    (
        "spec.zookeeper.external",
        "self.matches('^[^ ,/]+:[0-9]+(,[^ ,/]+:[0-9]+)*(/[^ ,/]+)*$')",
        "write host:port,host:port, with no spaces, and a chroot such as /app only after the last host",
    ),
    ("spec.zookeeper.storage.size", AT_LEAST_1_MI, "write a size of at least 1Mi, such as 1Gi"),
    ("spec.zookeeper.storage.storageClassName", CLASS_NAME, CLASS_NAME_MESSAGE),
    ("spec.tls", "self.enabled || !has(self.secretName)", "set tls.enabled: true, or remove tls.secretName"),
    (
        "spec.tls.certificateLifetime",
        "duration(self) >= duration('1m') && duration(self) <= duration('87600h')",
        "write a lifetime from 1m to 87600h, such as 2160h",
    ),
    (
        "spec.backup",
        "self.destination.startsWith('s3://') != has(self.claimName)",
        "write either a destination of s3://bucket/prefix, or a folder and its claimName",
    ),
    ("spec.backup.destination", PLAIN_LOCATION, PLAIN_LOCATION_MESSAGE),
    ("spec.backup.keep", "self >= 1", "keep at least 1 backup"),
    (
        "spec.backup.schedule",
        "self.matches('^(@.+|[^ ]+( +[^ ]+){4})$')",
        "write five cron fields, such as '0 3 * * *', or a word such as '@daily'",
    ),
    (
        "spec.restoreFrom",
        "self.source.startsWith('s3://') != has(self.claimName)",
        "write either a source of s3://bucket/prefix, or a folder and its claimName",
    ),
    ("spec.restoreFrom.source", PLAIN_LOCATION, PLAIN_LOCATION_MESSAGE),
];

const AT_LEAST_1_MI: &str = "quantity(self).compareTo(quantity('1Mi')) >= 0";
const NOT_ZERO_BYTES: &str = "quantity(self).compareTo(quantity('1')) >= 0";
const AT_LEAST_1_S: &str = "duration(self) >= duration('1s')";
const CLASS_NAME: &str = "self.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)?$')";
const CLASS_NAME_MESSAGE: &str = "write a name that `kubectl get storageclass` lists, in lower case";
const PLAIN_LOCATION: &str = "!self.matches('(^|/)[.][.](/|$)') && (self.startsWith('s3://') || !self.contains('://'))";
const PLAIN_LOCATION_MESSAGE: &str = "write s3://bucket/prefix, or a folder of the volume without '..'";

pub(super) fn attach(schema: &mut Value) {
    for (path, rule, message) in RULES {
        let names = path.split('.').filter(|name| !name.is_empty());
        let field = names.fold(&mut *schema, |field, name| &mut field["properties"][name]);
        assert!(field.is_object(), "a rule names {path}, which is not a field");
        let rule = json!({"rule": rule, "message": message});
        match &mut field["x-kubernetes-validations"] {
            Value::Array(rules) => rules.push(rule),
            none => *none = json!([rule]),
        }
    }
}
