//! Faults that aim at one step of a protocol, where chance alone would seldom strike.

use std::{rc::Rc, time::Duration};

use tokio::time::{Instant, sleep};
use understudy_cluster::PartitionSet;

use crate::{
    disk::Contents,
    faults::{may_lose_a_volume, replace_volume},
    machine::Machine,
    network::{Filter, Treatment},
    trace,
    world::World,
};

/// `stale` hears of no write, and what it asks about a key takes seconds. A key can then be deleted and purged between
/// its own answer and a peer's.
pub fn slow_reads(world: &World, stale: &Machine, until: Instant) {
    let (id, network) = (Some(stale.id.clone()), &world.network);
    let from = |kinds, treatment| Filter { from: id.clone(), to: None, kinds, treatment, until };
    network.add_filter(from(&["read", "list", "prepare"], Treatment::Delay));
    network.add_filter(from(&["peek", "changes", "fetch", "scan"], Treatment::Refuse));
    network.add_filter(Filter { from: None, to: id.clone(), kinds: &["sync"], treatment: Treatment::Refuse, until });
}

/// One member promises a ballot of `proposer`, loses its volume, and is refilled by others that have not heard of the
/// ballot. Only then does one of those get the request to promise.
pub async fn wipe_after_promise(world: Rc<World>, proposer: Rc<Machine>, until: Instant) {
    let mut others = world.members();
    others.retain(|it| it.id != proposer.id && it.view().is_some_and(|view| !view.ring.own().is_empty()));
    fastrand::shuffle(&mut others);
    let [victim, late, rest @ ..] = &others[..] else { return };
    let filter = |from: &Machine, to: &Machine, kinds, treatment| {
        let (from, to) = (Some(from.id.clone()), Some(to.id.clone()));
        world.network.add_filter(Filter { from, to, kinds, treatment, until })
    };
    let gate = filter(&proposer, late, &["prepare"], Treatment::Hold);
    for other in rest {
        filter(&proposer, other, &["prepare"], Treatment::Refuse);
    }
    let has_promised = || {
        let Some(node) = victim.node() else { return false };
        node.replica().store.summary().ballots.promises().any(|(_, ballot)| ballot.node == proposer.id)
    };
    if comes_true(has_promised, until).await && may_lose_a_volume(&world) {
        // A failover would fence the round out.
        [&world.leader, &world.backup].into_iter().for_each(|controller| controller.freeze(until));
        filter(victim, &proposer, &["probe"], Treatment::Refuse);
        replace_volume(&world, victim, Contents::default(), Duration::ZERO);
        let is_refilled = || victim.view().is_some_and(|view| view.status.complete != PartitionSet::NONE);
        trace::count("refilled_during_a_round", comes_true(is_refilled, until).await.into());
    }
    world.network.end_filter(gate);
}

async fn comes_true(condition: impl Fn() -> bool, until: Instant) -> bool {
    while Instant::now() < until {
        if condition() {
            return true;
        }
        sleep(Duration::from_millis(20)).await;
    }
    false
}
