//! Failovers that leave two copies on one machine.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use understudy_cluster::{Role, api::Consistency, layout::Reason, znode::Answer};
use understudy_e2e::{Cluster, Node, Workload, cluster::HEARTBEAT_TIMEOUT, eventually, process::run, throughout};

/// The standby shares a machine with `node-0`.
async fn on_three_machines(rebalance: bool) -> Result<Cluster> {
    let cluster = Cluster::of(3).standbys(1).controller_with("--rebalance", rebalance).prepare().await?;
    for (node, machine) in cluster.nodes().iter().zip(["a", "b", "c", "a"]) {
        node.process.set("--machine", machine);
    }
    cluster.start_all().await?;
    Ok(cluster)
}

/// Waits until `kvctl status` names this machine, or none, in both of its forms.
async fn kvctl_warns_of(node: &Node, machine: Option<&str>) -> Result<()> {
    let warning =
        machine.map_or(String::new(), |name| format!("Warning: losing the machine {name} would cost a quorum."));
    eventually("kvctl status names what cannot be lost", async || {
        let text = run("kvctl", ["status", "--endpoint", node.address()]).await?;
        ensure!(text.status.success() && String::from_utf8_lossy(&text.stderr).trim() == warning, "{text:?}");
        let status: Value = serde_json::from_slice(
            &run("kvctl", ["status", "-o", "json", "--endpoint", node.address()]).await?.stdout,
        )?;
        let named = Vec::from_iter(machine.map(|name| json!({"kind": "machine", "name": name})));
        ensure!(status["singlePointsOfFailure"] == json!(named), "{status}");
        Ok(())
    })
    .await
}

async fn stays_a_standby(cluster: &Cluster, node: &Node) -> Result<()> {
    cluster.settled().await?;
    throughout(HEARTBEAT_TIMEOUT * 2, "it stays a standby", async || {
        ensure!(cluster.layout().await?.role_of(&node.id) == Role::Standby);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn a_better_placed_member_gets_its_slot_back_after_each_failover_with_no_failed_request() -> Result<()> {
    let cluster = on_three_machines(true).await?;
    let [first, second, third, standby] = cluster.first();
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());
    for victim in [second, third] {
        victim.process.stop().await?;
        kvctl_warns_of(&first, Some("a")).await?;
        victim.start().await?;
        victim.becomes(Role::Active).await?;
        kvctl_warns_of(&first, None).await?;
        let handover = cluster.settled().await?.handovers.pop().context("there was no handover")?;
        assert_eq!((&handover.from, handover.reason), (&standby.id, Reason::Rebalance));
    }
    stays_a_standby(&cluster, &standby).await?;
    assert_eq!(cluster.layout().await?.handovers.len(), 4);
    assert!(!cluster.controller.log().contains("RescaleStarted"), "{}", cluster.controller.log());
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await
}

#[tokio::test]
async fn neither_a_switchover_nor_a_failover_with_rebalancing_off_is_undone() -> Result<()> {
    let cluster = on_three_machines(false).await?;
    let [first, second, third, _] = cluster.first();
    second.process.stop().await?;
    second.start().await?;
    stays_a_standby(&cluster, &second).await?;

    // That leaves the machine c with only the standby.
    first.post::<Answer>("/admin/switchover", json!({"member": third.id})).await?;
    cluster.controller.set("--rebalance", true).spawn()?;
    stays_a_standby(&cluster, &third).await?;
    kvctl_warns_of(&first, Some("a")).await
}
