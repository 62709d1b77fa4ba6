//! Scheduled backups to a real S3 server.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use understudy_cluster::api::code;
use understudy_e2e::{
    Dataset, Endpoint, eventually,
    kubernetes::{Store, in_checkout, run, text},
    port::Port,
    process::Process,
    scratch::files_in,
};

use crate::{
    backup::{a_backup_on_request_shows_in_the_status, a_new_cluster_is_ready_only_with_all_the_data, next_backup},
    bed::{Bed, single, step, with_bed},
};

/// The sandbox's own address on the network of its pods.
const HOST: &str = "10.244.0.1";

#[tokio::test]
async fn backups_are_scheduled_pruned_and_restored_and_a_damaged_one_is_refused() -> Result<()> {
    with_bed(async |bed| {
        let folder = &bed.kube.scratch.path("s3/bucket/demo");
        let _server = start_server(bed).await?;
        let store = &bed.demo(single(json!({}))).await?;
        let data = &Dataset::new(500, 100);
        data.put(&store.service().await?).await?;

        let first = step!(the_schedule_takes_a_backup(store));
        let second = step!(a_backup_on_request_shows_in_the_status(store, "second"));
        let names: Vec<_> = fs::read_dir(folder)?.flatten().filter(|it| !files_in(&it.path()).is_empty()).collect();
        ensure!(names.len() == 1, "keep is 1, but after {first} and {second} there are {names:?}");

        let source = json!({"source": "s3://bucket/demo", "secretName": "s3"});
        step!(a_new_cluster_is_ready_only_with_all_the_data(bed, source.clone(), data));
        step!(a_damaged_backup_is_refused_before_anything_is_written(bed, source, folder));
        Ok(())
    })
    .await
}

async fn start_server(bed: &Bed) -> Result<Process> {
    let (scratch, port) = (&bed.kube.scratch, Port::reserve()?.address().port());
    fs::create_dir_all(scratch.path("s3/bucket"))?;
    let program = run(&in_checkout("e2e/s3/install").to_string_lossy(), &[], "").await?;
    let server = Process::new(program.trim().into(), [scratch.path("s3")], scratch.log("s3"));
    server.set("--host", HOST).set("--port", port).set("--access-key", "key").set("--secret-key", "secret");
    server.spawn_until(async || Ok(TcpStream::connect((HOST, port)).await.map(drop)?)).await?;
    let variables = json!({
        "AWS_ENDPOINT_URL": format!("http://{HOST}:{port}"),
        "AWS_ACCESS_KEY_ID": "key",
        "AWS_SECRET_ACCESS_KEY": "secret",
    });
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s3"}, "stringData": variables});
    bed.kube.apply(&bed.namespace, &secret).await?;
    Ok(server)
}

async fn the_schedule_takes_a_backup(store: &Store) -> Result<Value> {
    let backup = json!({"schedule": "* * * * *", "destination": "s3://bucket/demo", "keep": 1, "secretName": "s3"});
    store.change(json!({"backup": backup})).await?;
    let backup = next_backup(store, &Value::Null).await?;
    store.change(json!({"backup": {"suspend": true}})).await?;
    ensure!(backup["entries"] == 500 && text(&backup["location"]).starts_with("s3://bucket/demo/"), "{backup}");
    Ok(backup)
}

async fn a_damaged_backup_is_refused_before_anything_is_written(bed: &Bed, source: Value, folder: &Path) -> Result<()> {
    let part =
        files_in(folder).into_iter().rfind(|file| file.to_string_lossy().contains("part-")).context("no part")?;
    fs::write(&part, fs::read_to_string(&part)?.replace("data/00000499", "data/00000500"))?;
    let store = bed.store("damaged");
    bed.create(&store, single(json!({"restoreFrom": source}))).await?;
    let message = store.reports("Ready", "RestoreFailed").await?;
    ensure!(message.contains("checksum"), "{message}");
    store.service().await?.send("GET", "/kv/data/00000000", "").await?.error(code::UNAVAILABLE)?;
    assert_eq!(store.service().await?.status().await?.keys, 0);

    // Had it broken off after its first entry, it could be neither given up nor mixed with another backup.
    let admin = Endpoint::new(store.service_address().await?).with_token(&store.token("admin").await?);
    let entry = json!([{"op": "PUT", "key": "k", "value": 1, "timestamp": 5, "nodeId": "x"}]);
    admin.post::<Value>("/admin/entries", entry).await?;
    eventually("the status says so", async || {
        ensure!(store.status().await?["restoreIncomplete"] == true);
        Ok(())
    })
    .await?;
    for change in [json!({"restoreFrom": null}), json!({"restoreFrom": {"source": "s3://bucket/other"}})] {
        crate::admission::refused(store.change(change.clone()).await, &change, "a part of this backup is loaded")?;
    }
    Ok(())
}
