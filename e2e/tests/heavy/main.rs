//! Tests that take long, or move more data than development builds can. `make test-heavy` runs them on release programs.

mod disk;
mod disk_faults;
mod full_volumes;
#[path = "../scenarios/mod.rs"]
mod scenarios;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use scenarios::{Fault, Shape, each_holds_its_share, report};
use understudy_cluster::{Role, api::Consistency};
use understudy_e2e::{Cluster, Dataset, Events, Workload, cluster::HEARTBEAT_TIMEOUT, throughout};

#[tokio::test]
async fn ten_keys_in_a_million_are_repaired_by_sending_under_a_hundredth_of_the_data() -> Result<()> {
    scenarios::repair_of_ten_keys(Dataset::new(1_000_000, 16), 0.01).await
}

#[tokio::test]
async fn a_million_false_conditions_on_absent_keys_store_nothing() -> Result<()> {
    scenarios::false_conditions::store_nothing(1_000_000).await
}

#[tokio::test]
async fn a_watcher_resumes_at_another_member_after_five_minutes_and_two_failovers() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).start().await?;
    let ([a, b, c], data) = (cluster.first(), Dataset::new(1000, 10));
    data.put(&a.at(Consistency::All)).await?;
    a.send("PUT", "/kv/lease?ttl=60", r#"{"value": 1}"#).await?.expect(200)?;
    let (before, left) = (Events::ready(&a, "").await?, Instant::now());
    a.at(Consistency::Quorum).delete(&data.key(7)).await?;
    for node in [&a, &b] {
        node.process.kill();
        cluster.layout_where("it is replaced", |it| it.is_settled() && it.role_of(&node.id) == Role::Standby).await?;
        node.start().await?;
        cluster.settled().await?;
    }
    tokio::time::sleep_until((left + Duration::from_secs(305)).into()).await;
    let mut expected = before.mirror.clone();
    expected.retain(|key, _| *key != data.key(7) && key != "lease");
    assert_eq!(expected.len(), 999);
    before.resume(&c, "").await?.comes_to(&expected).await
}

#[tokio::test]
async fn keys_written_at_all_to_seven_nodes_are_read_at_one_whichever_two_are_killed() -> Result<()> {
    let pairs: Vec<_> = (0..7).flat_map(|second| (0..second).map(move |first| (first, second))).collect();
    scenarios::seven_nodes_lose_two(Dataset::new(3000, 10), &pairs).await
}

#[tokio::test]
async fn seven_nodes_share_the_keys_evenly_and_an_eighth_takes_only_its_share() -> Result<()> {
    let mut cluster = Cluster::of(7).relayed().start().await?;
    let data = Dataset::new(100_000, 500);
    data.put(&cluster.nodes()[0].at(Consistency::All)).await?;
    each_holds_its_share(&cluster, data).await?;
    let held = try_join_all(cluster.nodes().iter().map(|node| node.metric("keys"))).await?;
    let mean = (data.keys * 3) as f64 / 7.0;
    let furthest = held.iter().map(|keys| (keys / mean - 1.0).abs()).fold(0.0, f64::max);
    report(format!("seven nodes hold {held:?} keys, at most {:.2}% from the mean", furthest * 100.0));
    assert!(furthest <= 0.03);

    // Probes flow whether or not anything moves, and would count for more the slower the machine is.
    cluster.settled().await?;
    let (before, began) = (cluster.peer_bytes(), Instant::now());
    tokio::time::sleep(Duration::from_secs(3)).await;
    let idle_bytes_per_second = (cluster.peer_bytes() - before) as f64 / began.elapsed().as_secs_f64();

    let (before, began) = (cluster.peer_bytes(), Instant::now());
    cluster.rescale(8).await?;
    each_holds_its_share(&cluster, data).await?;
    let added_bytes = (cluster.peer_bytes() - before) as f64 - idle_bytes_per_second * began.elapsed().as_secs_f64();
    let ratio = added_bytes / (data.bytes() * 3 / 8) as f64;
    report(format!("an eighth node added {ratio:.3} times its share of the data to the traffic between nodes"));
    assert!((1.0..=1.1).contains(&ratio));
    Ok(())
}

#[tokio::test]
async fn the_store_serves_through_minutes_without_zookeeper_and_fails_over_afterwards() -> Result<()> {
    let cluster = Cluster::of(3).standbys(1).private_zookeeper().start().await?;
    let ([first, victim, _, standby], before) = (cluster.first(), cluster.layout().await?);
    let workload = Workload { pause: Duration::from_millis(100), ..Workload::at(Consistency::Quorum) };
    let load = workload.start(cluster.endpoints());
    cluster.zookeeper.kill();
    throughout(Duration::from_secs(150), "the nodes stay ready", async || first.ready().await).await?;

    cluster.zookeeper.start().await?;
    throughout(HEARTBEAT_TIMEOUT * 3, "the roles are kept", async || {
        ensure!(cluster.layout().await? == before);
        Ok(())
    })
    .await?;
    victim.process.stop().await?;
    standby.becomes(Role::Active).await?;
    let recording = load.stop().await;
    recording.expect_no_failures()?;
    recording.verify(&cluster.active_endpoints().await?).await
}

/// Each fault meets each step of the series that moves data.
macro_rules! series_with {
    ($($name:ident: $fault:expr,)*) => {$(
        #[tokio::test]
        async fn $name() -> Result<()> {
            // Lowering the factor copies next to nothing, so it has no middle in which to strike.
            let steps = [0, 1, 2, 3, 4].map(|step| (Shape::SERIES[step], (step != 2).then_some($fault)));
            scenarios::rescale_series(Dataset::new(5000, 1000), &steps).await
        }
    )*};
}

series_with! {
    the_whole_series_survives_a_killed_giver_in_each_move: Fault::KillGiver,
    the_whole_series_survives_a_killed_receiver_in_each_move: Fault::KillReceiver,
    the_whole_series_survives_a_killed_controller_in_each_move: Fault::KillController,
    the_whole_series_survives_a_changed_target_in_each_move: Fault::FirstAimAt(Shape { replicas: 5, factor: 4 }),
}
