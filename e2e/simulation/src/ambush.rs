//! Faults that aim at one step of a protocol, where chance alone would seldom strike.

use std::{rc::Rc, time::Duration};

use anyhow::anyhow;
use tokio::time::{Instant, sleep};
use understudy_cluster::{Partition, PartitionSet, Value, api::PlainLevel};
use understudy_e2e::history::register::Action;
use understudy_node::coordinator::Write;

use crate::{
    chance, checks,
    disk::Contents,
    faults::{may_lose_a_volume, replace_volume},
    linearizable,
    machine::{Machine, Node},
    network::{Filter, Treatment},
    scheduler, trace,
    workload::{self, on},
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
    let has_promised = |victim: &Node| {
        victim.replica().store.summary().ballots.promises().any(|(_, ballot)| ballot.node == proposer.id)
    };
    let is_refilled = wipe_after_vote(&world, &proposer, &["prepare"], has_promised, until).await;
    trace::count("refilled_during_a_round", is_refilled.into());
}

/// The same, with a member that has stored a quorum write of `origin`.
pub async fn wipe_after_ack(world: Rc<World>, origin: Rc<Machine>, until: Instant) {
    let (Some(node), key) = (origin.node(), format!("acked{}", trace::elapsed_ms())) else { return };
    // Otherwise the others would soon have the write from a log.
    let no_pulls = Filter { from: None, to: None, kinds: &["changes"], treatment: Treatment::Refuse, until };
    let no_pulls = world.network.add_filter(no_pulls);
    let has_stored = |victim: &Node| matches!(victim.replica().store.get(&key), Ok(Some(_)));
    let (is_refilled, ()) = futures::join!(wipe_after_vote(&world, &origin, &["sync"], has_stored, until), async {
        let write = Write::new(key.clone(), Some(Value::Raw("v".into())), None);
        let written = on(node, async move |node| node.coordinator.write(write, PlainLevel::Quorum).await.ok());
        if let Some(Some(written)) = written.await {
            world.require(checks::check_no_quorum_lacks(&world, &key, &written.stamp));
        }
    });
    world.network.end_filter(no_pulls);
    trace::count("refilled_during_a_write", is_refilled.into());
}

/// Lets the requests of these `kinds` from `asker` reach one member, and a second only once the first has voted, lost
/// its volume and been refilled. Returns whether it came to that.
async fn wipe_after_vote(
    world: &World,
    asker: &Machine,
    kinds: &'static [&'static str],
    has_voted: impl Fn(&Node) -> bool,
    until: Instant,
) -> bool {
    let mut others = world.members();
    others.retain(|it| it.id != asker.id && it.view().is_some_and(|view| !view.ring.own().is_empty()));
    fastrand::shuffle(&mut others);
    let [victim, late, rest @ ..] = &others[..] else { return false };
    let filter = |from: &Machine, to: &Machine, kinds, treatment| {
        let (from, to) = (Some(from.id.clone()), Some(to.id.clone()));
        world.network.add_filter(Filter { from, to, kinds, treatment, until })
    };
    let gate = filter(asker, late, kinds, Treatment::Hold);
    for other in rest {
        filter(asker, other, kinds, Treatment::Refuse);
    }
    let mut is_refilled = false;
    if comes_true(|| victim.node().is_some_and(|node| has_voted(&node)), until).await && may_lose_a_volume(world) {
        // A failover would fence the round out.
        [&world.leader, &world.backup].into_iter().for_each(|controller| controller.freeze(until));
        filter(victim, asker, &["probe"], Treatment::Refuse);
        replace_volume(world, victim, Contents::default(), Duration::ZERO);
        let has_a_copy = || victim.view().is_some_and(|view| view.status.complete != PartitionSet::NONE);
        is_refilled = comes_true(has_a_copy, until).await;
    }
    world.network.end_filter(gate);
    is_refilled
}

/// `origin` pushes what it has logged, and loses power before its own sync has ended.
pub async fn lose_a_pushed_write(world: Rc<World>, origin: Rc<Machine>, until: Instant) {
    let Some(node) = origin.node() else { return };
    scheduler::hang_disk(node.process, until);
    sleep((until - Instant::now()).mul_f64(fastrand::f64() / 2.0)).await;
    let is_ahead_at_a_peer = |key: String| {
        let stamp_at = |it: &Node| Some(it.replica().store.get(&key).ok()??.stamp);
        let is_ahead =
            |peer: Rc<Node>| stamp_at(&peer).is_some_and(|it| it.node == origin.id && Some(it) > stamp_at(&node));
        world.machines.iter().flat_map(|it| it.node()).any(is_ahead)
    };
    if !node.has_ended.get() {
        let is_lost = workload::keys(&world).chain(linearizable::registers()).any(is_ahead_at_a_peer);
        trace::count("pushed_before_a_power_cut", is_lost.into());
        world.crash(&origin, true);
    }
}

const PULLS: &[&str] = &["changes", "fetch", "scan"];

/// `stale` misses a delete, and the tombstone is purged between its own answer to a quorum read and its peers'.
pub async fn read_across_a_purge(world: &World, stale: &Machine) -> Option<()> {
    let (key, until) = (format!("doomed{}", trace::elapsed_ms()), Instant::now() + 2 * world.shape.request_timeout);
    let (reader, writer) = (stale.node()?, world.members().into_iter().find(|it| it.id != stale.id)?.node()?);
    let write = |value, level| {
        let write = Write::new(key.clone(), value, None);
        on(writer.clone(), async move |node| node.coordinator.write(write, level).await.ok())
    };
    write(Some(Value::Raw("v".into())), PlainLevel::All).await??;
    let hold =
        |from, to, kinds| world.network.add_filter(Filter { from, to, kinds, treatment: Treatment::Hold, until });
    let id = || Some(stale.id.clone());
    let gates = [hold(None, id(), &["sync"]), hold(id(), None, PULLS), hold(id(), None, &["read"])];
    write(None, PlainLevel::Quorum).await??;
    let asked = key.clone();
    let read = on(reader.clone(), async move |node| node.coordinator.read_key(&asked, PlainLevel::Quorum).await);
    let (found, ()) = futures::join!(read, async {
        let is_purged = || {
            world.members().iter().flat_map(|it| it.node()).all(|it| matches!(it.replica().store.get(&key), Ok(None)))
        };
        trace::count("purged_during_a_read", comes_true(is_purged, until).await.into());
        gates.into_iter().for_each(|gate| world.network.end_filter(gate));
    });
    world.require(found?.ok()?.map_or(Ok(()), |entry| Err(anyhow!("DeletedKeyReturned: {entry:?}"))));
    Some(())
}

/// One proposer's entry is ruled out by another's promises, and only then reaches a quorum, by a pull. A read follows.
/// In half of the cases, the member that has promised crashes before the pull.
pub async fn read_under_a_promise(world: &World) -> Option<()> {
    let (key, until) = (fastrand::choice(linearizable::registers())?, Instant::now() + world.shape.request_timeout);
    let layout = world.layout.borrow().clone()?;
    let owners: Vec<_> =
        layout.proposers(Partition::of(&key)).into_iter().map(|id| world.node(id)).collect::<Option<_>>()?;
    let [first, second, third] = &owners[..] else { return None };
    let [a, b] = [first, second].map(|node| Some(node.replica().id().clone()));
    let filter = |from: &Option<_>, to: &Option<_>, kinds, treatment| {
        world.network.add_filter(Filter { from: from.clone(), to: to.clone(), kinds, treatment, until })
    };
    filter(&a, &None, &["sync"], Treatment::Hold);
    filter(&b, &a, &["prepare", "peek"], Treatment::Hold);
    filter(&b, &None, &["propose"], Treatment::Refuse);
    filter(&None, &b, PULLS, Treatment::Hold);
    let [pulls_from_first, accept_of_second] =
        [filter(&None, &a, PULLS, Treatment::Hold), filter(&b, &None, &["sync"], Treatment::Hold)];
    let record = |node: &Rc<Node>, action| world.linearizable.record(world, node.clone(), key.clone(), None, action);
    let stamp_at = |node: &Rc<Node>| node.replica().store.get(&key).ok().flatten().map(|it| it.stamp);
    let before = [first, second].map(stamp_at);
    let rival = async {
        comes_true(|| stamp_at(first) != before[0], until).await;
        record(second, Action::Increment).await
    };
    let reader = async {
        comes_true(|| stamp_at(second) != before[1], until).await;
        let crashes = chance(50);
        let third = &if crashes { restart(world, third, until).await? } else { third.clone() };
        world.network.end_filter(pulls_from_first);
        let path = if crashes { "spread_under_a_ceiling" } else { "spread_under_a_promise" };
        trace::count(path, comes_true(|| stamp_at(third) == stamp_at(first), until).await.into());
        if crashes && chance(50) {
            // It must not settle its ceiling by what it has pulled so far.
            sleep(Duration::from_millis(1_500)).await;
        }
        let read = async {
            match chance(50) {
                true => world.linearizable.read_at_quorum(third.clone(), key.clone()).await,
                false => _ = record(third, Action::Get).await,
            }
        };
        futures::join!(read, async {
            sleep(Duration::from_millis(300)).await;
            world.network.end_filter(accept_of_second);
        });
        Some(())
    };
    futures::join!(record(first, Action::Increment), rival, reader);
    Some(())
}

/// Crashes the node, and returns its next run once that can vote.
async fn restart(world: &World, node: &Node, until: Instant) -> Option<Rc<Node>> {
    let machine = world.machine(node.replica().id().as_str())?;
    world.crash(machine, chance(50));
    comes_true(|| machine.view().is_some_and(|view| view.status.phase.is_verified()), until).await;
    machine.node()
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
