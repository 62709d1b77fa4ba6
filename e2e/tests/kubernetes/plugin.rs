//! `kubectl kv`, run by `kubectl` as a user's is.

use std::env;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{
    Role,
    api::{Consistency, LayoutInfo},
};
use understudy_e2e::{
    Endpoint, eventually,
    kubernetes::{Store, run},
    process::{Process, program},
};

use crate::bed::{Bed, single, step, with_bed};

#[tokio::test]
async fn the_plugin_needs_neither_a_port_forward_nor_a_token() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"replicas": 2})).await?;
        step!(keys_are_put_and_read_and_exit_codes_are_those_of_kvctl(store));
        step!(a_switchover_fails_no_request(store));
        step!(the_status_page_keeps_its_address_when_its_pod_is_deleted(store));
        step!(https_is_verified_against_the_authority_of_the_cluster(bed));
        Ok(())
    })
    .await
}

/// The arguments of `env` that run `kubectl kv NAME LINE`, with the plugin on the path.
fn command_line(store: &Store, line: &str) -> Result<Vec<String>> {
    let path = format!("PATH={}:{}", program("kubectl-kv")?.with_file_name("").display(), env::var("PATH")?);
    let context = env::var("UNDERSTUDY_CONTEXT").map(|name| format!("--context={name}")).unwrap_or_default();
    let line = format!("kubectl kv {} {line} -n {} {context}", store.name, store.namespace);
    Ok([path].into_iter().chain(line.split_whitespace().map(String::from)).collect())
}

async fn kv(store: &Store, line: &str, input: &str) -> Result<String> {
    run("env", &command_line(store, line)?.iter().map(String::as_str).collect::<Vec<_>>(), input).await
}

async fn fails(store: &Store, line: &str, code: u8, words: &str) -> Result<()> {
    let complaint = kv(store, line, "").await.err().with_context(|| format!("{line} succeeded"))?.to_string();
    ensure!(complaint.contains(&format!("exit status: {code}")) && complaint.contains(words), "{complaint}");
    Ok(())
}

async fn keys_are_put_and_read_and_exit_codes_are_those_of_kvctl(store: &Store) -> Result<()> {
    kv(store, "put greeting --consistency all", "from standard input").await?;
    assert_eq!(kv(store, "get greeting", "").await?, "from standard input");
    assert_eq!(store.service().await?.get("greeting").await?, Some(json!("from standard input")));
    let status: Value = serde_json::from_str(&kv(store, "status -o json", "").await?)?;
    assert_eq!(status["members"].as_array().map(Vec::len), Some(3), "{status}");

    fails(store, "get absent", 3, "").await?;
    fails(store, "get greeting --token wrong", 6, "the token is not valid").await?;
    fails(&Store::at(&store.kube, &store.namespace, "misspelt"), "status", 4, "KvCluster misspelt").await
}

/// The first active pod is also the one that the plugin talks to.
async fn a_switchover_fails_no_request(store: &Store) -> Result<()> {
    let (active, load) = (store.first(Role::Active).await?, store.load(Consistency::Quorum).await?);
    kv(store, &format!("switchover {}", active.name), "").await?;
    assert_eq!(store.layout().await?.role_of(&active.name.parse()?), Role::Standby);
    store.ready().await?;
    load.advance(200).await?;
    store.expect_unharmed(load).await?;
    assert_eq!(kv(store, "get greeting", "").await?, "from standard input");
    Ok(())
}

async fn the_status_page_keeps_its_address_when_its_pod_is_deleted(store: &Store) -> Result<()> {
    let plugin = Process::new("env".into(), command_line(store, "ui")?, store.kube.scratch.log("kubectl-kv-ui"));
    plugin.spawn_until(async || plugin.log().contains("Forwarding to").then_some(()).context("no address")).await?;
    let printed = plugin.log();
    let link = printed.lines().find_map(|line| line.strip_prefix("http://")?.split_once("/ui#token="));
    let (address, token) = link.context("it printed no link")?;
    ensure!(token == store.token("read").await?, "the link does not have the read token");
    let page = Endpoint::without_keep_alive(address).with_token(token);
    page.send("GET", "/ui", "").await?.expect(200)?;

    let member = async || anyhow::Ok(page.fetch::<LayoutInfo>("/cluster/layout").await?.node_id);
    let first = member().await?;
    store.kube.delete(&store.namespace, &format!("pods/{first}")).await?;
    eventually("another member answers at the same address", async || {
        ensure!(member().await? != first, "it is still {first}");
        Ok(())
    })
    .await?;

    plugin.terminate()?;
    plugin.exited().await?;
    eventually("the port-forward has ended too", async || {
        ensure!(member().await.is_err());
        Ok(())
    })
    .await
}

async fn https_is_verified_against_the_authority_of_the_cluster(bed: &Bed) -> Result<()> {
    let store = &bed.store("secure");
    bed.create(store, single(json!({"tls": {"enabled": true}, "auth": {"enabled": false}}))).await?;
    store.ready().await?;
    kv(store, "put k v", "").await?;
    assert_eq!(kv(store, "get k", "").await?, "v");
    fails(store, "get k --tls-server-name other.example", 4, "certificate").await
}
