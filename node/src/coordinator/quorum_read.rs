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

use std::{
    ops::ControlFlow::{Break, Continue},
    sync::Arc,
};

use futures::{StreamExt, stream};
use understudy_cluster::{
    Entry, KeyVersion, Lineage, MemberId, Partition,
    api::{ApiError, PlainLevel, code},
};

use super::{
    Coordinator, LocalRpc,
    retry_budget::RetryBudget,
    votes::{Generations, Shortfall, Votes},
    waves::Waves,
};
use crate::storage::Position;
use crate::{
    operation::{Action, Decision, Operation},
    replication::{
        ClusterView,
        rpc::{
            CallError, Entries, Refusal, Reply, Rpc,
            messages::{Found, Read, Ship, Verdict},
        },
    },
};

/// Few, since the size of a value is known only once it has been read.
const LINEARIZABLE_READS_AT_ONCE: usize = 8;

type ReadResult = Result<Option<Entry>, ApiError>;

/// One try at some keys, counted under one layout.
struct Attempt<'a> {
    coordinator: &'a Coordinator,
    view: &'a ClusterView,
    level: PlainLevel,
    generations: Generations<'a>,
    /// Counts the attempts. Each asks the owners in another order, so that a majority which agrees is found even if the
    /// newest entry cannot be written back, as when the other disks are full.
    number: usize,
}

/// What one attempt has learned of one key.
struct Reading<'a> {
    key: &'a str,
    partition: Partition,
    answers: Vec<Answer>,
    answered: Votes,
    step: Step,
}

struct Answer {
    member: MemberId,
    entry: Option<Entry>,
    complete: bool,
    /// The entry was contested, or the member's generation has changed.
    must_confirm: bool,
}

enum Step {
    Asking,
    WritingBack {
        newest: Entry,
        holders: Votes,
    },
    /// An owner has promised or held a ballot above the newest entry.
    MetBallot,
    Done(ReadResult),
}

impl Coordinator {
    /// For each key its newest entry, which may be a tombstone or have expired.
    pub(super) async fn read_quorum(
        &self,
        keys: &[String],
        level: PlainLevel,
        enough: Option<usize>,
    ) -> Vec<ReadResult> {
        let mut readings: Vec<_> = keys.iter().map(|key| Reading::new(key)).collect();
        let (mut retries, mut number) = (RetryBudget::new(&self.replica), 0);
        loop {
            let view = match self.view() {
                Ok(view) => view,
                Err(error) => return vec![Err(error); keys.len()],
            };
            let generations = Generations::of(&self.replica.state, &view);
            let attempt = Attempt { coordinator: self, view: &view, level, generations, number };
            tokio::select! {
                biased;
                () = attempt.run(&mut readings, enough) => {}
                () = retries.new_layout_or_deadline(view.version()) => {}
            }
            if readings.iter().any(|reading| matches!(reading.step, Step::MetBallot)) {
                Box::pin(self.read_in_rounds(&mut readings)).await;
            }
            let is_done = readings.iter().all(Reading::is_done);
            // Each new owner changes its sources' generations once, and a large rescale must not use up the pauses.
            let was_overtaken = || attempt.generations.have_changed() && !retries.is_over();
            if is_done || !(was_overtaken() || retries.allows_another(view.version()).await) {
                return readings.into_iter().map(|reading| reading.into_outcome(&view, level)).collect();
            }
            readings.iter_mut().filter(|it| !it.is_done()).for_each(|it| *it = Reading::new(it.key));
            number += 1;
        }
    }

    async fn read_in_rounds(&self, readings: &mut [Reading<'_>]) {
        let waiting = readings.iter().enumerate().filter(|(_, reading)| matches!(reading.step, Step::MetBallot));
        let keys: Vec<_> = waiting.map(|(item, reading)| (item, reading.key.to_owned())).collect();
        let read = |(item, key): (usize, String)| async move {
            tracing::debug!(event = "read_met_ballot", key, "a quorum read joins the key's linearizable rounds");
            let outcome = match self.linearizable.execute(Operation::new(key.clone(), Action::Get)).await {
                Ok(decision) => Ok(Some(entry_of(key, decision))),
                Err(error) if error.code == code::NOT_FOUND => Ok(None),
                Err(error) => Err(error),
            };
            (item, outcome)
        };
        let outcomes: Vec<_> = stream::iter(keys).map(read).buffered(LINEARIZABLE_READS_AT_ONCE).collect().await;
        outcomes.into_iter().for_each(|(item, outcome)| readings[item].step = Step::Done(outcome));
    }

    async fn look_up_at(&self, view: &ClusterView, member: &MemberId, read: Read) -> Result<Reply<Found>, CallError> {
        if let (Some(peer), [key]) = (view.peer(member), &read.keys[..])
            && let (envelope, Some(found)) =
                self.reads.call(&self.replica, peer, view.version(), key.clone()).await?.into_parts()
        {
            return Ok(envelope.with(found));
        }
        self.ask(view, member, read, self.replica.settings.request_timeout).await
    }
}

impl Attempt<'_> {
    async fn run(&self, readings: &mut [Reading<'_>], enough_bytes: Option<usize>) {
        self.ask_owners(readings, enough_bytes).await;
        if readings.iter().any(Reading::is_writing_back) {
            // Boxed, or every read would carry the size of this.
            Box::pin(self.write_back(readings)).await;
        }
    }

    /// Best first. This node leads in the first attempt, since it answers without a message.
    fn owners(&self, partition: Partition) -> Vec<&MemberId> {
        let mut owners = self.view.ring.owners_in_turn(partition, self.coordinator.replica.id());
        let turn = self.number.checked_rem(owners.len()).unwrap_or(0);
        owners.rotate_left(turn);
        owners.sort_by_cached_key(|owner| {
            let peer = self.view.peer(owner);
            peer.map_or((false, false), |peer| (!peer.is_reachable(), !peer.serves().contains(partition)))
        });
        owners
    }

    fn is_quorum(&self, votes: &Votes, partition: Partition) -> bool {
        votes.shortfall(&self.view.ring, partition, PlainLevel::Quorum).is_none()
    }

    async fn ask_owners(&self, readings: &mut [Reading<'_>], enough_bytes: Option<usize>) {
        let (mut waves, keys) = (Waves::default(), Vec::from_iter(readings.iter().map(|reading| reading.key)));
        for (item, &Reading { partition, .. }) in readings.iter().enumerate().filter(|(_, it)| it.is_asking()) {
            waves.add(self.view, (item, partition), self.owners(partition), Votes::default(), self.level);
        }
        let keys = &keys;
        let ask = |member: MemberId, items: Vec<usize>| async move {
            let read = Read { keys: items.iter().map(|it| keys[*it].into()).collect(), enough_bytes, for_quorum: true };
            (self.coordinator.look_up_at(self.view, &member, read).await, member, items)
        };
        let take = |(reply, member, items): (Result<Reply<Found>, _>, MemberId, Vec<usize>)| {
            let Some(mut reply) = reply.ok().filter(|it| it.counts_under(self.view.version())) else {
                return Continue(());
            };
            let is_same_generation = self.generations.is_same(&member, reply.generation);
            let (complete, contested) = (reply.body.coverage.complete, std::mem::take(&mut reply.body.contested));
            for (result, item) in reply.body.into_results(items.iter().map(|item| keys[*item])).zip(&items) {
                let reading = &mut readings[*item];
                match result {
                    _ if !reading.is_asking() => {}
                    Err(error) => reading.step = Step::Done(Err(error)),
                    Ok(entry) => {
                        let must_confirm = !is_same_generation || contested.contains(reading.key);
                        let complete = complete.contains(reading.partition);
                        self.note_answer(reading, Answer { member: member.clone(), entry, complete, must_confirm });
                    }
                }
            }
            if readings.iter().any(Reading::is_asking) { Continue(()) } else { Break(()) }
        };
        waves.ask(ask, take).await;
    }

    fn note_answer(&self, reading: &mut Reading, answer: Answer) {
        reading.answered.count(&answer.member, answer.complete);
        reading.answers.push(answer);
        if reading.answered.shortfall(&self.view.ring, reading.partition, self.level).is_some() {
            return;
        }
        let entries = reading.answers.iter().filter_map(|answer| answer.entry.as_ref());
        let newer = |best: &Entry, other: &Entry| other != best && other.precedence(best).is_gt();
        let Some(newest) = entries.reduce(|best, other| if newer(best, other) { other } else { best }) else {
            reading.step = Step::Done(Ok(None));
            return;
        };
        let mut holders = Votes::default();
        for answer in reading.answers.iter().filter(|it| it.entry.as_ref() == Some(newest) && !it.must_confirm) {
            holders.count(&answer.member, answer.complete);
        }
        reading.step = match self.is_quorum(&holders, reading.partition) {
            true => Step::Done(Ok(Some(newest.clone()))),
            false => Step::WritingBack { newest: newest.clone(), holders },
        };
    }

    async fn write_back(&self, readings: &mut [Reading<'_>]) {
        let (mut waves, mut entries) = (Waves::default(), vec![None; readings.len()]);
        for (item, Reading { key, partition, step, .. }) in readings.iter().enumerate() {
            let Step::WritingBack { newest, holders } = step else { continue };
            tracing::debug!(event = "written_back", key, "a quorum read found an entry that no majority has");
            let others = self.owners(*partition).into_iter().filter(|owner| !holders.includes(owner));
            waves.add(self.view, (item, *partition), others, holders.clone(), PlainLevel::Quorum);
            entries[item] = Some((newest.clone(), Some(Position::WRITE_BACK)));
        }
        let (entries, timeout) = (&entries, self.coordinator.replica.settings.request_timeout);
        let ask = |member: MemberId, items: Vec<usize>| async move {
            let entries = Entries(items.iter().filter_map(|item| entries[*item].clone()).collect());
            let ship = Ship { entries, range: None, awaited: true };
            (self.coordinator.ask(self.view, &member, ship, timeout).await, member, items)
        };
        let take = |(reply, member, items): (Result<Reply<<Ship as Rpc>::Answer>, _>, MemberId, Vec<usize>)| {
            let counts = |it: &Reply<_>| {
                it.counts_under(self.view.version()) && self.generations.is_same(&member, it.generation)
            };
            let Some(Reply { body: mut verdicts, .. }) = reply.ok().filter(counts) else { return Continue(()) };
            for (index, item) in items.into_iter().enumerate() {
                self.note_verdict(&mut readings[item], &member, verdicts.remove(&index).unwrap_or(Verdict::PLAIN));
            }
            if readings.iter().any(Reading::is_writing_back) { Continue(()) } else { Break(()) }
        };
        waves.ask(ask, take).await;
    }

    fn note_verdict(&self, reading: &mut Reading, member: &MemberId, verdict: Verdict) {
        let Step::WritingBack { newest, holders } = &mut reading.step else { return };
        if verdict.met_ballot {
            reading.step = Step::MetBallot;
            return;
        }
        let is_live = newest.is_live(self.coordinator.replica.cluster_time_ms());
        let mut found_nothing = reading.answers.iter().filter(|answer| answer.complete && answer.entry.is_none());
        let confirms = match verdict {
            // An owner that has purged a tombstone or an expired value refuses to take it back, and agrees that it is gone.
            Verdict { stored: false, .. } => !is_live && found_nothing.any(|answer| answer.member == *member),
            // The higher entry may be a tombstone from before this read, which another owner has purged already.
            Verdict { higher: Some(_), .. } => !is_live || found_nothing.next().is_none(),
            Verdict { .. } => true,
        };
        // A new owner refuses entries from before its horizon, and gets them from the complete copies. So an owner that
        // does not confirm counts as one that is still being filled, and a majority must confirm without it.
        holders.count(member, verdict.complete && confirms);
        if self.is_quorum(holders, reading.partition) {
            reading.step = Step::Done(Ok(Some(newest.clone())));
        }
    }
}

impl<'a> Reading<'a> {
    fn new(key: &'a str) -> Self {
        Self { key, partition: Partition::of(key), answers: Vec::new(), answered: Votes::default(), step: Step::Asking }
    }

    fn is_asking(&self) -> bool {
        matches!(self.step, Step::Asking)
    }

    fn is_writing_back(&self) -> bool {
        matches!(self.step, Step::WritingBack { .. })
    }

    fn is_done(&self) -> bool {
        matches!(self.step, Step::Done(_))
    }

    fn into_outcome(self, view: &ClusterView, level: PlainLevel) -> ReadResult {
        let shortfall = match self.step {
            Step::Done(outcome) => return outcome,
            Step::WritingBack { holders, .. } => holders.shortfall(&view.ring, self.partition, PlainLevel::Quorum),
            Step::Asking | Step::MetBallot => self.answered.shortfall(&view.ring, self.partition, level),
        };
        Err(shortfall.unwrap_or_else(|| Shortfall::unheard(&view.ring, self.partition, level)).of_read(level))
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
