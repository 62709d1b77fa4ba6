//! Measures the memory of an operator that runs ten clusters on the sandbox.

use anyhow::Result;
use serde_json::json;
use understudy_cluster::Role;
use understudy_e2e::{
    kubernetes::{Kube, Operator, Store},
    procfs,
    scratch::Scratch,
};

use crate::report;

const CLUSTERS: usize = 10;
const TARGET_MIB: f64 = 50.0;

pub async fn run() -> Result<()> {
    let kube = Kube::connect(Scratch::named("memory")?).await?;
    let operator = Operator::install(&kube, &[]).await?;
    let spec = json!({"zookeeper": {"external": operator.shared_zookeeper().await?}});
    let pid = async || anyhow::Ok(operator.acting().await?.pid()?.as_raw_pid().cast_unsigned());
    println!("Making {CLUSTERS} clusters of three active members and a standby, and failing each over once");
    for index in 1..=CLUSTERS {
        let store = Store::at(&kube, "default", &format!("cluster{index}"));
        store.apply(spec.clone()).await?;
        store.ready().await?;
        let victim = store.first(Role::Active).await?;
        store.kubectl(&format!("delete pod {}", victim.name)).await?;
        store.returned(&victim).await?;
        store.ready().await?;
        println!("  {index}: {:.1} MiB resident", procfs::resident_mib(pid().await?)?);
    }
    let peak = procfs::peak_resident_mib(pid().await?)?;
    let verdict = report::verdict(peak < TARGET_MIB);
    println!("Peak: {peak:.1} MiB resident, its program's pages included. Target: under {TARGET_MIB} MiB: {verdict}");
    Ok(())
}
