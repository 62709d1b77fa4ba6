//! Single keys, listings, batches, and the command line's conventions.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use understudy_client::{Operation, Outcome, api};
use understudy_e2e::{Node, port::Port, scratch::Scratch};

use super::{
    Kvctl, client_of, exit, noise,
    proxy::{Decision, Proxy},
};

#[tokio::test]
async fn a_value_comes_back_as_it_was_put() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);

    kvctl.text("put agent 007").await?;
    assert_eq!(kvctl.text("get agent").await?, "007");
    assert_eq!(node.get("agent").await?, Some(json!("007")));

    kvctl.text("put exact [12345678901234567890.10] --json").await?;
    assert_eq!(kvctl.text("get exact").await?, "[12345678901234567890.10]");

    for (input, flags) in [(noise(1, 5000), ""), (b"two\nlines\n".into(), ""), (vec![], " --raw"), (vec![], "")] {
        kvctl.fed(&input).text(&format!("put piped{flags}")).await?;
        assert_eq!(kvctl.bytes("get piped").await?, input);
    }
    for key in ["..", "a/../b?c=d&e#f", "100%", "%2F", "é+😀", "/"] {
        kvctl.text(&format!("put {key} -1")).await?;
        assert_eq!(node.get(key).await?, Some(json!("-1")), "{key}");
        assert_eq!(kvctl.text(&format!("list {key}")).await?, format!("{key}\n"));
    }
    Ok(())
}

#[tokio::test]
async fn json_output_has_the_stamp_and_the_expiry() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node);

    let put = kvctl.json("put k hi --raw --ttl 1h --consistency all").await?;
    let got = kvctl.json("get k").await?;
    assert_eq!([&got["key"], &got["value"], &got["encoding"], &got["nodeId"]], ["k", "aGk=", "base64", "solo"]);
    assert_eq!(got["timestamp"], put["timestamp"]);
    let lifetime = got["expiresAt"].as_i64().context("no expiry")? - put["timestamp"].as_i64().context("no stamp")?;
    assert!((3_500_000..3_700_000).contains(&lifetime), "{got}");

    assert_eq!(kvctl.json("delete k").await?["key"], "k");
    let missing = kvctl.fails("get k -o json", exit::NOT_FOUND, "").await?;
    assert_eq!(serde_json::from_str::<Value>(&missing.stderr)?["error"]["code"], "not_found");
    assert!(missing.stdout.is_empty());
    Ok(())
}

#[tokio::test]
async fn each_kind_of_failure_has_its_exit_code() -> Result<()> {
    let (node, closed) = (Node::alone(&[]).await?, Port::reserve()?);
    let kvctl = Kvctl::at(&node);

    kvctl.fails("get", exit::USAGE, "<KEY>").await?;
    kvctl.fails("put k v --ttl soon", exit::USAGE, "such as 90s").await?;
    kvctl.via("ftp://x").fails("get k", exit::USAGE, "http[s]://HOST").await?;
    kvctl.fails("get absent", exit::NOT_FOUND, "\"absent\" has no value").await?;
    kvctl.fails("put k { --json", exit::BAD_DATA, "not JSON").await?;
    kvctl.fails(&format!("put {} v", "k".repeat(1025)), exit::BAD_DATA, "1025 bytes").await?;
    kvctl.fed(vec![0; api::MAX_VALUE_BYTES + 1]).fails("put k", exit::BAD_DATA, "kvctl file put").await?;
    kvctl.fails("import absent.csv", exit::OTHER, "absent.csv").await?;
    kvctl.via(&closed).fails("put k v", exit::UNAVAILABLE, &closed.to_string()).await?;
    assert_eq!(kvctl.text("list").await?, "");

    kvctl.via(format!("{closed},{}", node.address())).text("put k v").await?;
    assert_eq!(node.get("k").await?, Some(json!("v")));
    Ok(())
}

#[tokio::test]
async fn listing_goes_through_every_page_and_keeps_each_key_on_one_line() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let (kvctl, client) = (Kvctl::at(&node), client_of(node.address())?);
    let keys: Vec<_> = (0..1100).map(|index| format!("n/{index:04}")).collect();
    for keys in keys.chunks(api::MAX_BATCH_OPERATIONS) {
        client.batch(keys.iter().map(|key| Operation::put(key, understudy_client::Value::Json("1".into())))).await?;
    }
    node.put("odd\n\x1b[2J", 1).await?;

    assert_eq!(kvctl.text("list n/").await?.lines().collect::<Vec<_>>(), keys);
    assert_eq!(kvctl.json("list --after n/0009 --limit 1050").await?, json!({ "keys": keys[10..1060] }));
    assert_eq!(kvctl.json("list absent").await?, json!({ "keys": [] }));
    assert_eq!(kvctl.text("list odd").await?, "\"odd\\n\\u{1b}[2J\"\n");
    assert_eq!(client.list("n/000").page_size(3).next_page().await?, Some(keys[..3].to_vec()));
    Ok(())
}

#[tokio::test]
async fn a_batch_gives_each_operation_its_own_result() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let client = client_of(node.address())?;
    client.put("old", &[1, 2]).ttl(Duration::from_secs(3600)).await?;
    client.put_bytes("gone", "x").await?;
    let old = client.get("old").await?.context("no value")?;
    assert!(old.json::<Vec<u8>>()? == [1, 2] && old.expires_at.is_some(), "{old:?}");

    let results = client
        .batch([
            Operation::get("old"),
            Operation::get("absent"),
            Operation::put("", old.value.clone()),
            Operation::put("new", old.value.clone()),
            Operation::delete("gone"),
        ])
        .await?;
    let results: Vec<_> = results.into_iter().map(|result| result.map_err(|error| error.code().to_owned())).collect();
    assert_eq!(results[..3], [Ok(Outcome::Found(old)), Ok(Outcome::NotFound), Err("invalid_key".into())]);
    let new = client.get("new").await?.context("no value")?;
    assert!(matches!(&results[3], Ok(Outcome::Written(it)) if it.stamp == new.stamp && it.version == new.version));
    assert_eq!(client.get("gone").await?, None);
    Ok(())
}

#[tokio::test]
async fn bash_completes_commands_and_flags() -> Result<()> {
    let node = Node::new(&Scratch::for_test()?, "unstarted")?;
    let kvctl = Kvctl::at(&node);
    let script = kvctl.text("completions bash").await?;
    for (words, expected) in [("swi", "switchover\n"), ("backup --ke", "--keep\n")] {
        let asking = format!(
            "{script}\nCOMP_WORDS=(kvctl {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _kvctl kvctl \"${{COMP_WORDS[COMP_CWORD]}}\" \"${{COMP_WORDS[COMP_CWORD-1]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        std::fs::write(kvctl.path("ask.bash"), asking)?;
        let output = tokio::process::Command::new("bash").arg(kvctl.path("ask.bash")).output().await?;
        assert_eq!(String::from_utf8(output.stdout)?, expected, "{}", String::from_utf8_lossy(&output.stderr));
    }
    for shell in ["zsh", "fish"] {
        assert!(kvctl.text(&format!("completions {shell}")).await?.contains("accept-loss"));
    }
    Ok(())
}

#[tokio::test]
async fn two_keys_are_never_listed_alike() -> Result<()> {
    let node = Node::alone(&[]).await?;
    for key in ["a\nb", r#""a\nb""#, r"a\nb"] {
        node.put(key, 1).await?;
    }
    let listed = Kvctl::at(&node).text("list").await?;
    assert_eq!(listed.lines().collect::<Vec<_>>(), [r#""\"a\\nb\"""#, r#""a\nb""#, r"a\nb"]);
    Ok(())
}

#[tokio::test]
async fn text_that_outgrows_the_limit_as_json_is_refused_with_the_way_to_store_it() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let kvctl = Kvctl::at(&node).fed("\x01".repeat(3_000_000));
    let run = kvctl.fails("put log", exit::BAD_DATA, "--raw stores its 3000000 bytes").await?;
    assert!(run.stderr.contains("as JSON, with its quotes and escapes"), "{run}");
    kvctl.text("put log --raw").await.map(drop)
}

#[tokio::test]
async fn an_endpoint_may_have_a_path_and_a_wrong_path_never_becomes_part_of_a_key() -> Result<()> {
    let node = Node::alone(&[]).await?;
    let strip = |path: String| -> Decision {
        Box::pin(async move { path.strip_prefix("/kv-demo").map(String::from).ok_or(404) })
    };
    let ingress = Proxy::to(&node, strip).await?;
    let kvctl = Kvctl::at(&node).via(format!("http://{}/kv-demo/", ingress.address)).with("KVCTL_ENDPOINT_ONLY", true);
    kvctl.text("put k v").await?;
    assert_eq!(kvctl.text("get k").await?, "v");
    kvctl.text("status").await?;
    kvctl.text("bench --keys 10 --requests 20 --connections 2").await?;

    let wrong = kvctl.via(format!("http://{}/kv", node.address()));
    wrong.fails("put other v", exit::UNAVAILABLE, "check the endpoint's path").await?;
    assert_eq!(node.list("", 10).await?, ["k"]);
    Ok(())
}
