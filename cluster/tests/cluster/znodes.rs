//! The znodes of format 1. Every later version must read these, so they are never edited.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use understudy_cluster::{
    Layout,
    layout::Reason,
    znode::{Candidate, Heartbeat, Promotion, Request},
};

fn layout() -> Value {
    let joined = json!({"epoch": 1, "version": 1});
    let member = |asked: &str, duty: &str| json!({"joined": joined, "asked": asked, "duty": duty});
    let all = "f".repeat(256);
    json!({
        "clusterId": "00000000000000c1",
        "epoch": 2,
        "version": 7,
        "members": {
            "n0": {"joined": joined, "asked": "active", "duty": "mirror", "foundingVolume": "00000000000000a0"},
            "n1": member("active", "leave"),
            "s0": member("standby", "serve"),
            "s1": member("standby", "spare"),
        },
        "current": {"replicationFactor": 1, "slots": [{"member": "n0", "zone": "a", "partitions": all}]},
        "next": {"replicationFactor": 1, "slots": [{"member": "s0", "partitions": all, "heldFor": "n0"}]},
        "acceptedLoss": ["n1"],
        "handovers": [
            {"from": "n0", "to": "s0", "reason": "PodDeleted", "layoutVersion": 7, "startedAt": 5, "completedAt": 6},
        ],
    })
}

fn heartbeat() -> Value {
    json!({
        "nodeId": "n0",
        "addresses": {"client": "h:8080", "peer": "h:8081", "peerFallback": "n0.demo:8081"},
        "zone": "a",
        "mode": "standby",
        "asks": "active",
        "volume": "00000000000000a0",
        "incarnation": "00000000000000b0",
        "lastAppliedSeq": 1,
        "uptime": 2,
        "timestamp": 3,
        "stopping": false,
        "clusterId": "00000000000000c1",
        "layoutVersion": {"epoch": 2, "version": 7},
        "progress": {
            "caughtUp": true,
            "complete": "f".repeat(256),
            "synced": "01".repeat(128),
            "leftovers": true,
            "dataBytes": 4,
            "incomingBytes": 5,
            "volumeBytes": 6,
            "usableBytes": 7,
            "catchUpSteps": 8,
        },
        "layout": layout(),
    })
}

/// Adds a field to every object but the map of members.
fn with_later_fields(value: &Value, is_map: bool) -> Value {
    match value {
        Value::Array(items) => items.iter().map(|item| with_later_fields(item, false)).collect(),
        Value::Object(fields) => {
            let known = fields.iter().map(|(name, field)| (name.clone(), with_later_fields(field, name == "members")));
            known.chain((!is_map).then(|| ("later".to_owned(), json!({"a": [1]})))).collect()
        }
        scalar => scalar.clone(),
    }
}

#[track_caller]
fn assert_kept<T: Serialize + DeserializeOwned>(written: Value) {
    for text in [written.to_string(), with_later_fields(&written, false).to_string()] {
        assert_eq!(json!(serde_json::from_str::<T>(&text).unwrap()), written);
    }
}

#[test]
fn every_znode_keeps_its_form_and_may_gain_fields() {
    assert_kept::<Layout>(layout());
    assert_kept::<Heartbeat>(heartbeat());
    assert_kept::<Candidate>(json!({"nodeId": "n0"}));
    for reason in ["PodDeleted", "ContainerExited", "Stopping", "HeartbeatLost", "Switchover", "Failback"] {
        assert_kept::<Promotion>(json!({
            "nodeId": "s0", "slot": 0, "replaces": "n0", "epoch": 2, "layoutVersion": 7, "reason": reason, "timestamp": 5,
        }));
    }
    assert_kept::<Request>(json!({"action": "switchover", "member": "n0", "to": "s0"}));
    let answer = json!({"accepted": true, "message": "removed n1"});
    assert_kept::<Request>(json!({"action": "acceptLoss", "members": ["n1"], "answer": answer}));
}

#[test]
fn a_layout_is_read_with_a_later_reason_but_not_with_a_later_duty() {
    let read = |old, new| serde_json::from_str::<Layout>(&layout().to_string().replace(old, new));
    assert_eq!(read("PodDeleted", "DiskFailed").unwrap().handovers[0].reason, Reason::Unknown);
    assert!(read("mirror", "witness").is_err());
}
