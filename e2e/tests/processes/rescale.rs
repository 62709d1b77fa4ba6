//! The ring grows and shrinks under quorum reads, writes and deletes.

use anyhow::{Result, ensure};
use understudy_cluster::api::{Consistency, LayoutInfo};
use understudy_e2e::{Cluster, Dataset, eventually};

use crate::scenarios::{self, Fault, Shape, each_holds_its_share};

#[tokio::test]
async fn scaling_3_7_4_3_and_the_factor_3_5_3_fails_no_request_and_breaks_no_promise() -> Result<()> {
    scenarios::rescale_series(Dataset::new(500, 100), &Shape::SERIES.map(|shape| (shape, None))).await
}

#[tokio::test]
async fn a_move_ends_and_breaks_no_promise_whoever_is_killed_in_the_middle_of_it() -> Result<()> {
    let steps = [
        (Shape { replicas: 5, factor: 3 }, Some(Fault::KillReceiver)),
        (Shape { replicas: 4, factor: 3 }, Some(Fault::KillGiver)),
        (Shape { replicas: 4, factor: 4 }, Some(Fault::KillController)),
        (Shape { replicas: 3, factor: 3 }, Some(Fault::FirstAimAt(Shape { replicas: 5, factor: 3 }))),
    ];
    scenarios::rescale_series(Dataset::new(500, 1000), &steps).await
}

#[tokio::test]
async fn a_throttled_move_shows_its_progress_and_resumes_without_copying_again() -> Result<()> {
    let mut cluster = Cluster::of(1).nodes_with("--transfer-rate", "100KiB").start().await?;
    let data = Dataset::new(400, 10_000);
    data.put(&cluster.nodes()[0]).await?;
    cluster.rescale(2).await?;
    let [giver, receiver] = cluster.first();
    eventually("some of the data has arrived and some remains", async || {
        let status = receiver.status().await?;
        ensure!(status.keys > 0 && status.incoming_bytes > 0, "{status:?}");
        Ok(())
    })
    .await?;
    assert!(receiver.metric("transfer_remaining_bytes").await? > 0.0 && !giver.cluster().await?.settled);
    assert!(giver.fetch::<LayoutInfo>("/cluster/layout").await?.layout.next.is_some());
    data.verify(&receiver.at(Consistency::One)).await?;

    let arrived = receiver.status().await?.keys;
    receiver.process.unset("--transfer-rate");
    receiver.start().await?;
    each_holds_its_share(&cluster, data).await?;
    let copied_after = receiver.metric("repaired_entries_total").await?;
    assert!(copied_after <= (400 - arrived) as f64, "{arrived} keys had arrived, and {copied_after} were copied after");
    Ok(())
}
