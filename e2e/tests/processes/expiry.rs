//! Setting, keeping and renewing the time at which a value expires.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::{Value, json};
use understudy_cluster::{
    api::{Consistency, code},
    process::unix_millis,
};
use understudy_e2e::{Cluster, Dataset, Endpoint, Node, eventually};

const LEVELS: [Consistency; 3] = [Consistency::One, Consistency::Quorum, Consistency::Linearizable];

/// The value, and the hours until it expires, rounded up.
async fn stored(node: &Endpoint, key: &str) -> Result<(Value, Option<u64>)> {
    let mut found: Value = node.fetch(&format!("/kv/{key}")).await?;
    Ok((found["value"].take(), found["expiresAt"].as_u64().map(|time| (time - unix_millis()).div_ceil(3_600_000))))
}

#[tokio::test]
async fn an_expiry_is_set_kept_changed_and_removed_alone_or_in_a_batch() -> Result<()> {
    let (node, in_nine_hours) = (Node::alone(&[]).await?, unix_millis() + 9 * 3_600_000);
    let steps = [
        ("PUT", json!({"value": 1, "ttl": 3600}), (json!(1), Some(1))),
        ("PUT", json!({"value": 2, "keepTtl": true}), (json!(2), Some(1))),
        ("PATCH", json!({"ttl": 7200}), (json!(2), Some(2))),
        ("PATCH", json!({"ttl": null}), (json!(2), None)),
        ("PUT", json!({"value": 3, "keepTtl": true}), (json!(3), None)),
        ("PATCH", json!({"expiresAt": in_nine_hours}), (json!(3), Some(9))),
        ("PUT", json!({"value": 4}), (json!(4), None)),
        ("PUT", json!({"value": 5, "expiresAt": in_nine_hours}), (json!(5), Some(9))),
    ];
    for (method, mut body, expected) in steps {
        node.send(method, "/kv/alone", body.to_string()).await?.expect(200)?;
        assert_eq!(stored(&node, "alone").await?, expected, "{method} {body}");
        (body["op"], body["key"]) = (method.into(), "batched".into());
        assert_eq!(node.post::<Value>("/batch", json!([body])).await?["results"][0]["status"], 200, "{body}");
        assert_eq!(stored(&node, "batched").await?, expected, "{body}");
    }
    node.send("PUT", "/kv/alone?raw&keepTtl", "hi").await?.expect(200)?;
    assert_eq!(stored(&node, "alone").await?, (json!("aGk="), Some(9)));
    node.post::<Value>("/kv/counter", json!({"increment": 1, "ttl": 3600})).await?;
    assert_eq!(stored(&node, "counter").await?, (json!(1), Some(1)));
    node.send("PATCH", "/kv/absent", r#"{"ttl": 60}"#).await?.error(code::NOT_FOUND).map(drop)
}

#[tokio::test]
async fn an_answer_that_is_put_back_keeps_its_expiry_unless_the_query_gives_another() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.send("PUT", "/kv/k?ttl=3600", r#"{"value": 1}"#).await?.expect(200)?;
    for (query, hours) in [("", 1), ("?ttl=7200", 2)] {
        let mut answer: Value = node.fetch("/kv/k").await?;
        answer["value"] = hours.into();
        node.send("PUT", &format!("/kv/k{query}"), answer.to_string()).await?.expect(200)?;
        assert_eq!(stored(&node, "k").await?, (json!(hours), Some(hours)));
    }
    Ok(())
}

#[tokio::test]
async fn a_renewal_that_races_a_logout_brings_no_session_back() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let [a, b, c] = cluster.first();
    let race = async |session: usize| {
        let (key, path) = (format!("session/{session}"), format!("/kv/session/{session}"));
        a.send("PUT", &path, r#"{"value": "ada", "ttl": 600}"#).await?.expect(200)?;
        let (renewal, _) = tokio::try_join!(b.send("PATCH", &path, r#"{"ttl": 600}"#), c.delete(&key))?;
        // The logout may hide whether the renewal came first.
        ensure!([200, 404, 504].contains(&renewal.status), "{renewal}");
        b.send("PATCH", &path, r#"{"ttl": 600}"#).await?.error(code::NOT_FOUND)
    };
    for tens in 0..20 {
        try_join_all((10 * tens..10 * (tens + 1)).map(race)).await?;
    }
    assert_eq!(a.list("", 1000).await?, [""; 0]);
    Ok(())
}

#[tokio::test]
async fn the_status_counts_live_keys_apart_from_expired_and_deleted_ones() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let deleted = Dataset::new(100, 10);
    deleted.put(&node).await?;
    deleted.delete(&node).await?;
    let put =
        |index| json!({"op": "PUT", "key": format!("k{index}"), "value": 1, "ttl": if index < 6 { 3600 } else { 1 }});
    node.post::<Value>("/batch", (0..1000).map(put).collect()).await?;
    let from_a_fast_clock = json!({"op": "DELETE", "key": "k5", "timestamp": unix_millis() + 600_000, "nodeId": "x"});
    node.post::<Value>("/admin/entries", json!([from_a_fast_clock])).await?;
    eventually("the expired keys are not counted", async || {
        let status = node.status().await?;
        ensure!((status.keys, status.live_keys.context("still counting")?) == (999, 5), "{status:?}");
        Ok(())
    })
    .await
}

#[tokio::test]
async fn one_wrong_clock_neither_shortens_nor_lengthens_an_expiry() -> Result<()> {
    const HOUR_MS: i64 = 3_600_000;
    for skew_ms in [-HOUR_MS, HOUR_MS] {
        let cluster = Cluster::of(3).prepare().await?;
        let [wrong, b, c] = cluster.first();
        wrong.process.set("SIMULATE_SKEW_MS", skew_ms);
        cluster.start_all().await?;
        let lock = async |node: &Node, key: &str| {
            node.with_header("if-none-match", "*").send("PUT", &format!("/kv/{key}?ttl=1800"), r#"{"value": 1}"#).await
        };
        let mut keys = Vec::new();
        for (node, level) in [&wrong, &b].into_iter().flat_map(|node| LEVELS.map(|level| (node, level))) {
            let key = format!("{}-{level}", node.id);
            node.at(level).send("PUT", &format!("/kv/long/{key}?ttl=1800"), r#"{"value": 1}"#).await?.expect(200)?;
            node.at(level).send("PUT", &format!("/kv/short/{key}?ttl=1"), r#"{"value": 1}"#).await?.expect(200)?;
            keys.push(key);
        }
        // So many that each member proposes some.
        for index in 0..30 {
            lock(&b, &format!("lock/{index}")).await?.expect(200)?;
        }
        for (node, level) in [&wrong, &c].into_iter().flat_map(|node| LEVELS.map(|level| (node, level))) {
            eventually("the short ones have expired, and the long ones have not", async || {
                for key in &keys {
                    ensure!(node.at(level).get(&format!("short/{key}")).await?.is_none(), "{key} at {level}");
                    ensure!(stored(&node.at(level), &format!("long/{key}")).await? == (json!(1), Some(1)));
                }
                ensure!(node.at(level).list("long/", 100).await?.len() == keys.len());
                Ok(())
            })
            .await?;
        }

        // The wrong one restarts with a peer down, and so cannot read enough clocks itself.
        for (down, up) in [(&wrong, &c), (&c, &wrong)] {
            down.process.kill();
            up.start_ready().await?;
            for index in 0..30 {
                let key = format!("lock/{index}");
                let answered = async || Some(lock(up, &key).await?).filter(|it| it.status < 500).context("a 5xx");
                eventually("a quorum answers", answered).await?.error(code::CONDITION_FAILED)?;
            }
        }
    }
    Ok(())
}
