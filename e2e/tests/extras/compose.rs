//! The Compose file and the two fault scripts, on the Docker engine that `e2e/docker/engine` starts.

use std::env;

use anyhow::{Result, ensure};
use serde_json::json;
use understudy_cluster::{
    Role,
    api::{Consistency, LayoutInfo, code},
};
use understudy_e2e::{
    Endpoint, Workload, eventually,
    kubernetes::{in_checkout, run},
};

async fn compose(line: &str) -> Result<String> {
    run(
        "docker-compose",
        &["--file", "demo/compose/compose.yaml"].into_iter().chain(line.split(' ')).collect::<Vec<_>>(),
        "",
    )
    .await
}

async fn fault(script: &str, node: &str, duration: &str) -> Result<String> {
    run(&in_checkout("demo").join(script).to_string_lossy(), &["--compose", node, duration], "").await
}

async fn up(members: &[Endpoint]) -> Result<()> {
    compose("up --detach --no-build").await?;
    for member in members {
        eventually("the member is ready, in a settled cluster of four", async || {
            let cluster = member.cluster().await?;
            ensure!(cluster.settled && cluster.members.iter().filter(|it| it.alive).count() == 4, "{cluster:?}");
            member.ready().await
        })
        .await?;
    }
    Ok(())
}

async fn all_read(members: &[Endpoint], key: &str, expected: &str) -> Result<()> {
    eventually(&format!("every active member reads {key} as {expected}"), async || {
        for member in members {
            let found = member.get(key).await?;
            ensure!(found == Some(json!(expected)), "{} reads {found:?}", member.address());
        }
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_compose_cluster_rides_out_both_fault_scripts_and_keeps_its_data() -> Result<()> {
    ensure!(env::var_os("E2E_OWN_DOCKER").is_some(), "run this under e2e/docker/engine, away from your containers");
    let members = [8080, 8081, 8082, 8083].map(|port| Endpoint::without_keep_alive(format!("127.0.0.1:{port}")));
    let [first, second, third, standby] = members.clone();
    up(&members).await?;

    let load = Workload::at(Consistency::Quorum).start(members.to_vec());
    load.advance(50).await?;
    let status = fault("kill_node.sh", "node-1", "10s").await?;
    let LayoutInfo { layout, .. } = first.fetch("/cluster/layout").await?;
    let roles = [layout.role_of(&"standby-0".parse()?), layout.role_of(&"node-1".parse()?)];
    assert_eq!(roles, [Role::Active, Role::Standby], "{status}");
    load.advance(50).await?;
    load.stop().await.verify(&[first.clone(), third.clone(), standby.clone()]).await?;

    let write_on_both_sides = async {
        eventually("node-2 is cut off", async || {
            let cluster = first.cluster().await?;
            ensure!(cluster.members.iter().any(|it| it.id.as_str() == "node-2" && !it.alive), "{cluster:?}");
            Ok(())
        })
        .await?;
        first.put("contested", "earlier").await?;
        third.send("GET", "/kv/contested", "").await?.error(code::CONSISTENCY_NOT_MET)?;
        third.at(Consistency::One).put("contested", "later").await
    };
    tokio::try_join!(fault("simulate_partition.sh", "node-2", "25s"), write_on_both_sides)?;
    // The member that was cut off has been replaced, and its peers must still get what it took meanwhile.
    let LayoutInfo { layout, .. } = first.fetch("/cluster/layout").await?;
    assert_eq!([layout.role_of(&"node-1".parse()?), layout.role_of(&"node-2".parse()?)], [Role::Active, Role::Standby]);
    all_read(&[first.clone(), second, standby], "contested", "later").await?;

    let complaint = fault("kill_node.sh", "node-9", "1s").await.unwrap_err().to_string();
    assert!(complaint.contains("no node named node-9"), "{complaint}");

    compose("down").await?;
    up(&members).await?;
    for member in first.cluster().await?.members.iter().filter(|member| member.role == Role::Active) {
        all_read(&[Endpoint::new(&member.address)], "contested", "later").await?;
    }
    Ok(())
}
