//! Reads keys at `quorum` or `all`, so that no later such read returns an older entry.
//!
//! 1. Ask the owners, and take the newest entry among their answers.
//! 2. If a majority has that entry on disk, return it. This is the usual case.
//! 3. Otherwise write it back to other owners until a majority has it, and then return it.
//!
//! A linearizable round that did not see the entry can still overwrite it with an older value. So an owner that has
//! promised a ballot above the entry does not count in step 2 or 3, and if it is needed the read joins the key's rounds.
//!
//! An owner refuses a write-back from before its GC horizon. That keeps a read from returning, and from reviving, a
//! value whose tombstone was purged between two answers.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, stream};
use tokio::time::timeout;
use understudy_cluster::{
    Entry, KeyVersion, Lineage, MemberId, Partition,
    api::{ApiError, PlainLevel, code},
};

use super::{
    Coordinator, LocalRpc,
    group::{Clients, Next, in_steps},
    retry_budget::RetryBudget,
    voters::{Answer, Breadth, HEDGE_AFTER, Voters},
    votes::{Shortfall, Votes},
};
use crate::{
    operation::{Action, Decision, Operation},
    replication::rpc::{
        Entries, Refusal,
        messages::{Read, Ship, Verdict},
    },
    storage::Position,
};

/// Few, since the size of a value is known only once it has been read.
const LINEARIZABLE_READS_AT_ONCE: usize = 8;

/// One group of reads.
struct QuorumRead<'a> {
    coordinator: &'a Coordinator,
    keys: &'a [String],
    clients: &'a Clients<Option<Entry>>,
    level: PlainLevel,
    enough_bytes: Option<usize>,
}

/// What some of the keys need next.
enum Step<'a> {
    Ask(Vec<usize>, Attempt),
    WriteBack(Vec<Reading>, Arc<Voters<'a>>, Attempt),
    /// An owner has promised or held a ballot above the newest entry.
    JoinRounds(Vec<usize>),
}

#[derive(Clone)]
struct Attempt {
    /// Each asks the owners in another order, so that a majority which agrees is found even if the newest entry cannot
    /// be written back, as when the other disks are full.
    number: usize,
    retries: RetryBudget,
}

/// What one attempt has learned of one key.
struct Reading {
    item: usize,
    newest: Option<Entry>,
    answered: Votes,
    /// Those that have `newest` on disk, with nothing above it.
    holders: Votes,
    /// The complete copies that have no entry.
    empty: Vec<MemberId>,
    /// An owner has the newest entry and cannot vouch for it. Another may, which is cheaper than a round.
    is_contested: bool,
}

impl Coordinator {
    /// Answers each key with its newest entry, which may be a tombstone or have expired.
    pub(super) async fn read_quorum(
        &self,
        keys: &[String],
        clients: &Clients<Option<Entry>>,
        level: PlainLevel,
        enough_bytes: Option<usize>,
    ) {
        let read = &QuorumRead { coordinator: self, keys, clients, level, enough_bytes };
        let first =
            Step::Ask((0..keys.len()).collect(), Attempt { number: 0, retries: RetryBudget::new(&self.replica) });
        in_steps(first, |step, next| async move {
            match step {
                Step::Ask(items, attempt) => read.ask_owners(items, attempt, next).await,
                // Boxed, or every read would carry the size of these.
                Step::WriteBack(readings, voters, attempt) => {
                    Box::pin(read.write_back(readings, &voters, attempt, next)).await
                }
                Step::JoinRounds(items) => Box::pin(read.join_rounds(items)).await,
            }
        })
        .await;
    }
}

impl<'a> QuorumRead<'a> {
    async fn ask_owners(&self, items: Vec<usize>, attempt: Attempt, next: Next<Step<'a>>) {
        let voters = match self.coordinator.view() {
            Ok(view) => Arc::new(Voters::new(&self.coordinator.replica, view)),
            Err(error) => return items.into_iter().for_each(|item| self.clients.answer(item, Err(error.clone()))),
        };
        let mut readings = Vec::from_iter(items.iter().map(|item| Some(Reading::new(*item, &self.keys[*item]))));
        let key = |index: &usize| &self.keys[items[*index]];
        let ask = |member, indices: &[usize]| {
            let read = Read {
                keys: indices.iter().map(key).cloned().collect(),
                enough_bytes: self.enough_bytes,
                for_quorum: true,
            };
            self.coordinator.ask(&voters.view, member, read, self.coordinator.replica.settings.request_timeout).boxed()
        };
        let wanted = Vec::from_iter(readings.iter().flatten().map(|reading| reading.answered).enumerate());
        let mut canvass = voters.canvass(&wanted, Breadth::Members(self.level, attempt.number), ask);
        let has_level = |reading: &Reading| reading.answered.shortfall(voters.ring(), self.level).is_none();
        let count = async {
            while readings.iter().any(Option::is_some) {
                let answers = canvass.next(|index| readings[index].is_some());
                let answers = match readings.iter().flatten().any(has_level) {
                    true => timeout(HEDGE_AFTER, answers).await.ok().flatten().or(Some(Vec::new())),
                    false => answers.await,
                };
                let Some(answers) = answers else { break };
                let may_wait = !answers.is_empty();
                for Answer { member, items: indices, body: mut found, counts } in answers {
                    let (complete, contested) = (found.coverage.complete, std::mem::take(&mut found.contested));
                    for (result, index) in found.into_results(indices.iter().map(|it| key(it).as_str())).zip(&indices) {
                        let Some(reading) = &mut readings[*index] else { continue };
                        let (is_complete, is_contested) =
                            (complete.contains(reading.answered.partition), contested.contains(key(index)));
                        let result =
                            result.map(|entry| reading.note(&voters, member, entry, is_complete, counts, is_contested));
                        if result.is_err() || (has_level(reading) && reading.is_proven(&voters)) {
                            self.clients.answer(reading.item, result.map(|()| reading.newest.take()));
                            readings[*index] = None;
                        }
                    }
                }
                let is_due = |reading: &mut Reading| has_level(reading) && !(reading.is_contested && may_wait);
                let due = Vec::from_iter(readings.iter_mut().filter_map(|reading| reading.take_if(is_due)));
                if !due.is_empty() {
                    next.push(Step::WriteBack(due, voters.clone(), attempt.clone()));
                }
            }
        };
        attempt.retries.within(voters.view.version(), count).await;
        drop(canvass);
        let short =
            readings.into_iter().flatten().map(|it| (it.item, it.answered.shortfall(voters.ring(), self.level)));
        self.try_again(short.collect(), &voters, attempt.clone(), &next).await;
    }

    async fn write_back(&self, readings: Vec<Reading>, voters: &Voters<'a>, attempt: Attempt, next: Next<Step<'a>>) {
        tracing::debug!(
            event = "written_back",
            keys = readings.len(),
            "a quorum read found entries that no majority has"
        );
        let entries = Vec::from_iter(readings.iter().map(|it| Some((it.newest.clone()?, Some(Position::WRITE_BACK)))));
        let ask = |member, indices: &[usize]| {
            let entries = Entries(indices.iter().filter_map(|index| entries[*index].clone()).collect());
            let ship = Ship { entries, range: None, awaited: true };
            self.coordinator.ask(&voters.view, member, ship, voters.replica.settings.request_timeout).boxed()
        };
        let wanted = Vec::from_iter(readings.iter().map(|reading| reading.holders).enumerate());
        let mut canvass = voters.canvass(&wanted, Breadth::Members(PlainLevel::Quorum, attempt.number), ask);
        let mut readings = Vec::from_iter(readings.into_iter().map(Some));
        let count = async {
            while readings.iter().any(Option::is_some)
                && let Some(answers) = canvass.next(|index| readings[index].is_some()).await
            {
                for Answer { member, items, mut body, .. } in answers.into_iter().filter(|answer| answer.counts) {
                    let mut outbid = Vec::new();
                    for (place, index) in items.into_iter().enumerate() {
                        let (slot, verdict) = (&mut readings[index], body.remove(&place).unwrap_or(Verdict::PLAIN));
                        outbid.extend(slot.take_if(|_| verdict.met_ballot).map(|reading| reading.item));
                        if let Some(reading) = slot.take_if(|it| self.confirms(voters, it, member, verdict)) {
                            self.clients.answer(reading.item, Ok(reading.newest));
                        }
                    }
                    next.push(Step::JoinRounds(outbid));
                }
            }
        };
        attempt.retries.within(voters.view.version(), count).await;
        drop(canvass);
        let short =
            readings.into_iter().flatten().map(|it| (it.item, it.holders.shortfall(voters.ring(), PlainLevel::Quorum)));
        self.try_again(short.collect(), voters, attempt, &next).await;
    }

    /// Counts the verdict on a write-back, and returns whether a majority now has the entry.
    fn confirms(&self, voters: &Voters, reading: &mut Reading, member: &MemberId, verdict: Verdict) -> bool {
        let is_live = reading.newest.as_ref().is_some_and(|newest| self.coordinator.is_live(newest));
        let confirms = match verdict {
            // An owner that has purged a tombstone or an expired value refuses to take it back, and agrees that it is gone.
            Verdict { stored: false, .. } => !is_live && reading.empty.contains(member),
            // The higher entry may be a tombstone from before this read, which another owner has purged already.
            Verdict { higher: Some(_), .. } => !is_live || reading.empty.is_empty(),
            Verdict { .. } => true,
        };
        // A new owner refuses entries from before its horizon, and gets them from the complete copies. So an owner that
        // does not confirm counts as one that is still being filled, and a majority must confirm without it.
        reading.holders.count(voters.ring(), member, verdict.complete && confirms);
        voters.is_quorum(&reading.holders)
    }

    async fn try_again(
        &self,
        short: Vec<(usize, Option<Shortfall>)>,
        voters: &Voters<'_>,
        attempt: Attempt,
        next: &Next<Step<'a>>,
    ) {
        let Attempt { number, mut retries } = attempt;
        if !short.is_empty() && retries.allows_another_after(voters).await {
            let items = short.into_iter().map(|(item, _)| item).collect();
            return next.push(Step::Ask(items, Attempt { number: number + 1, retries }));
        }
        for (item, shortfall) in short {
            let unheard = || Shortfall::unheard(voters.ring(), Partition::of(&self.keys[item]), self.level);
            self.clients.answer(item, Err(shortfall.unwrap_or_else(unheard).of_read(self.level)));
        }
    }

    async fn join_rounds(&self, items: Vec<usize>) {
        let read = |item: usize| async move {
            let key = &self.keys[item];
            tracing::debug!(event = "read_met_ballot", key, "a quorum read joins the key's linearizable rounds");
            let outcome = self.coordinator.linearizable.execute(Operation::new(key.clone(), Action::Get)).await;
            let absent = |error: ApiError| if error.code == code::NOT_FOUND { Ok(None) } else { Err(error) };
            self.clients.answer(item, outcome.map(|decision| Some(entry_of(key.clone(), decision))).or_else(absent));
        };
        stream::iter(items).for_each_concurrent(LINEARIZABLE_READS_AT_ONCE, read).await;
    }
}

impl Reading {
    fn new(item: usize, key: &str) -> Self {
        let none = Votes::none(Partition::of(key));
        Self { item, newest: None, answered: none, holders: none, empty: Vec::new(), is_contested: false }
    }

    fn note(
        &mut self,
        voters: &Voters,
        member: &MemberId,
        entry: Option<Entry>,
        is_complete: bool,
        counts: bool,
        is_contested: bool,
    ) {
        self.answered.count(voters.ring(), member, is_complete);
        let Some(entry) = entry else { return self.empty.extend(is_complete.then(|| member.clone())) };
        match &self.newest {
            Some(newest) if *newest == entry => {}
            Some(newest) if entry.precedence(newest).is_le() => return,
            _ => {
                (self.newest, self.holders, self.is_contested) =
                    (Some(entry), Votes::none(self.holders.partition), false)
            }
        }
        self.is_contested |= is_contested;
        if counts && !is_contested {
            self.holders.count(voters.ring(), member, is_complete);
        }
    }

    fn is_proven(&self, voters: &Voters) -> bool {
        self.newest.is_none() || voters.is_quorum(&self.holders)
    }
}

impl LocalRpc for Ship {
    async fn run(self, coordinator: &Coordinator) -> Result<Self::Answer, Refusal> {
        coordinator.replica.receiver().answer(coordinator.replica.id().clone(), self).await
    }
}

/// The entry has the decision's version. It says nothing of the rounds before its stamp.
fn entry_of(key: String, Decision { stamp, version, value, expires_at, .. }: Decision) -> Entry {
    let is_plain = version == KeyVersion::of_plain_write(&stamp);
    let lineage = (!is_plain).then(|| Arc::new(Lineage { version, since: stamp.clone(), rounds: Vec::new() }));
    Entry { key, stamp, value, expires_at, lineage }
}
