//! A client that waits for each answer, and reaches another member with each request.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::Value;
use understudy_e2e::{Cluster, Endpoint, Sequences};

const ROUNDS: usize = 15;

#[tokio::test]
async fn with_no_setting_changed_every_answer_is_the_right_one() -> Result<()> {
    let cluster = Cluster::of(3).start().await?;
    let sequences = Sequences { members: &cluster.endpoints(), rounds: ROUNDS };
    sequences.read_their_own_writes().await?;
    sequences.lose_no_write().await?;
    sequences.run_a_batch_in_order().await
}

/// The batch window keeps each write in its outbox while the client goes on, and no two clocks agree.
#[tokio::test]
async fn where_one_is_the_default_no_write_is_lost_while_all_members_are_up() -> Result<()> {
    let cluster =
        Cluster::of(5).nodes_with("--consistency", "one").nodes_with("--batch-window", "20ms").prepare().await?;
    for (node, place) in cluster.nodes().iter().zip(0..) {
        node.process.set("SIMULATE_SKEW_MS", place * -5_000);
    }
    cluster.start_all().await?;
    let sequences = Sequences { members: &cluster.endpoints(), rounds: ROUNDS };
    sequences.lose_no_write().await?;
    sequences.run_a_batch_in_order().await
}

#[tokio::test]
async fn a_batch_at_one_runs_in_order_whatever_the_clocks_say() -> Result<()> {
    let cluster = Cluster::of(5).nodes_with("--batch-window", "20ms").prepare().await?;
    for (node, hours) in cluster.nodes().iter().zip(0..) {
        node.process.set("SIMULATE_SKEW_MS", hours * -3_600_000);
    }
    cluster.start_all().await?;
    let members: Vec<_> = cluster.endpoints().iter().map(Endpoint::own_copy).collect();
    Sequences { members: &members, rounds: 5 }.run_a_batch_in_order().await
}

/// The writes are at `one` and wait in an outbox, so nearly every read finds a value that no majority has yet.
#[tokio::test]
async fn no_read_and_no_listing_goes_back_on_an_earlier_one() -> Result<()> {
    let cluster = Cluster::of(3).nodes_with("--batch-window", "500ms").start().await?;
    let (members, highest_read, is_over) = (cluster.endpoints(), AtomicU64::new(0), AtomicBool::new(false));
    let writer = members[0].own_copy();
    writer.put("k", 0).await?;
    let write = async {
        for value in 1..=100 {
            writer.put("k", value).await?;
        }
        is_over.store(true, SeqCst);
        anyhow::Ok(())
    };
    let read = async |member: &Endpoint| {
        for (path, pointer) in [("/kv/k", "/value"), ("/admin/entries", "/entries/0/value")].into_iter().cycle() {
            let (before, is_last) = (highest_read.load(SeqCst), is_over.load(SeqCst));
            let reply = member.send("GET", path, "").await?;
            let found = reply.json::<Value>()?.pointer(pointer).map_or(Some(0), Value::as_u64).context("no number")?;
            ensure!(found >= before, "after a read of {before}, {reply}");
            highest_read.fetch_max(found, SeqCst);
            if is_last {
                break;
            }
        }
        Ok(())
    };
    tokio::try_join!(write, try_join_all(members.iter().map(read)))?;
    assert_eq!(highest_read.into_inner(), 100);
    Ok(())
}
