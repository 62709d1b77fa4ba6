//! The routes, on a single-node store.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use understudy_cluster::{
    Role,
    api::{KeyReply, MAX_KEY_BYTES, MAX_VALUE_BYTES, MergeReply, code, header},
    process::unix_millis,
};
use understudy_e2e::{Dataset, Node};

#[tokio::test]
async fn a_key_is_put_as_curl_sends_it_then_read_and_deleted() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let curl = node.with_header("content-type", "application/x-www-form-urlencoded");
    let put: Value = curl.send("PUT", "/kv/greeting", r#"{"value":"x"}"#).await?.ok()?;
    let got: Value = node.fetch("/kv/greeting").await?;
    assert_eq!((&got["value"], &got["timestamp"], &got["nodeId"]), (&json!("x"), &put["timestamp"], &json!("solo")));

    node.delete("greeting").await?;
    assert_eq!(node.get("greeting").await?, None);
    node.delete("never-put").await?;
    Ok(())
}

#[tokio::test]
async fn any_json_value_returns_exactly_as_it_was_put() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let numbers = ["0", "-0.0", "1.10", "1e400", "18446744073709551617", "123456789012345678901234567890"];
    let others = ["null", "false", r#""""#, r#""\u0000 \ud83c\udfad é""#, "[]", r#"{"b":[null,{"value":1}], "a":2}"#];
    for json in numbers.into_iter().chain(others) {
        node.send("PUT", "/kv/k", format!(r#"{{"value": {json}}}"#)).await?.expect(200)?;
        let reply: KeyReply = node.fetch("/kv/k").await?;
        assert_eq!(reply.value.context("no value")?.get(), json);
    }
    Ok(())
}

#[tokio::test]
async fn raw_values_are_bytes_up_to_the_limit_and_otherwise_read_as_base64() -> Result<()> {
    let node = Node::alone(&[]).await?;
    for bytes in [vec![7; MAX_VALUE_BYTES], vec![0, 159, 146, 150]] {
        let put: Value = node.send("PUT", "/kv/blob?raw", bytes.clone()).await?.ok()?;
        let got = node.send("GET", "/kv/blob?raw", "").await?;
        assert!(got.expect(200)?.body == bytes, "{got}");
        assert_eq!(got.header(header::TIMESTAMP), Some(put["timestamp"].to_string().as_str()));
    }
    let got: Value = node.fetch("/kv/blob").await?;
    assert_eq!((&got["value"], &got["encoding"]), (&json!("AJ+Slg=="), &json!("base64")));
    Ok(())
}

#[tokio::test]
async fn a_key_is_everything_after_the_prefix_decoded_once() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let longest = "k".repeat(MAX_KEY_BYTES);
    let keys =
        [("a/b//c/", "a/b//c/"), ("x%2Fy", "x/y"), ("%2541", "%41"), ("%C3%A9+%20", "é+ "), (&longest, &longest)];
    for (path, key) in keys {
        node.send("PUT", &format!("/kv/{path}"), r#"{"value":1}"#).await?.expect(200)?;
        assert_eq!(node.list(key, 10).await?, [key]);
    }
    Ok(())
}

#[tokio::test]
async fn bad_input_gets_a_4xx_that_names_the_cause_and_changes_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("k", "kept").await?;
    let good = r#"{"value":1}"#;
    let long_key = format!("/kv/{}", "k".repeat(MAX_KEY_BYTES + 1));
    let large = "x".repeat(MAX_VALUE_BYTES + 1);
    let large_json = format!(r#"{{"value":"{large}"}}"#);
    let cases = [
        ("PUT", "/kv/k", r#"{"value":"#, code::INVALID_JSON, "JSON"),
        ("PUT", "/kv/k", "", code::INVALID_JSON, "JSON"),
        ("PUT", "/kv/k", r#"{"val":1}"#, code::MISSING_VALUE, "value"),
        ("PUT", "/kv/k?raw", "", code::MISSING_VALUE, "empty"),
        ("PUT", "/kv/k?raw", &large, code::TOO_LARGE, "16 MiB"),
        ("PUT", "/kv/k", &large_json, code::TOO_LARGE, "16 MiB"),
        ("PUT", "/kv/", good, code::INVALID_KEY, "empty"),
        ("PUT", &long_key, good, code::INVALID_KEY, "1024"),
        ("PUT", "/kv/%FF", good, code::INVALID_KEY, "UTF-8"),
        ("PUT", "/kv/k?ttl=soon", good, code::INVALID_REQUEST, "ttl"),
        ("PUT", "/kv/k?ttl=0", good, code::INVALID_REQUEST, "ttl"),
        ("DELETE", "/kv/k?consistency=most", "", code::INVALID_REQUEST, "consistency"),
        ("GET", "/kv?limit=0", "", code::INVALID_REQUEST, "limit"),
        ("POST", "/batch", "[", code::INVALID_JSON, "JSON"),
        ("POST", "/kv/k", good, code::INVALID_REQUEST, "a value is stored with PUT"),
        ("OPTIONS", "/kv/k", good, code::METHOD_NOT_ALLOWED, ""),
        ("POST", "/sync", "[]", code::NO_SUCH_ROUTE, ""),
    ];
    for (method, path, body, code, cause) in cases {
        let reply = node.send(method, path, body.to_owned()).await?;
        assert!(reply.error(code)?.message.contains(cause), "{reply} does not mention {cause:?}");
    }
    assert_eq!((node.list("", 10).await?, node.get("k").await?), (vec!["k".into()], Some(json!("kept"))));
    Ok(())
}

#[tokio::test]
async fn a_value_with_a_ttl_expires_unless_it_is_put_again_without_one() -> Result<()> {
    let node = Node::alone(&[]).await?;
    for path in ["/kv/renewed?ttl=1", "/kv/brief?ttl=1", "/kv/lasting?ttl=3600"] {
        node.send("PUT", path, r#"{"value":1}"#).await?.expect(200)?;
    }
    node.put("renewed", 2).await?;
    node.comes_to_hold("brief", None).await?;
    assert_eq!(node.list("", 10).await?, ["lasting", "renewed"]);
    Ok(())
}

#[tokio::test]
async fn a_listing_pages_through_the_live_keys_of_a_prefix_in_order() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let data = Dataset::new(25, 1);
    data.put(&node).await?;
    for neighbour in ["data", "data0"] {
        node.put(neighbour, 1).await?;
    }
    node.delete(&data.key(7)).await?;
    let live: Vec<_> = (0..25).filter(|index| *index != 7).map(|index| data.key(index)).collect();
    assert_eq!(node.page(data.prefix, Some(&live[2]), 3).await?.keys, live[3..6]);
    for page_keys in [1, 8, 1000] {
        assert_eq!(node.list(data.prefix, page_keys).await?, live);
    }
    Ok(())
}

#[tokio::test]
async fn a_batch_has_a_result_for_each_operation_and_one_bad_one_stops_no_other() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("old", 1).await?;
    let operations = json!([
        {"op": "PUT", "key": "new", "value": null},
        {"op": "PUT", "key": "valueless"},
        {"op": "GET", "key": "new"},
        {"op": "DELETE", "key": "old"},
        {"op": "GET", "key": "old"},
        {"op": "GET", "key": ""},
    ]);
    let reply: Value = node.post("/batch", json!({"operations": operations})).await?;
    let statuses: Vec<_> = reply["results"].as_array().context("no results")?.iter().map(|it| &it["status"]).collect();
    assert_eq!(statuses, [200, 400, 200, 200, 404, 400], "{reply}");
    assert_eq!(reply["results"][2]["result"].get("value"), Some(&Value::Null));
    assert_eq!(node.list("", 10).await?, ["new"]);
    Ok(())
}

#[tokio::test]
async fn synced_entries_end_the_same_in_any_order_and_applying_them_again_changes_nothing() -> Result<()> {
    let node = Node::alone(&[]).await?;
    // Recent, since the node would purge an old tombstone, and that too is a record of its log.
    let start = unix_millis() - 2000;
    let entry = |op, key: &str, after: u64, id| json!({"operation": op, "key": key, "value": format!("{after}{id}"), "timestamp": start + after, "nodeId": id, "seq": 1});
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let (tied, deleted) = (format!("tied{order:?}"), format!("deleted{order:?}"));
        let rounds = [
            json!([entry("PUT", &tied, 1000, "z"), entry("PUT", &deleted, 1000, "z")]),
            json!([entry("PUT", &tied, 2000, "a"), entry("PUT", &deleted, 2000, "a")]),
            json!([entry("PUT", &tied, 2000, "b"), entry("DELETE", &deleted, 2000, "b")]),
        ];
        for index in order {
            node.peer().post::<MergeReply>("/sync", rounds[index].clone()).await?;
        }
        let seq = node.status().await?.last_applied_seq;
        for round in rounds {
            let again: MergeReply = node.peer().post("/sync", round).await?;
            assert_eq!((again.applied, again.ignored), (0, 2));
        }
        assert_eq!((node.get(&tied).await?, node.get(&deleted).await?), (Some(json!("2000b")), None), "{order:?}");
        assert_eq!(node.status().await?.last_applied_seq, seq);
    }
    assert_eq!(node.status().await?.last_timestamp_received, Some(start + 2000));
    node.peer().send("POST", "/sync", r#"[{"op":"PUT"}]"#).await?.expect(400)?;
    Ok(())
}

#[tokio::test]
async fn a_single_node_describes_itself_in_discovery_and_in_both_forms_of_metrics() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("a", 1).await?;
    node.delete("b").await?;
    node.send("GET", "/healthz", "").await?.expect(200)?;

    let member = json!({"id": "solo", "address": node.address(), "role": "active", "alive": true});
    let expected = json!({"leader": "solo", "layoutVersion": 1, "settled": true, "members": [member]});
    assert_eq!(node.fetch::<Value>("/cluster").await?, expected);
    assert_eq!(node.fetch::<Value>("/leader").await?, json!({"leader": "solo", "address": node.address()}));

    let status = node.status().await?;
    assert_eq!((status.mode, status.last_applied_seq, status.keys, status.tombstones), (Role::Active, 2, 1, 1));
    for (metric, value) in [("active", 1.0), ("last_applied_seq", 2.0), (r#"requests_total{operation="put"}"#, 1.0)] {
        assert_eq!(node.metric(metric).await?, value, "{metric}");
    }
    Ok(())
}

#[tokio::test]
async fn a_body_may_come_as_editors_and_shells_save_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let form = node.with_header("content-type", "application/x-www-form-urlencoded");
    for (index, (before, after)) in [("\u{feff}", ""), ("", "\n"), ("\u{feff}\r\n", "\r\n\r\n")].iter().enumerate() {
        let value = format!("007 a+b%20&{index}");
        let operations = json!([{"op": "PUT", "key": "batched", "value": value, "ttl": 3600.0}]);
        form.send("PUT", "/kv/put", format!("{before}{}{after}", json!({"value": value}))).await?.expect(200)?;
        form.send("POST", "/batch", format!("{before}{operations}{after}")).await?.expect(200)?;
        assert_eq!([node.get("put").await?, node.get("batched").await?], [Some(json!(value)), Some(json!(value))]);
    }
    let utf16: Vec<_> = "\u{feff}{\"value\":1}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(form.send("PUT", "/kv/put", utf16).await?.error(code::INVALID_JSON)?.message.contains("UTF-16"));
    Ok(())
}

#[tokio::test]
async fn a_value_may_be_nested_to_any_depth() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let nested = "[".repeat(200_000) + &"]".repeat(200_000);
    node.send("PUT", "/kv/deep", format!(r#"{{"value":{nested}}}"#)).await?.expect(200)?;
    let reply: KeyReply = node.fetch("/kv/deep").await?;
    assert!(reply.value.context("no value")?.get() == nested);
    Ok(())
}

#[tokio::test]
async fn a_request_that_would_be_misread_leaves_the_value_alone() -> Result<()> {
    let node = Node::alone(&[]).await?;
    node.put("k", "0123456789").await?;
    let in_seconds = json!([{"op": "PUT", "key": "k", "value": 1, "expiresAt": 1_797_744_000}]);
    let result = &node.post::<Value>("/batch", in_seconds).await?["results"][0];
    assert!(result["status"] == 400 && result.to_string().contains("milliseconds"), "{result}");
    let fragment = node.with_header("content-range", "bytes 5-9/10").send("PUT", "/kv/k?raw", "56789").await?;
    assert!(fragment.error(code::INVALID_REQUEST)?.message.contains("Content-Range"));
    let compressed = node.send("PUT", "/kv/k", &b"\x1f\x8b\x08\0"[..]).await?;
    assert!(compressed.error(code::INVALID_JSON)?.message.contains("gzip"));
    assert_eq!(node.get("k").await?, Some(json!("0123456789")));
    Ok(())
}

#[tokio::test]
async fn over_plain_http_the_origin_decides_and_a_proxy_can_vouch_for_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (batch, entries) = (
        r#"[{"op": "PUT", "key": "k", "value": 1}]"#,
        r#"[{"op": "PUT", "key": "k", "value": 1, "timestamp": 5, "nodeId": "a"}]"#,
    );
    for origin in ["http://other.example", "http://127.0.0.1:1", "null"] {
        node.with_header("origin", origin).send("POST", "/batch", batch).await?.error(code::FORBIDDEN)?;
        node.peer().with_header("origin", origin).send("POST", "/sync", entries).await?.error(code::FORBIDDEN)?;
    }
    assert_eq!(node.get("k").await?, None);
    let proxied = node.with_header("origin", "http://kv.example");
    for own in [
        node.with_header("origin", &format!("http://{}", node.address())),
        proxied.with_header("x-forwarded-host", "kv.example, inner.example"),
        proxied.with_header("x-requested-with", "understudy"),
    ] {
        own.send("POST", "/batch", batch).await?.expect(200)?;
    }
    // A browser sends that header for another origin only if this is granted.
    let preflight = proxied.with_header("access-control-request-headers", "x-requested-with");
    assert_eq!(preflight.send("OPTIONS", "/batch", "").await?.header("access-control-allow-origin"), None);
    Ok(())
}

#[tokio::test]
async fn a_page_of_another_origin_cannot_write() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let batch = r#"[{"op": "PUT", "key": "k", "value": 1}]"#;
    for site in ["cross-site", "same-site"] {
        let page = node.with_header("sec-fetch-site", site);
        page.send("POST", "/batch", batch).await?.error(code::FORBIDDEN)?;
        page.send("GET", "/ui", "").await?.expect(200)?;
    }
    assert_eq!(node.get("k").await?, None);
    node.with_header("sec-fetch-site", "same-origin").send("POST", "/batch", batch).await?.expect(200)?;
    assert_eq!(node.get("k").await?, Some(json!(1)));
    let status = node.status().await?;
    assert_eq!((status.requests, status.failed_requests), (5, 0));
    Ok(())
}
