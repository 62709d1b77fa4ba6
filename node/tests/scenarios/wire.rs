//! The names that the latest release gives to the fields which this code calls otherwise.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use understudy_cluster::{Lineage, Stamp};
use understudy_node::replication::rpc::{
    Reply, Request, encode,
    messages::{Confirm, Done, Forward, Found, Listed, Probe, Proposal, Ship, Write},
};

fn is_read_and_written_as<T: Serialize + DeserializeOwned>(released: Value) {
    let message: T = serde_json::from_value(released.clone()).unwrap();
    assert_eq!(serde_json::to_value(message).unwrap(), released);
}

#[test]
fn messages_keep_the_released_names_of_their_fields() {
    let (id, some, version) = ("00000000000000a1", "f0".repeat(128), json!({"epoch": 1, "version": 2}));
    let (position, worth) = (json!({"incarnation": id, "seq": 7}), json!({"served": some, "whole": some}));
    let stretch = json!({"incarnation": id, "after": 1, "through": 2, "partitions": some});
    is_read_and_written_as::<Request<Ship>>(json!({
        "cluster": id, "from": "a", "to": "b", "version": version, "position": position, "recoveries": 1,
        "body": {"entries": [], "stretch": stretch, "awaited": true},
    }));
    is_read_and_written_as::<Reply<Found>>(json!({
        "version": version, "position": position, "recoveries": 1, "generation": 5,
        "body": {"entries": [], "answered": 1, "worth": worth},
    }));
    is_read_and_written_as::<Listed>(json!({"entries": [], "paused_at": "k", "partitions": some, "worth": worth}));
    is_read_and_written_as::<Confirm>(json!({"due_ms": 1, "floor": 2, "tombstones": []}));
    is_read_and_written_as::<Probe>(json!({
        "incarnation": id, "addresses": {"client": "a:1", "peer": "a:2", "peerFallback": "a:3"}, "layout": null,
        "seen": {"position": position, "recoveries": 1}, "cursors": [], "floor": 2, "stored": some, "complete": some,
        "fresh": true, "recovering": true, "stopping": true, "clock_ms": 3, "capabilities": [],
    }));
}

#[test]
fn finishing_a_round_travels_as_an_action() {
    let stamp = Stamp { millis: 7, counter: 0, node: "a".parse().unwrap() };
    for action in [json!({"Finish": stamp}), json!("Get"), json!({"Increment": [2, {"At": 9}]})] {
        let operation = json!({"key": "k", "condition": null, "action": action});
        is_read_and_written_as::<Proposal>(json!({"operation": operation, "last_resort": false, "was_read": true}));
    }
    let lineage = Lineage::after_plain_write(stamp.clone());
    let mut decision = json!({"stamp": stamp, "version": lineage.version, "value": null, "expires_at": null});
    is_read_and_written_as::<Done>(decision.clone());
    decision["lineage"] = json!(lineage);
    is_read_and_written_as::<Done>(decision);
}

#[test]
fn a_forwarded_value_travels_as_binary() {
    let value = Some(understudy_cluster::Value::Raw("hi".into()));
    let writes = vec![Write::new("k".into(), value, None)];
    let bytes = encode(&Forward { writes, level: understudy_cluster::api::PlainLevel::One, last_resort: false });
    // A map of one: the string "Raw", and two bytes of MessagePack's type bin 8.
    let released = b"\xa5value\x81\xa3Raw\xc4\x02hi";
    assert!(bytes.windows(released.len()).any(|window| window == released), "{bytes:?}");
}
