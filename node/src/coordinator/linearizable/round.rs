//! One round for each key of a group: prepare a ballot, apply the operations to the highest entry found, and have the
//! result accepted.
//!
//! The keys share their messages, their jobs for the writer and their sync, but not their fate: each goes on as soon as
//! it has its quorum. Both phases count by one layout, with the joint quorums and the fence of a quorum write.

use std::{collections::BTreeMap, sync::Arc};

use futures::{
    FutureExt, StreamExt,
    channel::mpsc::{UnboundedSender, unbounded},
    future::{OptionFuture, join_all},
};
use tokio::time::Instant;
use understudy_cluster::{Entry, MemberId, api::PlainLevel};

use super::{
    Linearizable,
    fold::Base,
    not_applied,
    queue::{Seat, Ticket},
    setback::Setback,
};
use crate::{
    coordinator::{
        commit::Commit,
        retry_budget::RetryBudget,
        voters::{Answer, Breadth, Standing, Voters},
        votes::Votes,
    },
    replication::rpc::{
        BATCH_BYTES,
        messages::{Ballot, EntryId, Fetch, Prepare, Verdict, Vote},
    },
    storage::{BallotChange, Change, Promised, Resolution, state::State},
};

struct Rounds<'a> {
    node: &'a Arc<Linearizable>,
    voters: Voters<'a>,
    began: Instant,
}

/// One key's round, from this node's own promise on.
struct Round<'a> {
    seat: Box<Seat>,
    own: Box<Promised>,
    votes: Votes,
    /// The highest entry that the promises name, and the peer that has it unless this node does.
    highest: Option<(EntryId, Option<&'a MemberId>)>,
    horizon: u64,
}

impl Linearizable {
    pub(super) fn join_round(self: &Arc<Self>, ticket: Ticket) {
        if let Some(group) = self.rounds.join((), ticket, 0) {
            let this = self.clone();
            self.replica.spawn(async move { group.run(|tickets| this.run_rounds(tickets)).await });
        }
    }

    async fn run_rounds(self: &Arc<Self>, tickets: Vec<Ticket>) {
        let (view, mut seats) = (self.replica.state.member_view(), [Vec::new(), Vec::new()]);
        for ticket in tickets {
            let (mut seat, is_new) = match ticket {
                Ticket::Again(seat) => (seat, false),
                Ticket::New(key) => {
                    let Some(seat) = self.take_seat(key) else { continue };
                    (seat, true)
                }
            };
            match &view {
                Err(_) => {
                    let results = seat.fold.give_up(not_applied("its proposer has left the cluster"));
                    self.leave_seat(*seat, results);
                }
                Ok(_) if seat.retries.is_over() => {
                    let results = seat.fold.give_up(not_applied("its time ran out between two rounds"));
                    self.leave_seat(*seat, results);
                }
                Ok(view)
                    if seat.stayed_under < view.version() || (is_new && self.rival_ballot(&seat, None).is_some()) =>
                {
                    self.set_back(seat, Setback::NotBegun, view.version());
                }
                Ok(_) => {
                    seats[usize::from(seat.fold.asks_every_owner() || self.replica.settings.one_is_default)].push(seat)
                }
            }
        }
        let Ok(view) = view else { return };
        let rounds = Rounds { node: self, voters: Voters::new(&self.replica, view), began: Instant::now() };
        let (prepared, accepts) = unbounded();
        let [of_quorums, of_every_owner] = seats;
        let of_every_owner =
            (!of_every_owner.is_empty()).then(|| Box::pin(rounds.prepare(of_every_owner, true, prepared.clone())));
        let apply = accepts.for_each_concurrent(None, |prepared| rounds.apply(prepared)).boxed();
        tokio::join!(
            biased;
            rounds.prepare(of_quorums, false, prepared),
            OptionFuture::from(of_every_owner),
            apply,
        );
    }
}

#[expect(clippy::vec_box, reason = "a seat is large, and moves from step to step")]
impl<'a> Rounds<'a> {
    fn fail(&self, mut seat: Box<Seat>, setback: Setback) {
        seat.lost_time += self.began.elapsed();
        self.node.set_back(seat, setback, self.voters.view.version());
    }

    /// For a phase that has ended without a quorum.
    fn fall_short(&self, seat: Box<Seat>, votes: &Votes) {
        let shortfall = votes.shortfall(self.voters.ring(), PlainLevel::Quorum);
        let setback = shortfall.filter(|_| !self.voters.were_overtaken()).map(|it| Setback::NoQuorum(it.describe()));
        self.fail(seat, setback.unwrap_or(Setback::Changed));
    }

    /// The most time that any of `seats` has. The callers of the others stop waiting by themselves.
    fn time_of<'s>(&self, seats: impl Iterator<Item = &'s Seat>) -> RetryBudget {
        RetryBudget::until(self.voters.replica, seats.map(|seat| seat.retries.deadline).max().unwrap_or(self.began))
    }

    /// Sends to `prepared` the rounds that a quorum has promised.
    async fn prepare(
        &'a self,
        seats: Vec<Box<Seat>>,
        asks_every_owner: bool,
        prepared: UnboundedSender<Vec<Round<'a>>>,
    ) {
        let (voters, time) = (&self.voters, self.time_of(seats.iter().map(|seat| &**seat)));
        let Some((rounds, own_standing)) = self.promise_here(seats, &time).await else { return };
        let wanted = Vec::from_iter(rounds.iter().map(|round| round.votes).enumerate());
        let ballot = |Round { seat, own, .. }: &Round| Ballot {
            key: seat.key.clone(),
            stamp: own.ballot.clone(),
            is_forced: seat.fold.to_finish.is_some(),
        };
        let ballots = Vec::from_iter(rounds.iter().map(ballot));
        let ask = |member, indices: &[usize]| {
            voters.call(member, Prepare { ballots: indices.iter().map(|it| ballots[*it].clone()).collect() })
        };
        let mut canvass = voters.canvass(&wanted, Breadth::of_round(asks_every_owner), ask);
        let mut rounds = Vec::from_iter(rounds.into_iter().map(Some));
        let count = async {
            // This node's own promises are worthless if its layout or its volume has changed since.
            while voters.judge_own().0 == own_standing {
                let awaits_more = canvass.awaits_every_owner();
                let is_prepared = |round: &mut Round| !awaits_more && voters.is_quorum(&round.votes);
                let ready = Vec::from_iter(rounds.iter_mut().filter_map(|round| round.take_if(is_prepared)));
                if !ready.is_empty() {
                    prepared.unbounded_send(ready).ok()?;
                }
                rounds.iter().flatten().next()?;
                for Answer { member, items, body, counts } in canvass.next(|index| rounds[index].is_some()).await? {
                    for (index, vote) in items.into_iter().zip(body) {
                        self.note_vote(&mut rounds[index], member, vote, counts);
                    }
                }
            }
            Some(())
        };
        time.within(voters.view.version(), count).await;
        rounds.into_iter().flatten().for_each(|round| self.fall_short(round.seat, &round.votes));
    }

    /// The writer draws each ballot above all that the key has here, and promises it before any peer is asked.
    async fn promise_here(&self, mut seats: Vec<Box<Seat>>, time: &RetryBudget) -> Option<(Vec<Round<'a>>, Standing)> {
        let (voters, replica) = (&self.voters, self.voters.replica);
        // A round with no hope would only leave a promise behind.
        for seat in std::mem::take(&mut seats) {
            match voters.shortfall_at_best(seat.partition) {
                Some(shortfall) => self.fail(seat, Setback::NoQuorum(shortfall.describe())),
                None => seats.push(seat),
            }
        }
        seats.first()?;
        let draw = |seat: &Seat| BallotChange::Draw {
            key: seat.key.clone(),
            above: seat.above.clone(),
            is_forced: seat.fold.to_finish.is_some(),
            may_be_large: seat.memory.is_some(),
        };
        let promise = replica.store.promise(
            seats.iter().map(|seat| Change::Ballot(draw(seat))).collect(),
            voters.view.ceiling_limit(replica.clock.now_ms()),
        );
        let (outcomes, own) = (time.within(voters.view.version(), promise).await, voters.judge_own());
        let outcomes = match outcomes {
            Some(Ok(outcomes)) if own.0 != Standing::Overtaken => Ok(outcomes),
            Some(Ok(_)) => Err(Setback::Changed),
            Some(Err(error)) => Err(Setback::Storage(error)),
            None => Err(Setback::NoQuorum("its proposer's disk did not answer in time".into())),
        };
        let outcomes =
            outcomes.map_err(|setback| seats.drain(..).for_each(|seat| self.fail(seat, setback.clone()))).ok()?;
        let begin = |(mut seat, outcome): (Box<Seat>, _)| {
            let Resolution::Promised(promised) = outcome else {
                let setback = match outcome {
                    Resolution::Large { bytes } => Setback::NeedsMemory(bytes),
                    _ => Setback::NoQuorum("its proposer has too many rounds to finish".into()),
                };
                self.fail(seat, setback);
                return None;
            };
            replica.metrics.linearizable_rounds.inc();
            seat.above = Some(promised.ballot.clone());
            let votes = voters.own_vote(seat.partition, &own);
            // The copy of a node that is no owner, or not verified, may have missed a purge.
            let held = promised.held.clone().filter(|_| votes.includes(voters.ring(), replica.id()));
            Some(Round {
                seat,
                votes,
                highest: held.map(|held| (held.into(), None)),
                horizon: promised.horizon,
                own: promised,
            })
        };
        Some((seats.into_iter().zip(outcomes).filter_map(begin).collect(), own.0))
    }

    fn note_vote(&self, slot: &mut Option<Round<'a>>, member: &'a MemberId, vote: Vote, counts: bool) {
        match (vote, &mut *slot) {
            (Vote::Promised { held, horizon, complete }, Some(round)) => {
                round.horizon = round.horizon.max(horizon);
                if held.as_ref() > round.highest.as_ref().map(|(id, _)| id) {
                    round.highest = held.map(|id| (id, Some(member)));
                }
                if counts {
                    round.votes.count(self.voters.ring(), member, complete);
                }
            }
            (Vote::Refused(by), _) => {
                slot.take().into_iter().for_each(|round| self.fail(round.seat, Setback::Outbid(by.clone())))
            }
            _ => {}
        }
    }

    /// A round whose entry must first be fetched, or is large, goes on alone.
    async fn apply(&self, prepared: Vec<Round<'a>>) {
        let (mut at_hand, mut alone) = (Vec::with_capacity(prepared.len()), Vec::new());
        for mut round in prepared {
            tracing::trace!(event = "prepared", key = round.seat.key, promised = %round.own.ballot, "a quorum has promised");
            match (round.highest.take(), round.own.entry.take()) {
                (None, _) => at_hand.push((Base::Absent { horizon: round.horizon }, round)),
                (Some((_, None)), Some(entry)) => at_hand.push((Base::Entry(entry), round)),
                (Some((id, holder)), _) => alone.push(self.load_and_accept(round, id, holder)),
            }
        }
        tokio::join!(biased; self.accept(at_hand), join_all(alone));
    }

    /// Loads the entry from `holder`, or from this node's own copy.
    async fn load_and_accept(&self, round: Round<'a>, id: EntryId, holder: Option<&MemberId>) {
        let (keys, store) = (vec![round.seat.key.clone()], &self.voters.replica.store);
        let load = async {
            let entry = match holder {
                Some(member) => self
                    .voters
                    .call(member, Fetch { keys })
                    .await
                    .ok()
                    .and_then(|it| it.body.entries.without_origins().next()),
                // The promise may have named an entry that was still being synced.
                None => {
                    store.sync().await?;
                    store.look_up(keys, State::get).await?.pop().flatten()
                }
            };
            entry.filter(|entry| EntryId::from(entry.version()) == id).ok_or(Setback::Changed)
        };
        match round.seat.retries.within(self.voters.view.version(), load).await {
            Some(Ok(entry)) => self.accept(vec![(Base::Entry(entry), round)]).await,
            Some(Err(setback)) => self.fail(round.seat, setback),
            None => self.fail(round.seat, Setback::NoQuorum("the key's value was not loaded in time".into())),
        }
    }

    /// Applies the operations, and has the results accepted in parts that each fit a message. A disk that is nearly full
    /// takes or refuses a part as a whole, so tombstones go apart.
    async fn accept(&self, prepared: Vec<(Base, Round<'a>)>) {
        let (now_ms, mut parts, mut bytes) = (self.voters.replica.cluster_time_ms(), BTreeMap::<_, Vec<_>>::new(), 0);
        for (base, Round { mut seat, own, .. }) in prepared {
            let entry = seat.fold.apply(&seat.key, base, own.ballot, now_ms);
            seat.retries.deadline = seat.last_deadline;
            bytes += entry.size();
            parts.entry((entry.value.is_some(), bytes / BATCH_BYTES)).or_default().push((entry, seat));
        }
        join_all(Vec::from_iter(parts.into_values().map(|part| self.commit(part)))).await;
    }

    /// The entries are logged here and pushed as any writes are. A replica counts only if it knows of nothing higher.
    async fn commit(&self, part: Vec<(Entry, Box<Seat>)>) {
        let voters = &self.voters;
        let begin =
            |(entry, seat): (_, Box<Seat>)| (Change::Accept { entry }, Some((Votes::none(seat.partition), seat)));
        let (changes, mut open): (_, Vec<_>) = part.into_iter().map(begin).unzip();
        let time = self.time_of(open.iter().flatten().map(|(_, seat)| &**seat));
        let withdraw = |(_, mut seat): (Votes, Box<Seat>), setback| {
            seat.fold.withdraw();
            self.fail(seat, setback);
        };
        let count = async {
            let mut commit = match Commit::begin(voters, changes, PlainLevel::Quorum).await {
                Ok(commit) => commit,
                Err(error) if error.is_passing() => {
                    return open.drain(..).flatten().for_each(|it| withdraw(it, error.clone().into()));
                }
                Err(error) => {
                    return open.drain(..).flatten().for_each(|(_, seat)| self.fail(seat, error.clone().into()));
                }
            };
            let refused =
                open.iter_mut().zip(&commit.outcomes).filter(|(_, it)| !matches!(it, Resolution::Written { .. }));
            refused.filter_map(|(round, _)| round.take()).for_each(|round| withdraw(round, Setback::Changed));
            while open.iter().any(Option::is_some)
                && let Some((member, verdicts)) = commit.next().await
            {
                for (index, Verdict { stored, complete, higher, .. }) in verdicts {
                    let Some((mut votes, mut seat)) = open[index].take() else { continue };
                    if stored {
                        votes.count(voters.ring(), &member, complete);
                    }
                    match higher {
                        Some(by) => self.fail(seat, Setback::Outbid(by)),
                        None if voters.is_quorum(&votes) => {
                            let results = seat.fold.choose();
                            self.node.leave_seat(*seat, results);
                        }
                        None => open[index] = Some((votes, seat)),
                    }
                }
            }
        };
        time.within(voters.view.version(), count).await;
        open.into_iter().flatten().for_each(|(votes, seat)| self.fall_short(seat, &votes));
    }
}
