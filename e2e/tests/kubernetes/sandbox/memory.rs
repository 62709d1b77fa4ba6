//! Members under a memory limit that the kernel enforces.

use std::env;

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::Role;
use understudy_e2e::{
    kubernetes::{Store, run},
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
