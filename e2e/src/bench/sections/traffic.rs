//! What nodes send for each write and while idle, and what that comes to in clusters too large to run here.

use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::Value;
use tokio::time::sleep;
use understudy_client::Consistency::Quorum;
use understudy_cluster::{partition::PARTITIONS, znode::path};
use understudy_e2e::Cluster;

use crate::{
    figures::{ERRORS, Figures, Metric},
    meter::{CONNECTIONS, Meter, writes},
    report::{Page, number},
    systems::{Traffic, Understudy},
};

const SIZES: [usize; 3] = [3, 7, 15];
const FACTOR: f64 = 3.0;

const SYNC_MESSAGES: Metric = Metric::new("`/sync` messages a write", 2);
const SYNC_BYTES: Metric = Metric::new("Their bytes", 0);
const OTHER_MESSAGES: Metric = Metric::new("Other messages a write", 3);
const OTHER_BYTES: Metric = Metric::new("Their bytes a write", 0);
const HEARTBEATS: Metric = Metric::new("Heartbeats/s a node", 1);
const HEARTBEAT_BYTES: Metric = Metric::new("Bytes a heartbeat", 0);
const PROBES: Metric = Metric::new("Probes/s a node", 1);
const PROBE_BYTES: Metric = Metric::new("Bytes a probe", 0);
const LAYOUT_KIB: Metric = Metric::new("Layout, KiB", 1);
const ALL_PROBES: Metric = Metric::new("Probes/s in all", 0);
const PROBE_KIB: Metric = Metric::new("Probes, KiB/s a node", 0);
const ALL_HEARTBEATS: Metric = Metric::new("ZooKeeper writes/s", 0);
const PARTITIONS_HELD: Metric = Metric::new("Partitions a node", 1);

pub async fn measure(meter: &mut Meter) -> Result<()> {
    meter.note("One run each.".into());
    for nodes in SIZES {
        let store = Understudy::start(&format!("traffic-{nodes}"), Cluster::of(nodes)).await?;
        while_idle(meter, &store, nodes).await?;
        while_writing(meter, &store, &format!("{nodes} nodes, 1 client"), 1).await?;
        while_writing(meter, &store, &format!("{nodes} nodes, {CONNECTIONS} clients"), CONNECTIONS).await?;
    }
    Ok(())
}

async fn while_idle(meter: &mut Meter, store: &Understudy, nodes: usize) -> Result<()> {
    let session = store.cluster.zookeeper.session(&path::standalone_root(&store.cluster.name)).await?;
    let stat = async |path: &str| anyhow::Ok(session.read::<Value>(path).await?.context("a znode is missing")?.1);
    // A znode's version counts the writes to it.
    let heartbeats = async || {
        let mut total = Traffic::default();
        for node in store.running() {
            let stat = stat(&path::member(&node.id)).await?;
            total.messages += f64::from(stat.version);
            total.bytes += f64::from(stat.data_length);
        }
        anyhow::Ok(total)
    };
    let probes = async || store.traffic(|kind| kind == "probe").await;

    // Nodes probe more often just after they start.
    sleep(meter.settings.duration / 2).await;
    let (began, beats_before, probes_before) = (Instant::now(), heartbeats().await?, probes().await?);
    sleep(meter.settings.duration).await;
    let (node_seconds, beats, probes) =
        (began.elapsed().as_secs_f64() * nodes as f64, heartbeats().await?, probes().await? - probes_before);
    for (metric, value) in [
        (HEARTBEATS, (beats - beats_before).messages / node_seconds),
        (HEARTBEAT_BYTES, beats.bytes / nodes as f64),
        (PROBES, probes.messages / node_seconds),
        (PROBE_BYTES, probes.bytes / probes.messages),
        (LAYOUT_KIB, f64::from(stat(path::LAYOUT).await?.data_length) / 1024.0),
    ] {
        meter.figures.add(&format!("{nodes} nodes"), metric, value);
    }
    Ok(())
}

async fn while_writing(meter: &mut Meter, store: &Understudy, row: &str, clients: usize) -> Result<()> {
    let syncs = async || store.traffic(|kind| kind == "sync").await;
    // The benchmark itself asks for `status`.
    let others = async || store.traffic(|kind| !["sync", "probe", "status"].contains(&kind)).await;
    let (syncs_before, others_before) = (syncs().await?, others().await?);
    let (sessions, work) = (store.routed_sessions(Quorum, clients).await?, writes(&meter.data()));
    let writes = meter.run_once(row, store, sessions, &work).await?.writes as f64;
    let (syncs, others) = (syncs().await? - syncs_before, others().await? - others_before);
    for (metric, total) in [
        (SYNC_MESSAGES, syncs.messages),
        (SYNC_BYTES, syncs.bytes),
        (OTHER_MESSAGES, others.messages),
        (OTHER_BYTES, others.bytes),
    ] {
        meter.figures.add(row, metric, total / writes);
    }
    Ok(())
}

pub fn present(page: &mut Page, figures: &Figures) {
    page.table("Writes at `quorum`", &[SYNC_MESSAGES, SYNC_BYTES, OTHER_MESSAGES, OTHER_BYTES, ERRORS]);
    page.table("Idle", &[HEARTBEATS, HEARTBEAT_BYTES, PROBES, PROBE_BYTES, LAYOUT_KIB]);
    page.table_of(
        &on_paper(figures),
        "On paper",
        &[ALL_PROBES, PROBE_KIB, ALL_HEARTBEATS, LAYOUT_KIB, PARTITIONS_HELD],
    );
}

/// Scales up the largest cluster that was measured: every node probes every other, and the layout lists them all.
fn on_paper(figures: &Figures) -> Figures {
    let largest = SIZES[SIZES.len() - 1] as f64;
    let measured = |metric| figures.get(&format!("{largest} nodes"), metric);
    let mut paper = Figures::default();
    for nodes in [100.0, 1000.0] {
        let probes = measured(PROBES) / (largest - 1.0) * (nodes - 1.0);
        for (metric, value) in [
            (ALL_PROBES, probes * nodes),
            (PROBE_KIB, probes * measured(PROBE_BYTES) / 1024.0),
            (ALL_HEARTBEATS, measured(HEARTBEATS) * nodes),
            (LAYOUT_KIB, measured(LAYOUT_KIB) / largest * nodes),
            (PARTITIONS_HELD, PARTITIONS as f64 * FACTOR / nodes),
        ] {
            paper.add(&format!("{} nodes", number(nodes, 0)), metric, value);
        }
    }
    paper
}
