//! Changing an expiry and keeping the value, and the reverse.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};
use understudy_client::{Client, Operation, Outcome, Routing, Value, api::code};
use understudy_e2e::{Node, wait::PATIENCE};

use super::{Kvctl, client_of, exit};

const HOUR: Duration = Duration::from_secs(3600);
const IN_2100: u64 = 4_102_444_800_000;

#[tokio::test]
async fn kvctl_renews_keeps_and_removes_an_expiry_and_brings_no_deleted_key_back() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);
    let value_and_expiry = async || kvctl.json("get s").await.map(|item| json!([item["value"], item["expiresAt"]]));
    let first = kvctl.json("put s a --ttl 1h").await?;
    let renewed = kvctl.json("expire s 2h").await?;
    let lifetime = renewed["expiresAt"].as_u64().zip(first["timestamp"].as_u64()).map(|(end, start)| end - start);
    assert!((7_199_000..7_300_000).contains(&lifetime.context("no expiry")?), "{renewed}");
    assert_eq!(value_and_expiry().await?, json!(["a", renewed["expiresAt"]]));

    kvctl.text("put s b --keep-ttl --if-present").await?;
    assert_eq!(value_and_expiry().await?, json!(["b", renewed["expiresAt"]]));
    kvctl.fails("put s c --keep-ttl --ttl 1h", exit::USAGE, "--keep-ttl").await?;
    for change in ["expire s 1h", "persist s"] {
        let stale = format!("{change} --if-version {}", first["version"].as_str().context("no version")?);
        kvctl.fails(&stale, exit::CONDITION_FAILED, "false").await?;
    }
    assert_eq!(kvctl.text("persist s").await?, "");
    assert_eq!(value_and_expiry().await?, json!(["b", null]));

    kvctl.text("delete s").await?;
    kvctl.fails("expire s 1h", exit::NOT_FOUND, "has no value").await?;
    kvctl.fails("persist s", exit::NOT_FOUND, "has no value").await?;
    kvctl.fails("put s d --keep-ttl --if-present", exit::CONDITION_FAILED, "").await?;
    assert_eq!(node.get("s").await?, None);
    Ok(())
}

#[tokio::test]
async fn the_client_sets_a_time_and_keeps_it_through_a_put_of_bytes() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = client_of(node.address())?;
    assert_eq!(client.expire_at("k", IN_2100).await?, None);
    let written = client.put("k", "a").await?;
    let set = client.expire_at("k", IN_2100).if_version(written.version).await?.context("no value")?;
    assert_eq!(set.expires_at, Some(IN_2100));
    client.put_bytes("k", "b").keep_ttl().if_version(set.version).await?;
    let item = client.get("k").await?.context("no value")?;
    assert_eq!((item.value, item.expires_at), (Value::Raw("b".into()), Some(IN_2100)));
    Ok(())
}

#[tokio::test]
async fn a_batch_changes_and_keeps_expiries_in_order() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = client_of(node.address())?;
    let put = |json: &'static str| Operation::put("k", Value::Json(json.into()));
    let batch = client.batch([
        Operation::expire("k", HOUR),
        put("1"),
        Operation::expire("k", HOUR),
        Operation::expire_at("k", IN_2100),
        put("2").keep_ttl(),
        // An expiry has no effect on a get.
        Operation::get("k").ttl(HOUR),
        Operation::persist("k"),
    ]);
    let outcomes = batch.await?.into_iter().collect::<Result<Vec<_>, _>>()?;
    use Outcome::{ExpirySet, Found, NotFound, Written};
    let [NotFound, Written(_), ExpirySet(soon), ExpirySet(later), Written(_), Found(item), ExpirySet(never)] =
        &outcomes[..]
    else {
        bail!("{outcomes:?}");
    };
    assert!(soon.expires_at.is_some_and(|time| time < IN_2100), "{soon:?}");
    assert_eq!([later.expires_at, item.expires_at, never.expires_at], [Some(IN_2100), Some(IN_2100), None]);
    assert_eq!(item.json::<u8>()?, 2);
    Ok(())
}

#[tokio::test]
async fn a_batch_that_keeps_an_expiry_is_not_sent_to_members_that_would_ignore_that() -> Result<()> {
    let mut info: serde_json::Value = Node::alone(&[]).await?.fetch("/cluster/layout").await?;
    info["layout"]["features"] = json!(["linearizable"]);
    let (older, layout) = (TcpListener::bind("127.0.0.1:0").await?, info.to_string());
    let builder = Client::builder().endpoint(older.local_addr()?.to_string()).routing(Routing::EndpointOnly);
    let client = builder.timeout(PATIENCE).build()?;
    let answer_with_the_layout = async {
        loop {
            let mut connection = BufReader::new(older.accept().await?.0);
            let mut line = String::new();
            while connection.read_line(&mut line).await? > 0 {
                anyhow::ensure!(!line.starts_with("POST"), "the batch was sent");
                if std::mem::take(&mut line) == "\r\n" {
                    let answer = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{layout}", layout.len());
                    connection.write_all(answer.as_bytes()).await?;
                }
            }
        }
    };
    tokio::select! {
        failed = answer_with_the_layout => failed,
        sent = client.batch([Operation::put("k", Value::Json("1".into())).keep_ttl()]).into_future() => {
            assert_eq!(sent.err().context("it succeeded")?.code(), code::NOT_ENABLED);
            Ok(())
        }
    }
}
