//! What every test starts from: the operator with its default values, and an empty namespace.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Instant};

use anyhow::{Context, Result};
use futures::FutureExt;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use understudy_e2e::{
    kubernetes::{Kube, Operator, Store, text},
    scratch::Scratch,
};

const LABEL: &str = "understudy.dev/e2e";

pub struct Bed {
    pub kube: Arc<Kube>,
    pub operator: Operator,
    /// Like all namespaces here, it admits only pods of the `restricted` security level.
    pub namespace: String,
}

/// Runs a test. If it fails, what the cluster held is saved beside the logs before it is deleted.
pub async fn with_bed(test: impl AsyncFnOnce(&Bed) -> Result<()>) -> Result<()> {
    static TURN: Mutex<()> = Mutex::const_new(());
    let _turn = TURN.lock().await;
    let name = std::thread::current().name().unwrap_or("kubernetes").replace("::", ".");
    let kube = Kube::connect(Scratch::named(&name)?).await?;
    clear(&kube).await?;
    let operator = Operator::install(&kube, &[]).await?;
    let bed = Bed { namespace: new_namespace(&kube).await?, kube, operator };
    let outcome = AssertUnwindSafe(test(&bed)).catch_unwind().await;
    if !matches!(outcome, Ok(Ok(()))) {
        eprintln!("saving the cluster's state in {}: {:?}", bed.kube.scratch.logs().display(), bed.save().await);
    }
    let cleared = clear(&bed.kube).await;
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(cleared)
}

/// Awaits a call, and tells its name and how long it took.
macro_rules! step {
    ($name:ident($($argument:expr),*)) => {
        $crate::bed::named(stringify!($name), $name($($argument),*)).await?
    };
}
pub(crate) use step;

pub async fn named<T>(name: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
    let began = Instant::now();
    let result = Box::pin(work).await.with_context(|| format!("in the step {name}"))?;
    println!("  {name} ({:.0?})", began.elapsed());
    Ok(result)
}

pub async fn new_namespace(kube: &Kube) -> Result<String> {
    let name = format!("e2e-{:06x}", fastrand::u32(..1 << 24));
    Operator::make_namespace(kube, &name, json!({LABEL: "true"})).await?;
    Ok(name)
}

async fn namespaces(kube: &Kube) -> Result<Vec<String>> {
    Ok(kube.list("", "namespaces", LABEL).await?.iter().map(|it| text(&it["metadata"]["name"]).to_owned()).collect())
}

async fn clear(kube: &Kube) -> Result<()> {
    for namespace in namespaces(kube).await? {
        kube.delete("", &format!("namespaces/{namespace}")).await?;
    }
    Ok(())
}

/// `spec` for one member and no standby.
pub fn single(mut spec: Value) -> Value {
    (spec["replicas"], spec["standby"]) = (json!(1), json!({"replicas": 0}));
    spec
}

impl Bed {
    pub fn store(&self, name: &str) -> Store {
        Store::at(&self.kube, &self.namespace, name)
    }

    /// Makes the cluster without waiting for it. Unless the spec has a `zookeeper`, it uses the shared one.
    pub async fn create(&self, store: &Store, mut spec: Value) -> Result<()> {
        if spec["zookeeper"].is_null() {
            spec["zookeeper"] = json!({"external": self.operator.shared_zookeeper().await?});
        }
        store.apply(spec).await
    }

    /// A Ready cluster named `demo`.
    pub async fn demo(&self, spec: Value) -> Result<Store> {
        let store = self.store("demo");
        self.create(&store, spec).await?;
        named("the_cluster_becomes_ready", store.ready()).await?;
        Ok(store)
    }

    async fn save(&self) -> Result<()> {
        let own = namespaces(&self.kube).await?;
        self.kube.save_state(&Vec::from_iter(own.iter().map(String::as_str).chain([Operator::NAMESPACE]))).await
    }
}

/// Each member's pod and how often it has restarted, to compare before and after.
pub async fn incarnations(store: &Store) -> Result<Vec<(String, String, u64)>> {
    Ok(store.pods("store").await?.into_iter().map(|pod| (pod.name, pod.uid, pod.restarts)).collect())
}
