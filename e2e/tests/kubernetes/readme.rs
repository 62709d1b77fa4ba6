//! The README's commands for Kubernetes, and the developer's pod, run as written. The story begins with them.

use std::{env, fs, net::TcpListener};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_e2e::kubernetes::{Operator, Store, ZOOKEEPER_IMAGE, run};

use crate::{bed::Bed, story::it_is_the_standby_unless_it_was_better_placed};

const README: &str = include_str!("../../../README.md");

/// The blocks that install and that try the cluster out. The one before them makes the image, which a test is given.
fn blocks() -> Result<[&'static str; 2]> {
    let (_, rest) = README.split_once("\n## On kind or minikube\n").context("the README has no such section")?;
    let section = rest.split("\n## ").next().unwrap_or_default();
    let blocks = section.split("```sh\n").skip(1).filter_map(|block| block.split("```").next());
    let blocks: Vec<_> = blocks.filter(|block| !block.starts_with("docker build")).collect();
    blocks.as_slice().try_into().with_context(|| format!("the README's blocks have changed: {blocks:#?}"))
}

/// The commands name no context and no namespace, so their shell has the test's as its defaults.
async fn run_block(store: &Store, block: &str) -> Result<String> {
    let in_use: Value = serde_json::from_str(&store.kube.kubectl("config view --minify --output json").await?)?;
    let mut context = in_use["contexts"][0]["context"].clone();
    context["namespace"] = store.namespace.as_str().into();
    let contexts = json!([{"name": "understudy-readme", "context": context}]);
    let config =
        json!({"apiVersion": "v1", "kind": "Config", "current-context": "understudy-readme", "contexts": contexts});
    let overlay = store.kube.scratch.path("readme.kubeconfig");
    fs::write(&overlay, config.to_string())?;
    let original = env::var("KUBECONFIG").or_else(|_| env::var("HOME").map(|home| format!("{home}/.kube/config")))?;

    let kubeconfig = format!("KUBECONFIG={}:{original}", overlay.display());
    let release_namespace = format!("HELM_NAMESPACE={}", Operator::NAMESPACE);
    // A port-forward left in the background would hold the output open.
    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{block}");
    let shell = [&kubeconfig, &release_namespace, "no_proxy=localhost", "bash", "-e", "-o", "pipefail", "-c", &script];
    run("env", &shell, "").await
}

/// Its release takes the place of the bed's.
pub async fn the_readme_installs_a_ready_cluster(bed: &Bed, store: &Store) -> Result<()> {
    bed.operator.uninstall().await?;
    run_block(store, blocks()?[0]).await?;
    let status = store.check_ready().await?;
    assert_eq!((&status["readyReplicas"], &status["readyStandbys"]), (&json!(3), &json!(1)));
    assert_eq!(store.pods("zookeeper").await?.len(), 3);
    Ok(())
}

pub async fn the_readme_reads_its_value_after_a_failover(store: &Store) -> Result<()> {
    drop(TcpListener::bind("127.0.0.1:8080").context("the README's commands need port 8080")?);
    let victim = store.pod("demo-1").await?;
    let printed = run_block(store, blocks()?[1]).await?;
    ensure!(printed.contains(r#"{"value":"hello","#), "{printed}");
    store.returned(&victim).await?;
    assert_eq!(store.ready().await?["lastFailover"]["from"], victim.name);
    it_is_the_standby_unless_it_was_better_placed(store, &victim.name).await
}

/// The pod runs another image, which every test cluster has. That has bash and no curl.
pub async fn the_developers_pod_reaches_the_store(store: &Store) -> Result<()> {
    const GET: &str = r#"address=${URL#http://}
        exec 3<>"/dev/tcp/${address%:*}/${address#*:}"
        printf 'GET /kv HTTP/1.0\r\nAuthorization: Bearer %s\r\n\r\n' "$TOKEN" >&3
        cat <&3"#;
    let (_, rest) = include_str!("../../../docs/developers.md").split_once("```yaml\n").context("no pod")?;
    let manifest = rest.split("```").next().unwrap_or_default().replace("curlimages/curl", ZOOKEEPER_IMAGE);
    let (kube, namespace) = (&store.kube, &store.namespace);
    let written = kube.kubectl_with("create --dry-run=client --output json --filename -", &manifest).await?;
    let mut pod: Value = serde_json::from_str(&written)?;
    pod["spec"] = Operator::plain_pod(pod["spec"]["containers"][0].take())["spec"].take();
    pod["metadata"]["namespace"] = namespace.as_str().into();
    kube.apply(namespace, &pod).await?;
    store.kubectl("wait pod/my-app --for=condition=Ready --timeout=300s").await?;
    let answer = kube.kubectl_with(&format!("--namespace {namespace} exec --stdin my-app -- bash -e"), GET).await?;
    ensure!(answer.starts_with("HTTP/1.0 200") && answer.contains(r#""keys":"#), "{answer}");
    kube.delete(namespace, "pod/my-app").await
}

#[test]
fn the_readme_has_the_blocks_that_the_story_runs() -> Result<()> {
    let [install, try_out] = blocks()?;
    ensure!(install.contains("helm install") && try_out.contains("kubectl delete pod demo-1"), "{install}{try_out}");
    Ok(())
}
