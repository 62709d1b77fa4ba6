//! Runs Understudy's own node and controller, without HTTP, on a simulated clock, network, disk and ZooKeeper.
//!
//! One seed decides the cluster's [`shape`], the [`workload`], the [`faults`] and the order in which tasks run. Once
//! the faults stop, [`checks`] waits for the cluster to settle, makes it fail over once more, and holds it to its promises.

mod ambush;
mod checks;
mod controller;
pub mod disk;
mod faults;
mod ledger;
mod linearizable;
mod machine;
mod network;
mod rebuild;
mod scheduler;
mod shape;
pub mod trace;
mod watchers;
mod workload;
mod world;
mod zookeeper;

use std::time::Duration;

use anyhow::Result;

use self::{shape::Shape, world::World};

/// The node goes on to draw from the same generator, which belongs to the thread.
fn draw_shape(seed: u64) -> Shape {
    fastrand::seed(seed);
    Shape::draw()
}

/// As the first line of the seed's trace gives it.
pub fn describe_shape(seed: u64) -> String {
    format!("{:?}", draw_shape(seed))
}

/// Needs a current-thread runtime of its own, with the clock paused.
pub async fn simulate(seed: u64) -> Result<()> {
    let shape = draw_shape(seed);
    trace::note(format_args!("{shape:?}"));
    scheduler::run(shape.stalls_per_thousand, async move {
        let world = World::start(shape);
        checks::wait_until_settled(&world).await?;
        let (clients, watchers) = (workload::start(&world), watchers::start(&world));
        faults::inject(&world).await;
        clients.finish().await?;
        world.network.wait_for_late_writes().await;
        checks::wait_until_settled(&world).await?;
        checks::fail_over_once_more(&world).await?;
        checks::wait_until_replicas_agree(&world).await?;
        watchers::check(&world, &watchers).await?;
        checks::hold_to_promises(&world).await
    })
    .await
}

/// Mutates some of the requests and replies between nodes. Nothing is promised then, except that no node panics.
pub async fn garble(seed: u64) -> Result<()> {
    use faults::Fault::{Crash, Rescale, Wipe};
    fastrand::seed(seed);
    scheduler::run(0, async {
        let world = World::start(Shape { faults: vec![Crash, Rescale, Wipe], ..Shape::draw() });
        checks::wait_until_settled(&world).await?;
        world.network.garbles.set(true);
        workload::start(&world);
        watchers::start(&world);
        faults::inject(&world).await;
        Ok(())
    })
    .await
}

fn chance(percent: u32) -> bool {
    fastrand::u32(..100) < percent
}

fn millis(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

fn one_of<T: Copy, const N: usize>(options: [T; N]) -> T {
    options[fastrand::usize(..N)]
}
