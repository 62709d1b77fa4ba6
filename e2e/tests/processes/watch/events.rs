//! What one stream says.

use std::{collections::BTreeMap, future::ready};

use anyhow::Result;
use futures::TryStreamExt;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use understudy_cluster::api::{Consistency, code};
use understudy_e2e::{Cluster, Events, Node, http::escape, scratch::Scratch, wait::PATIENCE};

use super::Expected;

#[tokio::test]
async fn a_watch_sends_what_is_there_and_then_each_change_as_a_get_would_answer_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("a/1", "old").await?;
    node.put("a/gone", 0).await?;
    node.delete("a/gone").await?;
    node.put("b", "outside").await?;
    let mut whole = Events::ready(&node, "prefix=a/").await?;
    let mut bare = Events::ready(&node, "prefix=a/&initial=false&values=false").await?;
    let mut one = Events::ready(&node, "key=a/1").await?;
    assert_eq!([whole.changes, bare.changes, one.changes], [1, 0, 1]);

    node.send("PUT", "/kv/a/10?raw&ttl=3600", &b"\xff\n"[..]).await?.expect(200)?;
    let mut answer: Value = node.fetch("/kv/a/10").await?;
    answer["key"] = json!("a/10");
    assert_eq!(whole.until("put").await?, answer);
    let put = bare.until("put").await?;
    assert_eq!((&put["version"], put.get("value"), put.get("encoding")), (&answer["version"], None, None));

    node.put("b", "still outside").await?;
    node.delete("a/1").await?;
    for events in [&mut whole, &mut bare, &mut one] {
        assert_eq!(events.until("delete").await?, json!({"key": "a/1", "expired": false}));
    }
    assert_eq!([whole.changes, bare.changes, one.changes], [3, 2, 2]);
    // Each stream has also had its `ready`.
    assert_eq!(node.metric("watch_events_total").await?, 10.0);

    node.send("PUT", "/kv/a/1?ttl=1", r#"{"value": 1}"#).await?.expect(200)?;
    assert_eq!(one.until("delete").await?, json!({"key": "a/1", "expired": true}));
    assert_eq!(node.get("a/1").await?, None);
    Ok(())
}

#[tokio::test]
async fn line_breaks_in_a_key_or_a_value_stay_within_one_event() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let mut events = Events::ready(&node, "").await?;
    let key = "two\n\nevent: delete\rdata: {}\u{85}\u{2028}\u{2029}";
    node.send("PUT", &format!("/kv/{}", escape(key)), "{\"value\": [1,\r\n\n\"\u{2028}\"]}").await?.expect(200)?;
    events.until("put").await?;
    assert_eq!(Vec::from_iter(events.mirror), [(key.to_owned(), json!([1, "\u{2028}"]))]);
    Ok(())
}

#[tokio::test]
async fn an_idle_stream_gets_a_comment_with_a_fresh_id() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let mut events = Events::ready(&node, "prefix=a").await?;
    let id = events.id.clone();
    // The parser drops comments, so a second stream is read raw.
    let chunks = node.open("/watch?prefix=a").await?.into_body().into_data_stream();
    let has_comment = chunks.try_any(|chunk| ready(chunk.starts_with(b": keep-alive\nid: ")));
    assert!(tokio::time::timeout(PATIENCE, has_comment).await??);
    events.until("").await?;
    assert!(events.id != id && events.id.len() < 100, "{}", events.id);
    Ok(())
}

#[tokio::test]
async fn bad_input_and_a_cursor_from_elsewhere_are_refused_with_their_cause() -> Result<()> {
    let scratch = Scratch::for_test()?;
    let (node, other) = (Node::started(&scratch, "one").await?, Node::started(&scratch, "other").await?);
    let id = Events::ready(&node, "prefix=a").await?.id;
    let too_long = format!("prefix={}", "a".repeat(1025));
    for (at, query, id, code, words) in [
        (&node, "prefix=a&key=a", "", code::INVALID_REQUEST, "not both"),
        (&node, "key=", "", code::INVALID_KEY, "empty"),
        (&node, &too_long, "", code::INVALID_REQUEST, "1024 bytes"),
        (&node, "initial=no", "", code::INVALID_REQUEST, "initial"),
        (&node, "value=false", "", code::INVALID_REQUEST, "not a parameter"),
        (&node, "prefix=a", "7", code::INVALID_CURSOR, "not the id of an event"),
        (&node, "prefix=a", &id[1..], code::INVALID_CURSOR, "not the id of an event"),
        (&node, "prefix=b", &id, code::INVALID_CURSOR, "another prefix or key"),
        (&node, "key=a", &id, code::INVALID_CURSOR, "another prefix or key"),
        (&other, "prefix=a", &id, code::INVALID_CURSOR, "another cluster"),
    ] {
        let error =
            at.with_header("last-event-id", id).send("GET", &format!("/watch?{query}"), "").await?.error(code)?;
        assert!(error.message.contains(words), "{query:.20}: {error}");
    }
    Ok(())
}

#[tokio::test]
async fn a_member_that_holds_only_a_part_sends_every_key_once_and_in_order() -> Result<()> {
    let cluster = Cluster::of(4).controller_with("--replication-factor", 2).start().await?;
    let ([a, b], mut expected) = (cluster.first(), Expected::default());
    expected.write(&a, 0..3000, Some(json!(0))).await?;
    // These writes race with the pages of what is there.
    let writes = async {
        for round in 1..=5 {
            expected.write(&a, 0..3000, Some(json!(round))).await?;
        }
        anyhow::Ok(())
    };
    let watch = async {
        let mut events = Events::open(&b, "prefix=w/").await?;
        let mut last = BTreeMap::new();
        while last.values().filter(|round| **round == Some(5)).count() < 3000 {
            for _ in 0..3000 - last.values().filter(|round| **round == Some(5)).count() {
                let put = events.until("put").await?;
                let before = last.insert(put["key"].to_string(), put["value"].as_u64());
                assert!(before.flatten() < put["value"].as_u64(), "{before:?} and then {put}");
            }
        }
        Ok(())
    };
    tokio::try_join!(writes, watch).map(drop)
}

#[tokio::test]
async fn a_linearizable_watch_does_not_send_a_write_that_no_quorum_has() -> Result<()> {
    let cluster = Cluster::of(3).heartbeat_timeout("60s").start().await?;
    let [a, b, c] = cluster.first();
    let (mut plain, mut chosen) =
        (Events::ready(&a, "key=k").await?, Events::ready(&a, "key=k&consistency=linearizable").await?);
    for count in 1..=3 {
        b.post::<Value>("/kv/k", json!({"increment": 1})).await?;
        assert_eq!(
            (&plain.until("put").await?["value"], &chosen.until("put").await?["value"]),
            (&json!(count), &json!(count))
        );
    }
    [&b, &c].iter().try_for_each(|node| node.process.freeze())?;
    a.at(Consistency::One).put("k", "only here").await?;
    assert_eq!(plain.until("put").await?["value"], "only here");
    chosen.end().await?;
    assert_eq!((&chosen.mirror["k"], chosen.changes), (&json!(3), 3));
    // It has lost its peers.
    plain.end().await
}
