//! The story of one failover on Kubernetes. It leaves the cluster running.

use anyhow::{Context, Result};
use understudy_cluster::{
    Role,
    api::Consistency,
    znode::{Promotion, path},
};
use understudy_e2e::{
    kubernetes::{self, Kube, Operator, Prometheus, Store},
    scratch::Scratch,
};

use crate::report;

const REQUESTS_BETWEEN_SCENES: usize = 100;

pub async fn run() -> Result<()> {
    let kube = Kube::connect(Scratch::named("demo")?).await?;
    println!("1. helm install understudy charts/understudy --namespace {} --wait", Operator::NAMESPACE);
    Operator::install(&kube, &[]).await?;

    let store = Store::at(&kube, "default", "demo");
    println!("2. kubectl apply -f manifests/kvcluster.yaml; kubectl wait kvcluster/demo --for=condition=Ready");
    store.kubectl("apply --filename manifests/kvcluster.yaml").await?;
    store.ready().await?;
    show(&store, "get pods --label-columns understudy.dev/role").await?;
    let prometheus = start_prometheus(&store).await?;

    let service = store.service().await?;
    println!("3. Requests through the Service `demo`");
    println!("   PUT    /kv/greeting: {}", service.put("greeting", "hello").await?);
    println!("   GET    /kv/greeting: {}", service.send("GET", "/kv/greeting", "").await?.expect(200)?.text());
    println!("   DELETE /kv/greeting: {}", service.delete("greeting").await?);

    show_a_failover(&store, prometheus.as_ref()).await
}

async fn show(store: &Store, line: &str) -> Result<()> {
    store.kubectl(line).await?.lines().for_each(|line| println!("   {line}"));
    Ok(())
}

async fn start_prometheus(store: &Store) -> Result<Option<Prometheus>> {
    if kubernetes::run("prometheus", &["--version"], "").await.is_err() {
        println!("   There is no `prometheus` on the path, so the metrics are left out");
        return Ok(None);
    }
    let prometheus = Prometheus::start(&store.kube).await?;
    prometheus.scrape(&store.namespace).await?;
    Ok(Some(prometheus))
}

async fn show_a_failover(store: &Store, prometheus: Option<&Prometheus>) -> Result<()> {
    let failovers = r#"sum(understudy_operator_failovers_total{kvcluster_namespace="default", kvcluster="demo"})"#;
    let counted = match prometheus {
        Some(prometheus) => prometheus.shows(failovers).await?,
        None => 0.0,
    };
    let standby = store.first(Role::Standby).await?;
    let victim = store.with_role(Role::Active).await?.into_iter().nth(1).context("too few members are active")?;
    println!("4. kubectl delete pod {}, under a steady load of quorum reads and writes", victim.name);
    let load = store.load(Consistency::Quorum).await?;
    load.advance(REQUESTS_BETWEEN_SCENES).await?;
    let delete = async || store.kubectl(&format!("delete pod {} --wait=false", victim.name)).await.map(drop);
    let took = store.time_takeover(&standby, delete).await?;
    let znode = path::promote(&standby.name.parse()?);
    println!("   The operator wrote {znode}: {}", serde_json::to_string(&store.znode::<Promotion>(&znode).await?)?);
    println!("   {} caught up and took over; failover time: {} ms", standby.name, took.as_millis());

    println!("5. {} returns as the standby, and takes a slot again if it is better placed", victim.name);
    store.returned(&victim).await?;
    store.ready().await?;
    show(store, "get pods --selector understudy.dev/role --label-columns understudy.dev/role").await?;
    load.advance(REQUESTS_BETWEEN_SCENES).await?;
    let recording = load.stop().await;
    recording.verify(&store.active_members().await?).await?;
    println!("6. {}", report::ending(&recording));

    if let Some(prometheus) = prometheus {
        let pods: Vec<_> = prometheus.scrape(&store.namespace).await?.into_iter().map(|(pod, _)| pod).collect();
        println!("7. Prometheus has scraped {}", pods.join(", "));
        println!("   {failovers} = {}", prometheus.shows(&format!("{failovers} > {counted}")).await?);
    }
    Ok(())
}
