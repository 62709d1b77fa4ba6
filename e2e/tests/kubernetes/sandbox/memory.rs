//! Members under a memory limit that the kernel enforces.

use std::env;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{BatchReply, code},
};
use understudy_e2e::{
    kubernetes::{PATIENCE, Store, run},
    process::program,
    procfs::peak_resident_mib,
};

use crate::bed::{step, with_bed};

/// Release builds take a full load. The others get one that they can serve, which is still more than the limit.
fn is_optimised() -> bool {
    env::var_os("E2E_PROGRAMS").is_some()
}

#[tokio::test]
async fn members_limited_to_256_mib_survive_small_values_large_values_and_a_refill() -> Result<()> {
    with_bed(async |bed| {
        let store = &bed.demo(json!({"resources": {"limits": {"memory": "256Mi"}}})).await?;
        let (small, large, connections) = if is_optimised() { (1_000_000, 1000, 64) } else { (10_000, 300, 16) };
        step!(a_bench_has_no_error(store, &format!("--prefix small/ --keys {small} --value-size 1KB")));
        let flags = format!("--prefix large/ --keys {large} --value-size 1MiB --connections {connections}");
        step!(a_bench_has_no_error(store, &flags));
        if is_optimised() {
            step!(a_bench_has_no_error(store, &format!("{flags} --consistency one")));
        }
        step!(conditions_on_large_values_are_answered(store));
        step!(the_largest_values_are_taken_and_larger_ones_refused(store));
        step!(a_member_refills(store, small + large));
        for pod in store.pods("store").await? {
            let limit = store.member(&pod).await?.metric("memory_limit_bytes").await?;
            assert_eq!((pod.restarts, limit), (0, f64::from(256 << 20)), "{}", pod.name);
            let peak = peak_resident_mib(pod.pid()?.as_raw_pid().cast_unsigned())?;
            println!("    {} had at most {peak:.0} MiB resident", pod.name);
        }
        Ok(())
    })
    .await
}

async fn a_bench_has_no_error(store: &Store, flags: &str) -> Result<()> {
    let (endpoint, token) = (store.service().await?, store.token("write").await?);
    let line = format!("bench --keep --timeout 2m --endpoint {} --token {token} {flags}", endpoint.address());
    let said = run(&program("kvctl")?.to_string_lossy(), &Vec::from_iter(line.split(' ')), "").await?;
    print!("    {}", said.replace("\nlatency", "; latency"));
    Ok(())
}

async fn conditions_on_large_values_are_answered(store: &Store) -> Result<()> {
    let service = store.service().await?.with_timeout(PATIENCE);
    let keys = &service.list("large/", 256).await?[..256];
    let put = |key: &String| json!({"op": "PUT", "key": key, "value": 1, "ifNoneMatch": "*"});
    let patch = |key: &String| json!({"op": "PATCH", "key": key, "ttl": 86_400});
    for (operations, status) in [(keys.iter().map(put).collect(), 412), (keys.iter().map(patch).collect(), 200)] {
        let BatchReply { results } = service.post("/batch", operations).await?;
        let statuses = Vec::from_iter(results.iter().map(|result| result.status));
        assert_eq!(statuses, [status; 256]);
    }
    Ok(())
}

async fn the_largest_values_are_taken_and_larger_ones_refused(store: &Store) -> Result<()> {
    let service = store.service().await?;
    let keys = &service.list("large/", 256).await?[..16];
    let exchange = async |key: &String| {
        let (path, mut value) = (format!("/kv/{key}?raw"), vec![0; 4 << 20]);
        fastrand::fill(&mut value);
        service.send("PUT", &path, value.clone()).await?.expect(200)?;
        ensure!(service.send("GET", &path, "").await?.expect(200)?.body == value);
        let refusal = service.send("PUT", &path, vec![1; 16 << 20]).await?.error(code::TOO_LARGE)?;
        ensure!(refusal.message.contains("a limit of 1024 MiB"), "{}", refusal.message);
        Ok(())
    };
    for at_once in keys.chunks(8) {
        try_join_all(at_once.iter().map(exchange)).await?;
    }
    Ok(())
}

async fn a_member_refills(store: &Store, keys: u64) -> Result<()> {
    let standby = store.first(Role::Standby).await?;
    ensure!(standby.restarts == 0, "the standby has restarted");
    store.kubectl(&format!("delete pvc/data-{0} pod/{0} --wait=false", standby.name)).await?;
    let refilled = store.member(&store.returned(&standby).await?).await?;
    store.ready().await?;
    assert_eq!(refilled.status().await?.keys, keys);
    ensure!(refilled.metric(r#"repaired_entries_total{cause="transfer"}"#).await? >= keys as f64, "it kept its volume");
    Ok(())
}
