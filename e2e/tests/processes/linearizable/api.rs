//! What the HTTP API answers.

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use understudy_cluster::api::{Consistency, code};
use understudy_e2e::{Cluster, Node, eventually, scratch::Scratch};

use super::{ABSENT, increment, put_if, read, rounds, version_in};

#[tokio::test]
async fn conditions_hold_through_any_node_at_any_level_and_a_false_one_names_the_version() -> Result<()> {
    // With five, some nodes own the key and some do not.
    let cluster = Cluster::of(5).start().await?;
    let [a, b, c, d, e] = cluster.first();
    assert_eq!(put_if(&a, "k", ("if-match", "*"), 0).await?.error(code::CONDITION_FAILED)?.version, None);
    let first = version_in(&put_if(&b, "k", ABSENT, 1).await?)?;
    for node in cluster.nodes() {
        let refused = put_if(&node.at(Consistency::One), "k", ABSENT, 2).await?;
        assert_eq!(refused.error(code::CONDITION_FAILED)?.version, Some(first.parse()?));
        assert_eq!(refused.header("etag"), Some(&*format!("\"{first}\"")));
        assert_eq!(version_in(&read(node, "k").await?)?, first);
    }
    let second = version_in(&put_if(&c, "k", ("if-match", &format!("\"{first}\"")), 2).await?)?;
    put_if(&d, "k", ("if-match", &first), 3).await?.error(code::CONDITION_FAILED)?;
    e.with_header("if-match", &first).send("DELETE", "/kv/k", "").await?.error(code::CONDITION_FAILED)?;

    for (known, status) in [(format!("\"x\", W/\"{second}\""), 304), (format!("\"{first}\""), 200)] {
        let reply = read(&e.with_header("if-none-match", &known), "k").await?;
        assert_eq!((reply.status, reply.body.is_empty()), (status, status == 304));
    }

    // A plain write has a version too, and a condition on it holds.
    let plain = version_in(&a.at(Consistency::Quorum).send("PUT", "/kv/k", r#"{"value": 4}"#).await?)?;
    assert_eq!(
        b.at(Consistency::Quorum).send("GET", "/kv/k?raw", "").await?.header("etag"),
        Some(&*format!("\"{plain}\""))
    );
    b.with_header("if-match", &plain).send("DELETE", "/kv/k", "").await?.expect(200)?;
    read(&c, "k").await?.error(code::NOT_FOUND).map(drop)
}

#[tokio::test]
async fn bad_input_names_its_cause_and_changes_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    for (key, value) in
        [("text", json!("5")), ("float", json!(1.5)), ("huge", json!(u64::MAX)), ("most", json!(i64::MAX))]
    {
        node.put(key, value).await?;
    }
    node.send("PUT", "/kv/bytes?raw", "5").await?.expect(200)?;
    let written = node.status().await?.last_applied_seq;

    for (key, expected, words) in [
        ("text", code::NOT_AN_INTEGER, "a string"),
        ("bytes", code::NOT_AN_INTEGER, "bytes"),
        ("float", code::NOT_AN_INTEGER, "64 bits"),
        ("huge", code::NOT_AN_INTEGER, "64 bits"),
        ("most", code::OVERFLOW, "overflow"),
        ("new?ttl=0", code::INVALID_REQUEST, "ttl"),
    ] {
        assert!(increment(&node, key, 1).await?.error(expected)?.message.contains(words), "{key}");
    }
    for body in [
        r#"{"increment": 1.5}"#,
        r#"{"increment": "1"}"#,
        r#"{"increment": 9223372036854775808}"#,
        "{}",
        "[1]",
        r#"{"value": 1}"#,
    ] {
        assert!(
            node.send("POST", "/kv/new", body).await?.error(code::INVALID_REQUEST)?.message.contains("increment"),
            "{body}"
        );
    }
    let listed = put_if(&node, "new", ("if-none-match", "\"7\""), 1).await?;
    assert!(listed.error(code::INVALID_REQUEST)?.message.contains("only *"));
    put_if(&node.with_header("if-match", "*"), "new", ABSENT, 1).await?.error(code::INVALID_REQUEST)?;
    let batch = json!([{"op": "PUT", "key": "new", "value": 1}]).to_string();
    node.with_header("if-match", "*").send("POST", "/batch", batch).await?.error(code::INVALID_REQUEST)?;
    assert_eq!(node.status().await?.last_applied_seq, written);
    Ok(())
}

#[tokio::test]
async fn each_operation_of_a_batch_has_its_own_condition_and_its_own_result() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let [node] = cluster.first();
    let version = version_in(&put_if(&node, "k", ABSENT, 1).await?)?;
    let operations = json!([
        {"op": "GET", "key": "k", "ifMatch": version, "ifNoneMatch": version},
        {"op": "PUT", "key": "k", "value": 2, "ifMatch": version},
        {"op": "PUT", "key": "k", "value": 3, "ifMatch": version},
        {"op": "INCREMENT", "key": "k", "increment": -5},
        {"op": "INCREMENT", "key": "k", "increment": "x"},
        {"op": "PUT", "key": "k", "value": 4, "ifMatch": "nonsense"},
        {"op": "DELETE", "key": "other", "ifMatch": "*"},
        {"op": "PUT", "key": "other", "value": 1, "ifNoneMatch": "*"},
        {"op": "PUT", "key": "plain", "value": 1},
    ]);
    let results = node.post::<Value>("/batch", operations).await?["results"].take();
    let statuses: Vec<_> = (0..9).map(|index| &results[index]["status"]).collect();
    assert_eq!(statuses, [304, 200, 412, 200, 400, 412, 412, 200, 200]);
    assert_eq!(results[2]["error"]["version"], results[1]["result"]["version"]);
    assert_eq!(results[3]["result"]["value"], -3);
    Ok(())
}

#[tokio::test]
async fn the_operations_of_a_batch_on_one_key_share_a_round_and_keep_their_order() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    // Two of these are not the key's proposer.
    for (turn, node) in cluster.nodes().iter().enumerate() {
        let before = rounds(&cluster).await?;
        let operations = vec![json!({"op": "INCREMENT", "key": "k", "increment": 1}); 100];
        let results = node.post::<Value>("/batch", json!(operations)).await?["results"].take();
        assert!((0..100).all(|index| results[index]["result"]["value"] == 100 * turn + index + 1), "{results}");
        // A round may have to be repeated.
        assert!((1.0..10.0).contains(&(rounds(&cluster).await? - before)));
    }
    Ok(())
}

#[tokio::test]
async fn of_a_batchs_puts_to_one_key_the_last_is_stored_and_only_its_version_matches() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let [a, b] = cluster.first();
    let operations = Vec::from_iter((0..100).map(|value| json!({"op": "PUT", "key": "k", "value": value})));
    let results = a.post::<Value>("/batch", json!(operations)).await?["results"].take();
    let versions = Vec::from_iter((0..100).filter_map(|index| results[index]["result"]["version"].as_str()));
    assert!(versions.len() == 100 && versions.is_sorted_by(|lower, higher| lower < higher), "{versions:?}");
    assert_eq!(b.get("k").await?, Some(json!(99)));
    put_if(&b, "k", ("if-match", versions[98]), 0).await?.error(code::CONDITION_FAILED)?;
    put_if(&b, "k", ("if-match", versions[99]), 0).await?.expect(200).map(drop)
}

#[tokio::test]
async fn of_many_claims_of_an_absent_key_exactly_one_wins() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    for key in (0..10).map(|number| format!("name{number}")) {
        let claims = cluster.nodes().iter().cycle().zip(0..48).map(|(node, claim)| put_if(node, &key, ABSENT, claim));
        let replies = try_join_all(claims).await?;
        let (won, lost): (Vec<_>, Vec<_>) = replies.iter().enumerate().partition(|(_, reply)| reply.status == 200);
        let [(claim, winner)] = won[..] else { panic!("{} claims of {key} won", won.len()) };
        for (_, reply) in lost {
            assert_eq!(reply.error(code::CONDITION_FAILED)?.version, Some(version_in(winner)?.parse()?));
        }
        assert_eq!(read(&cluster.nodes()[0], &key).await?.ok::<Value>()?["value"], claim);
    }
    Ok(())
}

#[tokio::test]
async fn versions_rise_across_an_expiry_a_delete_and_a_purge_with_clocks_far_apart() -> Result<()> {
    let cluster = Cluster::of(3)
        .nodes_with("--tombstone-grace", "1s")
        .nodes_with("--consistency", "linearizable")
        .prepare()
        .await?;
    for (node, skew_ms) in cluster.nodes().iter().zip([3000, 0, -3000]) {
        node.process.set("SIMULATE_SKEW_MS", skew_ms);
    }
    cluster.start_all().await?;
    let [a, b, c] = cluster.first();
    let created = increment(&a, "k?ttl=2", 5).await?;
    let mut versions = vec![version_in(&created)?];
    eventually("the key expires", async || c.send("GET", "/kv/k", "").await?.error(code::NOT_FOUND)).await?;
    // Once one node has said so, no other says otherwise.
    let again = increment(&b, "k", 1).await?;
    assert_eq!(again.ok::<Value>()?["value"], 1);
    versions.extend([version_in(&again)?, version_in(&a.send("DELETE", "/kv/k", "").await?)?]);
    for node in cluster.nodes() {
        eventually("the tombstone is purged", async || {
            ensure!(node.status().await?.tombstones == 0 && node.metric("purged_entries_total").await? > 0.0);
            Ok(())
        })
        .await?;
    }
    versions.push(version_in(&c.send("PUT", "/kv/k", r#"{"value": 1}"#).await?)?);
    assert!(versions.is_sorted_by(|lower, higher| lower < higher), "{versions:?}");
    assert_eq!(b.list("", 10).await?, ["k"]);
    Ok(())
}

#[tokio::test]
async fn false_conditions_on_absent_keys_store_nothing() -> Result<()> {
    crate::scenarios::false_conditions::store_nothing(2_000).await
}

#[tokio::test]
async fn a_data_directory_in_the_second_format_opens_whole() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    for left_out in ["--exclude=nothing", "--exclude=./state"] {
        crate::storage::unpack_fixture(&node, "data-v2.tar.gz", left_out)?;
        node.start_ready().await?;
        // One is in the snapshot, and one in the log after it.
        assert_eq!(version_in(&read(&node, "counter").await?)?, "0001a2978e9f580000000000000001");
        assert_eq!(version_in(&read(&node, "claimed").await?)?, "0001a2978ea0170000000000000001");
        assert_eq!(increment(&node, "counter", 1).await?.ok::<Value>()?["value"], 43);
        assert_eq!((node.get("replaced").await?, node.get("deleted").await?), (Some(json!("plain")), None));
        assert_eq!(node.process.log().contains("state_rebuilt"), left_out.ends_with("state"));
        node.wipe()?;
    }
    Ok(())
}

#[tokio::test]
async fn a_data_directory_with_a_ceiling_opens_whole() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "solo")?;
    for left_out in ["--exclude=nothing", "--exclude=./state"] {
        crate::storage::unpack_fixture(&node, "data-v4.tar.gz", left_out)?;
        node.start_ready().await?;
        assert!(node.process.log().contains("ceiling_inherited"), "it was left by a kill");
        // One is in the snapshot, and one in the log after it.
        assert_eq!(increment(&node, "counter", 1).await?.ok::<Value>()?["value"], 43);
        assert_eq!(read(&node, "later").await?.ok::<Value>()?["value"], 7);
        assert_eq!(node.get("plain").await?, Some(json!(true)));
        assert_eq!(node.process.log().contains("state_rebuilt"), left_out.ends_with("state"));
        node.wipe()?;
    }
    Ok(())
}
