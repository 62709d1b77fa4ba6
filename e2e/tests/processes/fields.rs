//! No part of a request is dropped silently, and proxies change no answer.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use understudy_cluster::api::code;
use understudy_e2e::Node;

#[tokio::test]
async fn a_field_that_would_have_no_effect_is_refused_by_name_and_nothing_changes() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("k", 1).await?;
    let before: Value = node.fetch("/kv/k").await?;
    let put = json!({"op": "PUT", "key": "k", "value": 2});
    let entry = json!({"op": "PUT", "key": "k", "value": 2, "timestamp": 1u64 << 50, "nodeId": "x", "expires_at": 1});
    for (method, path, body, named) in [
        ("PUT", "/kv/k", json!({"value": 2, "TTL": 1}), "unknown field TTL"),
        ("PUT", "/kv/k", json!({"value": 2, "ifMatch": "0"}), "unknown field ifMatch"),
        ("PUT", "/kv/k", json!({"value": 2, "ttl": 1, "expiresAt": 1u64 << 42}), "not both"),
        ("PUT", "/kv/k", json!({"value": 2, "expiresAt": 1_900_000_000}), "milliseconds"),
        ("PUT", "/kv/k?ttl=5", json!({"value": 2, "ttl": 1}), "twice"),
        ("PUT", "/kv/k?keepTtl", json!({"value": 2, "ttl": 1}), "keepTtl"),
        ("POST", "/kv/k", json!({"increment": 1, "max": 1}), "`max`"),
        ("PATCH", "/kv/k", json!({"ttl": 1, "value": 2}), "`value`"),
        ("PATCH", "/kv/k", json!({}), "needs ttl or expiresAt"),
        ("DELETE", "/kv/k", json!({"ifMatch": "0"}), "unknown field ifMatch"),
        (
            "POST",
            "/batch",
            json!([put, {"op": "DELETE", "key": "k", "if_match": "0"}]),
            "item 1 has the unknown field if_match",
        ),
        ("POST", "/batch", json!({"operations": [put], "atomic": true}), "unknown field atomic"),
        ("POST", "/admin/entries", json!([entry]), "unknown field expires_at"),
        ("POST", "/admin/switchover?to=x", json!({"member": "solo"}), "to is not a parameter"),
    ] {
        let error = node.send(method, path, body.to_string()).await?.error(code::INVALID_REQUEST)?;
        assert!(error.message.contains(named), "{method} {path} {body}: {error}");
    }
    for (operation, named) in [
        (json!({"op": "GET", "key": "k", "ttl": 1}), "ttl"),
        (json!({"op": "DELETE", "key": "k", "keepTtl": true}), "keepTtl"),
        (json!({"op": "INCREMENT", "key": "k", "increment": 1, "value": 5}), "value"),
        (json!({"op": "PATCH", "key": "k", "ttl": 1, "value": 5}), "value"),
    ] {
        let result = &node.post::<Value>("/batch", json!([operation])).await?["results"][0];
        let message = result["error"]["message"].as_str().unwrap_or_default();
        assert!(result["status"] == 400 && message.starts_with(named), "{operation}: {result}");
    }
    assert_eq!(node.fetch::<Value>("/kv/k").await?, before);

    node.send("DELETE", "/kv/k", before.to_string()).await?.expect(200)?;
    assert_eq!(node.get("k").await?, None);
    Ok(())
}

#[tokio::test]
async fn if_match_takes_weak_tags_and_lists_and_a_foreign_tag_is_a_false_condition() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let old = node.put("k", 0).await?["version"].to_string();
    node.put("k", 0).await?;
    let forms: [fn(&str, &str) -> String; 3] =
        [|tag, _| format!("W/{tag}"), |tag, old| format!("{tag}, {old}"), |tag, old| format!(r#""x", {old}, W/{tag}"#)];
    for form in forms {
        let read = node.send("GET", "/kv/k", "").await?;
        let conditional = node.with_header("if-match", &form(read.header("etag").context("no ETag")?, &old));
        conditional.put("k", 1).await?;
        conditional.send("PUT", "/kv/k", r#"{"value": 2}"#).await?.error(code::CONDITION_FAILED)?;
    }
    for foreign in ["7", "", r#"W/"5e1f-a0""#] {
        node.with_header("if-match", foreign).send("DELETE", "/kv/k", "").await?.error(code::CONDITION_FAILED)?;
    }
    assert_eq!(node.get("k").await?, Some(json!(1)));
    Ok(())
}

#[tokio::test]
async fn no_cache_may_reuse_an_answer_about_keys_unchecked() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("k", 1).await?;
    let knowing = node.with_header("if-none-match", "*");
    for (asker, path, status) in [
        (&*node, "/kv/k", 200),
        (&node, "/kv/k?raw", 200),
        (&knowing, "/kv/k", 304),
        (&node, "/kv/x", 404),
        (&node, "/kv", 200),
    ] {
        assert_eq!(
            asker.send("GET", path, "").await?.expect(status)?.header("cache-control"),
            Some("no-cache"),
            "{path}"
        );
    }
    Ok(())
}
