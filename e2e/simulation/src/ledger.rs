//! What clients were told, and which of it the store still answers for.
//!
//! A write at `one` is promised only as long as the volume that took it lasts, or a copy has reached another member.
//! A write at `all` shows in reads at `one` only while the owners stay the same and keep their volumes.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, bail};
use tokio::time::Instant;
use understudy_cluster::{Entry, LayoutVersion, MemberId, Role, Stamp, api::Consistency};
use understudy_e2e::history::{History, Outcome, Read, ReadLevel, Write};

use crate::{
    checks,
    machine::{Machine, Node},
    trace,
    world::World,
};

pub struct Ledger {
    began: Instant,
    writes: Vec<Written>,
    reads: Vec<Observed>,
    skew_range_ms: (i64, i64),
    /// When each member last lost writes.
    losses: BTreeMap<MemberId, Duration>,
    /// Members that were removed while out of touch, by this layout. They discard what they take until they hear.
    given_up: BTreeMap<MemberId, LayoutVersion>,
    /// A volume was lost, and the cluster has not been seen whole since.
    pub is_refilling: bool,
}

/// A stretch of time in which every node has this layout, and no volume is being refilled.
pub type Calm = Option<(LayoutVersion, Option<Duration>)>;

struct Written {
    write: Write,
    stamp: Option<Stamp>,
    calm: Calm,
}

struct Observed {
    read: Read,
    stamp: Option<Stamp>,
    calm: Calm,
}

/// Taken as a request begins.
#[derive(Clone, Copy)]
pub struct Start {
    at: Duration,
    calm: Calm,
    anyone_given_up: bool,
}

impl Ledger {
    pub fn new() -> Self {
        let (writes, reads, skew_range_ms, losses, given_up, is_refilling) = Default::default();
        Self { began: Instant::now(), writes, reads, skew_range_ms, losses, given_up, is_refilling }
    }

    pub fn start(&self, world: &World) -> Start {
        let anyone_given_up = world.machines.iter().any(|machine| self.is_given_up(machine));
        Start { at: self.began.elapsed(), calm: self.calm(world), anyone_given_up }
    }

    /// A member that has been replaced is no owner, and so is not promised a write at `all`.
    pub fn start_read(&self, world: &World, through: &Node) -> Start {
        let is_active = through.replica().view().is_some_and(|view| view.status.role == Role::Active);
        let start = self.start(world);
        Start { calm: start.calm.filter(|_| is_active), ..start }
    }

    fn calm(&self, world: &World) -> Calm {
        let version = world.layout.borrow().as_ref()?.version;
        let has_it = |machine: &Machine| machine.view().is_some_and(|view| view.version() == version);
        let is_calm = !self.is_refilling && world.running().iter().all(|machine| has_it(machine));
        is_calm.then(|| (version, self.losses.values().max().copied()))
    }

    fn is_given_up(&self, machine: &Machine) -> bool {
        let has_not_heard = |version: &LayoutVersion| machine.view().is_none_or(|it| it.version() < *version);
        self.given_up.get(&machine.id).is_some_and(has_not_heard)
    }

    /// `answer` is the write's stamp, or how it failed.
    pub fn note_write(&mut self, world: &World, start: Start, ask: ClientWrite, answer: Result<Stamp, Outcome>) {
        let ClientWrite { key, value, level } = ask;
        let is_at_risk = |stamp: &Stamp| {
            self.losses.get(&stamp.node).is_some_and(|lost| *lost >= start.at)
                || (start.anyone_given_up && self.given_up.contains_key(&stamp.node))
        };
        let (outcome, stamp) = match answer {
            Ok(stamp) if level == Consistency::One && is_at_risk(&stamp) => (Outcome::Unknown, None),
            Ok(stamp) => (Outcome::Acknowledged(self.began.elapsed()), Some(stamp)),
            Err(outcome) => (outcome, None),
        };
        trace::count("acknowledged_writes", stamp.is_some().into());
        let write = Write { key, value, level, began: start.at, outcome };
        trace::note(format_args!("{write:?} {stamp:?}"));
        let calm = start.calm.filter(|_| start.calm == self.calm(world));
        self.writes.push(Written { write, stamp, calm });
    }

    pub fn note_read(&mut self, world: &World, start: Start, key: &str, level: ReadLevel, entry: Option<&Entry>) {
        let value = entry.and_then(|entry| entry.value.as_ref()).map(|it| String::from_utf8_lossy(it.bytes()).into());
        let read = Read { key: key.into(), value, level, began: start.at, ended: self.began.elapsed() };
        let stamp = entry.map(|entry| entry.stamp.clone());
        if let Some(stamp) = stamp.as_ref().filter(|_| read.is_at_quorum()) {
            world.require(checks::check_no_quorum_lacks(world, key, stamp));
        }
        trace::count("answered_reads", 1);
        trace::note(format_args!("{read:?} {stamp:?}"));
        let calm = start.calm.filter(|_| start.calm == self.calm(world));
        self.reads.push(Observed { read, stamp, calm });
    }

    pub fn note_skew(&mut self, skew_ms: i64) {
        self.skew_range_ms = (self.skew_range_ms.0.min(skew_ms), self.skew_range_ms.1.max(skew_ms));
    }

    pub fn note_given_up(&mut self, world: &World, id: &MemberId, version: LayoutVersion) {
        self.given_up.insert(id.clone(), version);
        self.note_loss(world, id);
    }

    /// Writes off the writes at `one` that neither the member that took them nor any other is sure to hold now.
    pub fn note_loss(&mut self, world: &World, id: &MemberId) {
        self.losses.insert(id.clone(), self.began.elapsed());
        let is_sound = |machine: &Machine| {
            machine.id != *id
                && !self.is_given_up(machine)
                && machine.view().is_some_and(|it| it.status.phase.is_verified())
        };
        let survivors: Vec<_> =
            world.members().into_iter().filter(|it| is_sound(it)).flat_map(|it| it.node()).collect();
        for Written { write, stamp, .. } in self.writes.iter_mut().filter(|it| it.write.level == Consistency::One) {
            let is_lost = |stamp: &mut Stamp| {
                let mut held = survivors.iter().filter_map(|node| node.replica().store.get(&write.key).ok()?);
                self.losses.get(&stamp.node).is_some_and(|lost| *lost >= write.began)
                    && !held.any(|held| held.stamp >= *stamp)
            };
            if stamp.take_if(is_lost).is_some() {
                trace::count("writes_at_one_written_off", 1);
                write.outcome = Outcome::Unknown;
            }
        }
    }

    pub fn has_lost_data(&self) -> bool {
        !self.losses.is_empty() || self.is_refilling
    }

    pub fn check(&self) -> Result<()> {
        let skew = Duration::from_millis(self.skew_range_ms.0.abs_diff(self.skew_range_ms.1));
        let mut reads_by_calm: BTreeMap<Calm, Vec<Read>> = BTreeMap::new();
        for Observed { read, calm, .. } in &self.reads {
            let calm = calm.filter(|_| read.level == ReadLevel::At(Consistency::One));
            reads_by_calm.entry(calm).or_default().push(read.clone());
        }
        for (calm, reads) in reads_by_calm {
            let promised = |written: &Written| match written.write.level {
                Consistency::All if calm.is_none() || written.calm != calm => {
                    Write { level: Consistency::Quorum, ..written.write.clone() }
                }
                _ => written.write.clone(),
            };
            let history = History { writes: self.writes.iter().map(promised).collect(), reads };
            if let Some(violation) = history.violations(skew).first() {
                bail!("{violation}");
            }
        }
        self.reads.iter().try_for_each(|observed| self.check_stamp(observed))?;
        self.check_order_of_quorum_reads()?;
        self.check_order_of_quorum_writes()
    }

    /// No read returns a lower stamp than one that ended before it began, nor a value again that was gone in between.
    fn check_order_of_quorum_reads(&self) -> Result<()> {
        let mut by_key: BTreeMap<&str, Vec<&Observed>> = BTreeMap::new();
        for observed in self.reads.iter().filter(|it| it.read.is_at_quorum()) {
            by_key.entry(&observed.read.key).or_default().push(observed);
        }
        for reads in by_key.values() {
            for later in reads.iter().filter(|it| it.stamp.is_some()) {
                let before = || reads.iter().filter(|it| it.read.ended < later.read.began);
                let first_seen = before().filter(|it| it.stamp == later.stamp).map(|it| it.read.ended).min();
                let is_newer = |it: &&&Observed| match &it.stamp {
                    None => first_seen.is_some_and(|seen| seen < it.read.began),
                    stamp => *stamp > later.stamp,
                };
                if let Some(Observed { read, stamp, .. }) = before().find(is_newer) {
                    bail!("ReadWentBack: {:?} {:?}\n  after {read:?} {stamp:?}", later.read, later.stamp);
                }
            }
        }
        Ok(())
    }

    /// Each is stamped above those that were acknowledged before it began, whether or not a read came to show it.
    fn check_order_of_quorum_writes(&self) -> Result<()> {
        let strong = || self.writes.iter().filter(|it| it.write.level != Consistency::One && it.stamp.is_some());
        for later in strong() {
            let has_ended =
                |write: &Write| matches!(write.outcome, Outcome::Acknowledged(at) if at < later.write.began);
            let mut before = strong().filter(|it| has_ended(&it.write) && it.write.key == later.write.key);
            if let Some(Written { write, stamp, .. }) = before.find(|it| it.stamp >= later.stamp) {
                bail!("StampedTooLow: {:?} {:?}\n  after {write:?} {stamp:?}", later.write, later.stamp);
            }
        }
        Ok(())
    }

    /// Stricter than the history where clocks are wrong: no read returns a stamp below one that it had to see.
    fn check_stamp(&self, Observed { read, stamp, .. }: &Observed) -> Result<()> {
        let Some(returned) = stamp else { return Ok(()) };
        let is_visible = |write: &Write| {
            let overlaps = match read.level {
                ReadLevel::Converged => true,
                ReadLevel::At(level) => level != Consistency::One && write.level != Consistency::One,
            };
            overlaps && matches!(write.outcome, Outcome::Acknowledged(at) if at < read.began) && write.key == read.key
        };
        match self.writes.iter().find(|it| is_visible(&it.write) && it.stamp.as_ref() > Some(returned)) {
            Some(Written { write, stamp, .. }) => {
                bail!("LowerStampWon: {read:?} {returned}\n  missed {write:?} {stamp:?}")
            }
            None => Ok(()),
        }
    }
}

/// A write that a client asks for.
pub struct ClientWrite {
    pub key: String,
    pub value: Option<String>,
    pub level: Consistency,
}
