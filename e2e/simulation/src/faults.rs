//! The faults, and the limits within which the store promises to withstand them.

use std::{rc::Rc, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{Instant, sleep, sleep_until};
use understudy_cluster::znode::Action;

use crate::{
    ambush, chance, checks,
    disk::{Contents, Volume},
    machine::Machine,
    millis, one_of, rebuild,
    scheduler::{self, Process},
    shape::Size,
    trace,
    world::World,
};

const FAULTY_TIME: Duration = Duration::from_secs(20);
const HOUR_MS: i64 = 3_600_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Fault {
    Crash,
    CrashWhileWriting,
    CrashDuringASnapshot,
    PowerCutDuringASync,
    PowerCutEverywhere,
    Stop,
    Freeze,
    FullDisk,
    FullDisksEverywhere,
    HungDisk,
    Noise,
    CutOneWay,
    Split,
    CutOff,
    MissTheNews,
    ClockJump,
    SessionExpiry,
    ZooKeeperElection,
    LostWatches,
    ZooKeeperOutage,
    ZooKeeperLosesData,
    ControllerRestart,
    ControllerFreeze,
    Rescale,
    CrashNewOwners,
    Switchover,
    GiveUp,
    Wipe,
    RollBack,
    SlowReads,
    WipeAfterVote,
    // These two are scripts for a healthy cluster, and are never drawn beside other faults.
    #[value(skip)]
    ReadAcrossAPurge,
    #[value(skip)]
    ReadUnderAPromise,
}

/// Faults overlap, and each ends by itself. Returns when the last has.
pub async fn inject(world: &Rc<World>) {
    let (end, mut healed) = (Instant::now() + FAULTY_TIME, Instant::now());
    while Instant::now() < end {
        sleep(millis(0..world.shape.max_fault_gap_ms)).await;
        let (Some(fault), Some(machine)) = (fastrand::choice(&world.shape.faults), fastrand::choice(world.members()))
        else {
            continue;
        };
        if machine.backup.borrow().is_none() || chance(20) {
            machine.backup.replace(Some(machine.volume.copy()));
        }
        let time = one_of([millis(0..500), millis(500..4_000), millis(2_000..9_000)]);
        trace::note(format_args!("fault: {fault:?} at {} for {time:?}", machine.id));
        match fault {
            Fault::RollBack => roll_back(world, machine, healed).await,
            Fault::ReadAcrossAPurge => drop(ambush::read_across_a_purge(world, machine).await),
            Fault::ReadUnderAPromise => drop(ambush::read_under_a_promise(world).await),
            _ => strike(world, *fault, machine, time),
        }
        healed = healed.max(Instant::now() + if *fault == Fault::RollBack { Duration::ZERO } else { time });
    }
    sleep_until(healed).await;
    for machine in &world.machines {
        machine.clock.skew_ms.store(0, Relaxed);
        if !machine.volume.has_failed() {
            machine.volume.fail_after(None);
        }
    }
    trace::note(format_args!("the faults have ended"));
}

pub fn strike(world: &Rc<World>, fault: Fault, machine: &Rc<Machine>, time: Duration) {
    let (until, zookeeper) = (Instant::now() + time, &world.zookeeper);
    match fault {
        Fault::Crash => {
            world.crash(machine, chance(50));
            machine.keep_down(time);
        }
        Fault::CrashWhileWriting => machine.volume.fail_after(Some(fastrand::u32(1..40))),
        Fault::CrashDuringASnapshot => {
            scheduler::spawn_in(Process::OUTSIDE, rebuild::cut_a_snapshot_short(world.clone(), machine.clone(), until));
        }
        Fault::PowerCutDuringASync => {
            scheduler::spawn_in(Process::OUTSIDE, ambush::lose_a_pushed_write(world.clone(), machine.clone(), until));
        }
        Fault::PowerCutEverywhere => world.machines.iter().for_each(|machine| {
            world.crash(machine, true);
            machine.keep_down(time.mul_f64(fastrand::f64()));
        }),
        Fault::Stop => {
            machine.node().into_iter().for_each(|node| node.stop());
            machine.keep_down(time);
        }
        Fault::Freeze => machine.node().iter().for_each(|node| scheduler::freeze(node.process, until)),
        Fault::FullDisk => fill(machine, until),
        Fault::FullDisksEverywhere => world.machines.iter().for_each(|machine| fill(machine, until)),
        Fault::HungDisk => machine.node().iter().for_each(|node| scheduler::hang_disk(node.process, until)),
        Fault::Noise => world.network.noise.set((one_of([2, 10, 25]), until)),
        Fault::CutOneWay => {
            let is_outward = chance(50);
            for other in world.machines.iter().filter(|_| chance(60)) {
                let (from, to) = if is_outward { (machine, other) } else { (other, machine) };
                world.network.cut(&from.id, &to.id, until);
            }
        }
        Fault::Split => split(world, machine, until),
        Fault::CutOff => world.machines.iter().for_each(|other| {
            world.network.cut(&machine.id, &other.id, until);
            world.network.cut(&other.id, &machine.id, until);
        }),
        Fault::MissTheNews => miss_the_news(world, machine, time),
        Fault::ClockJump => {
            let skew_ms = if chance(20) { one_of([-HOUR_MS, HOUR_MS]) } else { fastrand::i64(-3_000..3_000) };
            machine.clock.skew_ms.store(skew_ms, Relaxed);
            world.ledger.borrow_mut().note_skew(skew_ms);
        }
        Fault::SessionExpiry => zookeeper.cut_off(&machine.id, until),
        Fault::ZooKeeperElection => zookeeper.break_connections(),
        Fault::LostWatches => zookeeper.forget_watches(),
        Fault::ZooKeeperOutage => zookeeper.down_until.set(until),
        Fault::ZooKeeperLosesData => {
            zookeeper.down_until.set(Instant::now() + time / 4 + Duration::from_millis(700));
            zookeeper.lose_data();
        }
        Fault::ControllerRestart => world.leader.kill(time),
        Fault::ControllerFreeze => one_of([&world.leader, &world.backup]).freeze(until),
        Fault::Rescale => world.size.set(Size::draw()),
        Fault::CrashNewOwners => {
            world.size.set(Size::draw());
            scheduler::spawn_in(Process::OUTSIDE, crash_new_owners(world.clone(), until));
        }
        Fault::Switchover => zookeeper.ask(&machine.id, Action::Switchover { member: machine.id.clone(), to: None }),
        Fault::GiveUp => give_up(world, machine, time),
        Fault::Wipe if may_lose_a_volume(world) => replace_volume(world, machine, Contents::default(), time),
        Fault::SlowReads => ambush::slow_reads(world, machine, until),
        Fault::WipeAfterVote if chance(35) => {
            scheduler::spawn_in(Process::OUTSIDE, ambush::wipe_after_ack(world.clone(), machine.clone(), until));
        }
        Fault::WipeAfterVote => {
            scheduler::spawn_in(Process::OUTSIDE, ambush::wipe_after_promise(world.clone(), machine.clone(), until));
        }
        Fault::Wipe | Fault::RollBack | Fault::ReadAcrossAPurge | Fault::ReadUnderAPromise => {}
    }
}

/// To the last byte, or only so far that values are refused.
fn fill(machine: &Machine, until: Instant) {
    let (volume, set) = (machine.volume.clone(), one_of([Volume::set_full, Volume::set_tight]));
    set(&volume, true);
    scheduler::spawn_in(Process::OUTSIDE, async move {
        sleep_until(until).await;
        set(&volume, false);
    });
}

/// As soon as a change begins, and for long enough that the planner may give it up.
async fn crash_new_owners(world: Rc<World>, until: Instant) {
    while Instant::now() < until {
        sleep(millis(1..40)).await;
        let Some(layout) = world.layout.borrow().clone().filter(|layout| layout.next.is_some()) else { continue };
        let is_new = |id| layout.target().slot_of(id).is_some() && layout.current.slot_of(id).is_none();
        for machine in world.machines.iter().filter(|machine| is_new(&machine.id)) {
            world.crash(machine, chance(50));
            machine.keep_down(world.shape.heartbeat_timeout * 8);
        }
        return;
    }
}

/// The links come back one by one, so a node that was replaced can reach some of its old peers and not the rest.
fn split(world: &World, machine: &Machine, until: Instant) {
    let (near, far): (Vec<_>, Vec<_>) = world.machines.iter().partition(|it| it.id == machine.id || chance(15));
    let loses_zookeeper = chance(75);
    let heals = || until - (until - Instant::now()).mul_f64(fastrand::f64() * 0.6);
    for one in near {
        for other in &far {
            let healed = heals();
            world.network.cut(&one.id, &other.id, healed);
            world.network.cut(&other.id, &one.id, healed);
        }
        if loses_zookeeper {
            world.zookeeper.cut_off(&one.id, heals());
        }
    }
}

/// A node is replaced and goes on taking writes, which reach one peer at most. It hears from ZooKeeper first.
fn miss_the_news(world: &World, machine: &Machine, time: Duration) {
    let (now, spared) = (Instant::now(), fastrand::choice(world.members()).filter(|_| chance(60)));
    world.zookeeper.cut_off(&machine.id, now + time.mul_f64(0.7));
    world.network.lose_probes(&machine.id, now + time);
    for other in world.machines.iter().filter(|other| spared.is_none_or(|spared| spared.id != other.id)) {
        world.network.cut(&machine.id, &other.id, now + time);
    }
}

/// A quorum write is on at least two volumes, and outlives the loss of one at a time.
pub fn may_lose_a_volume(world: &World) -> bool {
    let has_copies = |layout: &understudy_cluster::Layout| layout.placements().all(|it| it.replication_factor >= 2);
    if checks::unsettled(world).is_none() {
        world.ledger.borrow_mut().is_refilling = false;
    }
    let may = world.layout.borrow().as_ref().is_some_and(has_copies) && !world.ledger.borrow().is_refilling;
    // A change to a single copy could end on the word of the volume that is about to be lost.
    may && world.size.get().factor.min(world.size.get().active) >= 2
}

pub fn replace_volume(world: &World, machine: &Machine, contents: Contents, time: Duration) {
    trace::note(format_args!("{} loses its volume", machine.id));
    trace::count("volume_replaced", 1);
    machine.kill();
    machine.volume.restore(contents);
    machine.keep_down(time);
    let mut ledger = world.ledger.borrow_mut();
    ledger.is_refilling = true;
    ledger.note_loss(world, &machine.id);
}

/// An administrator writes a dead member off, and it returns all the same.
fn give_up(world: &Rc<World>, machine: &Rc<Machine>, time: Duration) {
    if !may_lose_a_volume(world) {
        return;
    }
    world.ledger.borrow_mut().is_refilling = true;
    world.crash(machine, false);
    machine.keep_down(time);
    let (world, machine) = (world.clone(), machine.clone());
    scheduler::spawn_in(Process::OUTSIDE, async move {
        sleep(time / 2).await;
        world.zookeeper.ask(&machine.id, Action::AcceptLoss { members: [machine.id.clone()].into() });
    });
}

/// Only its peers can tell a node that its volume went back in time, so they are all there when it starts.
async fn roll_back(world: &World, machine: &Machine, healed: Instant) {
    sleep_until(healed).await;
    let is_calm = || checks::unsettled(world).is_none() && world.machines.iter().all(|it| !it.volume.is_doomed());
    if !comes_true(is_calm).await || !may_lose_a_volume(world) || !world.is_member(machine) {
        return;
    }
    let Some(backup) = machine.backup.take() else { return };
    replace_volume(world, machine, backup, millis(0..3_000));
    machine.volume.lose_power();
    comes_true(|| machine.view().is_some_and(|view| view.status.phase.is_verified())).await;
}

async fn comes_true(condition: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(8);
    while !condition() && Instant::now() < deadline {
        sleep(Duration::from_millis(100)).await;
    }
    condition()
}
