//! A ring that grows and shrinks under load, with or without faults.

use std::sync::Arc;

use anyhow::{Context, Result};
use understudy_cluster::{Layout, PartitionSet, api::Consistency, layout::Placement};
use understudy_e2e::{Cluster, Dataset, Load, Node, Workload, eventually};

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub replicas: usize,
    pub factor: usize,
}

impl Shape {
    /// From three nodes at factor 3.
    pub const SERIES: [Shape; 5] = [
        Shape { replicas: 7, factor: 3 },
        Shape { replicas: 7, factor: 5 },
        Shape { replicas: 7, factor: 3 },
        Shape { replicas: 4, factor: 3 },
        Shape { replicas: 3, factor: 3 },
    ];

    fn is(self, placement: &Placement) -> bool {
        (placement.slots.len(), placement.replication_factor) == (self.replicas, self.factor)
    }
}

/// What happens once a move is under way. Whatever is killed is started again.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillGiver,
    KillReceiver,
    KillController,
    /// The move under way is to this shape, and the target then changes.
    FirstAimAt(Shape),
}

/// Takes three nodes through `steps` under a quorum load. Without faults, no request may fail.
pub async fn rescale_series(data: Dataset, steps: &[(Shape, Option<Fault>)]) -> Result<()> {
    let has_faults = steps.iter().any(|(_, fault)| fault.is_some());
    // Slow enough that a move is still under way when the fault comes.
    let rate = if has_faults { data.bytes() / 6 } else { 64 << 20 };
    let mut cluster =
        Cluster::of(3).nodes_with("--transfer-rate", rate).nodes_with("--tombstone-grace", "1s").start().await?;
    data.put(&cluster.nodes()[0].at(Consistency::Quorum)).await?;
    let load = Workload::at(Consistency::Quorum).start(cluster.endpoints());

    for (shape, fault) in steps {
        load.advance(30).await?;
        let step = take_step(&mut cluster, &load, *shape, *fault).await;
        step.with_context(|| format!("on the way to {shape:?} with {fault:?}"))?;
        data.verify(&cluster.nodes()[0].at(Consistency::Quorum)).await?;
    }

    let (recording, active) = (load.stop().await, cluster.active_endpoints().await?);
    recording.verify(&active).await?;
    for endpoint in &active {
        data.verify(&endpoint.at(Consistency::One)).await?;
    }
    if has_faults { Ok(()) } else { recording.expect_no_failures() }
}

async fn take_step(cluster: &mut Cluster, load: &Load, shape: Shape, fault: Option<Fault>) -> Result<()> {
    let first_aim = if let Some(Fault::FirstAimAt(first)) = fault { first } else { shape };
    aim_at(cluster, load, first_aim).await?;
    if let Some(fault) = fault {
        let is_moving = |layout: &Layout| layout.next.as_ref().is_some_and(|next| first_aim.is(next));
        let layout = cluster.layout_where("the move is under way", is_moving).await?;
        match fault {
            Fault::KillGiver => restart(load, &*most_changed(cluster, &layout.current, layout.target())?).await?,
            Fault::KillReceiver => restart(load, &*most_changed(cluster, layout.target(), &layout.current)?).await?,
            Fault::KillController => {
                cluster.controller.kill();
                load.advance(30).await?;
                cluster.controller.spawn()?;
            }
            Fault::FirstAimAt(_) => aim_at(cluster, load, shape).await?,
        }
    }
    let has_ended = |it: &Layout| it.is_settled() && shape.is(&it.current) && it.members.len() == shape.replicas;
    cluster.layout_where("the move has ended, and the members that were to leave have left", has_ended).await?;
    cluster.settled().await.map(drop)
}

async fn aim_at(cluster: &mut Cluster, load: &Load, shape: Shape) -> Result<()> {
    cluster.controller.set("--replication-factor", shape.factor);
    cluster.rescale(shape.replicas).await?;
    // Clients are not sent to a node that has yet to hear of its cluster.
    for node in cluster.nodes() {
        eventually("a new node has a layout", async || node.cluster().await).await?;
    }
    load.set_endpoints(cluster.endpoints());
    Ok(())
}

/// The node with the most partitions that it has in `with` and not in `without`.
fn most_changed(cluster: &Cluster, with: &Placement, without: &Placement) -> Result<Arc<Node>> {
    let only_with = |member| -> PartitionSet { with.owned_by(member) - without.owned_by(member) };
    cluster.node(with.members().max_by_key(|member| only_with(member).len()).context("no members")?)
}

async fn restart(load: &Load, node: &Node) -> Result<()> {
    node.process.kill();
    load.advance(30).await?;
    node.start().await
}
