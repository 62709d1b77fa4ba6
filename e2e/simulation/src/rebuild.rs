//! Cuts a snapshot short, and checks that its parts and the log could still take the table's place.

use std::{rc::Rc, sync::Arc};

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep};
use understudy_cluster::{Entry, Incarnation};
use understudy_node::executor::Executor;
use understudy_node::storage::{Host, Store, disk::Disk};

use crate::{disk::Volume, machine::Machine, scheduler, workload::on, world::World};

/// The disk fails within the second of two snapshots, which leaves parts of different times.
pub async fn cut_a_snapshot_short(world: Rc<World>, machine: Rc<Machine>, until: Instant) {
    let Some(node) = machine.node() else { return };
    let pause = (until - Instant::now()) / 2;
    let snapshot = || on(node.clone(), async |node| node.replica().store.snapshot().await);
    snapshot().await;
    sleep(pause).await;
    if Instant::now() < until {
        machine.volume.fail_after(Some(fastrand::u32(10..35)));
        snapshot().await;
        world.require(check(&world, &machine).with_context(|| format!("WrongRebuild: at {}", machine.id)));
    }
}

/// Repair would soon hide a key that a rebuild has lost, so copies of the volume are opened with no peers.
fn check(world: &World, machine: &Machine) -> Result<()> {
    let [kept, rebuilt] = [(); 2].map(|()| Volume::default());
    [&kept, &rebuilt].into_iter().for_each(|copy| copy.restore(machine.volume.copy()));
    if !rebuilt.can_rebuild_the_table() {
        return Ok(());
    }
    rebuilt.destroy_table()?;
    let entries = |copy: Volume| -> Result<Vec<Entry>> {
        let ready = scheduler::disk_ready;
        let executor = Executor::Scheduled { spawn: drop, disk_ready: ready, sync_ready: ready };
        let host = Host { disk: Arc::new(copy), clock: machine.clock.clone(), executor };
        let settings = world.shape.storage.clone();
        let store = Store::open(host, settings, machine.id.clone(), Incarnation::random(), Arc::default())?;
        Ok(store.view().entries("", None).collect::<Result<_, _>>()?)
    };
    let (kept, rebuilt) = (entries(kept)?, entries(rebuilt)?);
    ensure!(kept == rebuilt, "the table and the log give {kept:?}, but the snapshot and the log give {rebuilt:?}");
    Ok(())
}
