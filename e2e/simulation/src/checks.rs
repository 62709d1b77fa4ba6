//! What must hold in every run.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{Instant, sleep};
use understudy_cluster::{
    Entry, Layout, MemberId, Partition, PartitionSet, Role, Stamp,
    api::Consistency,
    layout::Placement,
    planner::HoldKind,
    znode::{Action, Heartbeat},
};
use understudy_e2e::history::{ReadLevel, register};
use understudy_node::storage::state::ballots::Ballots;
use understudy_node::{clock::Clock, replication::Phase, storage::Store};

use crate::{
    faults::{self, Fault},
    linearizable,
    machine::{Machine, Node},
    one_of,
    shape::Size,
    trace, workload,
    world::World,
};

/// For each of the waits after the faults: twice the longest time limit in the node.
const PATIENCE: Duration = Duration::from_secs(60);
/// Two failed probes, the longest heartbeat timeout, and time to spare.
const LAST_FAULT_TIME: Duration = Duration::from_secs(9);
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A stamp further ahead than this is from a wild clock, and its tombstone rightly stays.
const NEAR_FUTURE_MS: u64 = 10_000;

/// A slot has one member, a member one slot, and each partition as many owners as the factor says.
pub fn check_layout(layout: &Layout) -> Result<()> {
    for placement in layout.placements() {
        let members: BTreeSet<_> = placement.members().collect();
        ensure!(members.len() == placement.slots.len(), "a member has two slots in {layout:?}");
        ensure!(members.iter().all(|id| layout.members.contains_key(id)), "a slot has no member in {layout:?}");
        let owned_by = |count| placement.vouched_for(count, |_| PartitionSet::ALL);
        let factor = placement.replication_factor;
        ensure!(owned_by(factor) - owned_by(factor + 1) == PartitionSet::ALL, "owners are miscounted in {layout:?}");
    }
    Ok(())
}

/// The planner lets old owners go on this word, and a crash just afterwards is too rare to wait for.
pub fn check_heartbeat(heartbeat: &Heartbeat) -> Result<()> {
    let unsaved = heartbeat.progress.synced - heartbeat.progress.complete;
    ensure!(unsaved.is_empty(), "VouchedBeforeSaving: {} for {unsaved:?}", heartbeat.node_id);
    Ok(())
}

/// No quorum read could miss this acknowledged write now. A client's read would rarely come at just the right moment.
pub fn check_no_quorum_lacks(world: &World, key: &str, stamp: &Stamp) -> Result<()> {
    let is_missed = a_quorum_lacks(world, key, |store| is_older(store, key, stamp));
    ensure!(!is_missed, "MissingFromQuorum: {key} at {stamp}; {}", holdings(world, key));
    Ok(())
}

/// Once a quorum has promised a ballot, no quorum could accept a lower one, whatever has moved or been refilled since.
pub fn check_promises_are_kept(world: &World) -> Result<()> {
    for (key, ballot) in world.prepared.borrow().iter() {
        let has_promised = |it: &Ballots| it.promise(key) >= Some(ballot) || it.ceilings.inherited > ballot.millis;
        let lacks = |store: &Store| is_older(store, key, ballot) && !has_promised(&store.summary().ballots);
        ensure!(!a_quorum_lacks(world, key, lacks), "PromiseForgotten: {key} at {ballot}; {}", holdings(world, key));
    }
    Ok(())
}

fn holdings(world: &World, key: &str) -> String {
    let describe = |node: Rc<Node>| {
        let (id, store) = (node.replica().id(), &node.replica().store);
        format!("{id} has {:?} and the horizon {}", store.get(key), store.summary().horizon)
    };
    world.machines.iter().flat_map(|machine| machine.node()).map(describe).collect::<Vec<_>>().join("; ")
}

fn is_older(store: &Store, key: &str, stamp: &Stamp) -> bool {
    store.get(key).is_ok_and(|held| match held {
        Some(held) if held.value.is_some() || held.stamp >= *stamp => held.stamp < *stamp,
        // A late message of an earlier purge can bring back an older tombstone, which says no more than no entry does.
        _ => store.summary().horizon < stamp.millis,
    })
}

fn a_quorum_lacks(world: &World, key: &str, lacks: impl Fn(&Store) -> bool) -> bool {
    let (partition, layout) = (Partition::of(key), world.layout.borrow());
    let Some(layout) = layout.as_ref() else { return false };
    let votes_without_it = |id: &MemberId, must_be_complete: bool| {
        let node = world.node(id)?;
        let view = node.replica().view()?;
        let counts = view.status.phase.is_verified() && view.version() <= layout.version;
        Some(counts && (!must_be_complete || view.status.complete.contains(partition)) && lacks(&node.replica().store))
    };
    let majority_lacks = |placement: &Placement, must_be_complete| {
        let voters = placement.owners(partition).filter(|id| votes_without_it(id, must_be_complete) == Some(true));
        voters.count() >= placement.majority()
    };
    majority_lacks(&layout.current, true) && majority_lacks(layout.target(), false)
}

/// What keeps the cluster from being as its spec asks, with every member whole.
pub fn unsettled(world: &World) -> Option<String> {
    let (spec, layout, report) = (world.spec(), world.zookeeper.layout(), world.leader.reports.borrow());
    let Some(layout) = &*layout else { return Some(format!("no layout: {:?}", report.hold)) };
    let is_idle = report.connected
        && report.idle
        && report.spec.as_ref() == Some(&spec)
        && report.layout.as_ref() == Some(layout);
    let size = (layout.current.slots.len(), layout.current.replication_factor);
    let is_as_asked = size == (spec.replicas, spec.replication_factor.min(spec.replicas));
    if !is_idle || !layout.is_settled() || !is_as_asked || world.zookeeper.has_open_requests() {
        return Some(format!("the planner is at {:?} with {layout:?}", report.hold));
    }
    layout.members.keys().find_map(|id| {
        let Some(node) = world.node(id) else { return Some(format!("{id} is down")) };
        let Some(view) = node.replica().view() else { return Some(format!("{id} has no layout")) };
        let is_whole = *view.layout == *layout
            && view.status.phase == Phase::Serving
            && view.all_peers().all(|peer| peer.is_reachable())
            && world.leader_finds_up(id)
            && !node.replica().state.is_stopping()
            && !node.replica().has_leftovers(&view);
        (!is_whole).then(|| format!("{id} has layout {} and {:?}", view.version(), view.status))
    })
}

/// Every layout change ends, and needs an administrator only if a volume was lost.
pub async fn wait_until_settled(world: &World) -> Result<()> {
    let mut stuck_since = Instant::now();
    let settled = wait_for(|| {
        let is_stuck =
            world.leader.reports.borrow().hold.as_ref().is_some_and(|hold| hold.kind == HoldKind::TooFewOwners);
        if !is_stuck {
            stuck_since = Instant::now();
        } else if stuck_since.elapsed() > PATIENCE / 4 && world.ledger.borrow().has_lost_data() {
            trace::count("needed_an_administrator", 1);
            world.zookeeper.ask(&world.machines[0].id, Action::AcceptLoss { members: BTreeSet::new() });
            stuck_since = Instant::now();
        }
        unsettled(world)
    });
    settled.await.context("NeverSettled")
}

/// Whatever the cluster has been through, one more fault of an active member must still make a standby take over.
pub async fn fail_over_once_more(world: &Rc<World>) -> Result<()> {
    world.size.update(|size| Size { standbys: size.standbys.max(1), ..size });
    wait_until_settled(world).await?;
    // A cluster that has just come back from an outage rightly holds failovers for two timeouts.
    sleep(world.shape.heartbeat_timeout * 2).await;
    wait_until_settled(world).await?;
    let layout = world.layout.borrow().clone().context("no layout")?;
    let id = fastrand::choice(layout.current.members().collect::<Vec<_>>()).context("no member is active")?;
    let victim = world.machine(id.as_str()).context("the member has no machine")?;
    // One active member and its standby are an even split, in which neither is replaced.
    let can_be_outvoted = layout.current.slots.len() > 1;
    let fault = one_of([
        Fault::Stop,
        Fault::Freeze,
        Fault::HungDisk,
        if can_be_outvoted { Fault::CutOff } else { Fault::Freeze },
    ]);
    trace::note(format_args!("the last fault: {fault:?} at {id}"));
    let healed = Instant::now() + LAST_FAULT_TIME;
    faults::strike(world, fault, victim, LAST_FAULT_TIME);
    // A disk is found to hang only when something is written to it.
    victim.node().into_iter().for_each(workload::touch_disk);
    let was_standby = |machine: &&&Rc<Machine>| layout.role_of(&machine.id) == Role::Standby;
    let is_active = |machine: &&Rc<Machine>| machine.view().is_some_and(|it| it.status.role == Role::Active);
    while !world.members().iter().filter(was_standby).any(is_active) {
        ensure!(
            Instant::now() < healed,
            "NoFailover: after {fault:?} at {id}, with {:?}",
            world.leader.reports.borrow().hold
        );
        sleep(LOOK_EVERY).await;
    }
    wait_until_settled(world).await
}

pub async fn wait_until_replicas_agree(world: &World) -> Result<()> {
    wait_for(|| unsettled(world).or_else(|| disagreement(world))).await.context("NeverConverged")
}

/// Each member must hold exactly the entries of its partitions, nothing that is due to be purged, and no promise.
fn disagreement(world: &World) -> Option<String> {
    let members = world.members();
    let has_promises = |node: &Rc<Node>| node.replica().store.summary().ballots.promises().len() > 0;
    if let Some(node) = members.iter().flat_map(|machine| machine.node()).find(has_promises) {
        return Some(format!("{} still has promises", node.replica().id()));
    }
    let held: Vec<_> = members.iter().map(|machine| entries(machine)).collect();
    let layout = world.layout.borrow().clone()?;
    for (key, entry) in held.iter().flatten() {
        for (machine, own) in members.iter().zip(&held) {
            let expected = layout.held_by(&machine.id).contains(entry.partition()).then_some(entry);
            if own.get(key) != expected {
                return Some(format!("{} has {:?} and not {expected:?}", machine.id, own.get(key)));
            }
            if entry.dead_since().is_some_and(|since| since < machine.clock.now_ms() + NEAR_FUTURE_MS) {
                return Some(format!("{entry:?} is not purged"));
            }
        }
    }
    None
}

pub fn entries(machine: &Machine) -> BTreeMap<String, Entry> {
    let Some(view) = machine.node().map(|node| node.replica().store.view()) else { return BTreeMap::new() };
    view.entries("", None).map(|entry| entry.map(|it| (it.key.clone(), it)).expect("the node wrote this row")).collect()
}

/// Reads every key through every active member, and then judges all that clients were told.
pub async fn hold_to_promises(world: &World) -> Result<()> {
    let layout = world.layout.borrow().clone().context("no layout")?;
    for id in layout.current.members() {
        let node = world.node(id).with_context(|| format!("{id} is down"))?;
        for level in [Consistency::One, Consistency::Quorum] {
            let keys = workload::keys(world).chain(linearizable::mixed_keys()).collect();
            let is_answered = workload::read(world, node.clone(), keys, level, ReadLevel::Converged).await;
            ensure!(is_answered, "Unavailable: {id} fails reads at {level} in a healthy cluster");
        }
        for (key, action) in
            linearizable::registers().zip([register::Action::Get, register::Action::Increment].into_iter().cycle())
        {
            let is_answered = world.linearizable.record(world, node.clone(), key, None, action).await;
            ensure!(is_answered, "Unavailable: {id} fails linearizable requests in a healthy cluster");
        }
    }
    world.machines.iter().flat_map(|machine| machine.node()).for_each(|node| node.count_paths());
    world.linearizable.check()?;
    world.ledger.borrow().check()
}

pub async fn wait_for(mut obstacle: impl FnMut() -> Option<String>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while let Some(obstacle) = obstacle() {
        if Instant::now() >= deadline {
            bail!("{obstacle}");
        }
        sleep(LOOK_EVERY).await;
    }
    Ok(())
}
