//! Rounds of linearizable operations, with `a` as their proposer or as an acceptor.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use futures::{StreamExt, stream::FuturesUnordered};
use understudy_cluster::{
    Entry, KeyVersion, Lineage, Partition, PartitionSet, Stamp, Value,
    api::{Condition, PlainLevel, code},
    process::unix_millis,
};
use understudy_node::{
    operation::{Action, Decision, Operation},
    replication::{
        Phase,
        rpc::{
            Entries,
            messages::{
                Ballot, Confirm, Done, Fetch, Fetched, Peek, Peeked, Prepare, Promises, Propose, Ship, Task, Verdict,
                Vote,
            },
        },
    },
};

use crate::script::{FIRST_LAYOUT, Node, Peer, SECOND_LAYOUT, entry, healthy_cluster, hold_sync, layout};

fn key_proposed_by_a() -> String {
    let layout = layout(FIRST_LAYOUT);
    (0..)
        .map(|number| format!("k{number}"))
        .find(|key| layout.proposers(Partition::of(key))[0].as_str() == "a")
        .unwrap()
}

fn promised(held: Option<&Entry>) -> Vec<Vote> {
    vec![Vote::Promised { held: held.map(|entry| entry.version().into()), horizon: 0, complete: true }]
}

fn number(value: i64) -> Option<Value> {
    Some(Value::Json(value.to_string().into()))
}

fn pushed(ship: Ship) -> Entry {
    ship.entries.without_origins().last().unwrap()
}

async fn prepares(peer: &Peer, a: &Node, stamp: &Stamp) -> Vote {
    let ballots = vec![Ballot { key: "k".into(), stamp: stamp.clone(), is_forced: false }];
    peer.sends(a, Prepare { ballots }).await.body.remove(0)
}

async fn pushes(peer: &Peer, a: &Node, entry: Entry) -> Verdict {
    let entries = Entries(vec![(entry, Some(peer.facts.lock().log_end))]);
    peer.sends(a, Ship { entries, range: None, awaited: true }).await.body.remove(&0).unwrap_or(Verdict::PLAIN)
}

#[tokio::test]
async fn an_accept_that_was_refused_and_then_built_on_is_not_applied_twice() {
    let ((a, b, _c), key) = (healthy_cluster().await, key_proposed_by_a());
    let increment = a.execute(&key, Action::Increment(1, None));
    b.receives::<Prepare>().await.answer(promised(None));

    // By the time that a's entry reaches b, c has prepared a higher ballot there.
    let accept = b.receives::<Ship>().await;
    let first = accept.message.entries.0[0].0.clone();
    let rival = Stamp { millis: first.stamp.millis + 1, counter: 0, node: "c".parse().unwrap() };
    accept.answer(BTreeMap::from([(0, Verdict { higher: Some(rival.clone()), met_ballot: true, ..Verdict::PLAIN })]));

    // c found a's entry elsewhere, and added 10 to it.
    let mut lineage =
        Lineage { version: KeyVersion::new(&rival, 1), ..Lineage::clone(first.lineage.as_ref().unwrap()) };
    lineage.note_round(rival.clone());
    let built = Entry { stamp: rival, value: number(11), lineage: Some(Arc::new(lineage)), ..first.clone() };
    b.receives::<Prepare>().await.answer(promised(Some(&built)));
    b.receives::<Fetch>().await.answer(Fetched { entries: [built.clone()].into_iter().collect(), answered: 1 });

    // a has that entry chosen as it is, and answers as its first attempt would have.
    let second = pushed(b.receives::<Ship>().await.answer(BTreeMap::new()));
    assert_eq!((&second.value, second.key_version()), (&number(11), built.key_version()));
    let decision = increment.await.unwrap().unwrap();
    assert_eq!((decision.value, decision.version), (number(1), first.key_version()));
}

#[tokio::test]
async fn an_accept_that_a_plain_write_has_hidden_is_counted_as_unknown_and_not_applied_again() {
    let ((a, b, _c), key) = (healthy_cluster().await, key_proposed_by_a());
    let increment = a.execute(&key, Action::Increment(1, None));
    b.receives::<Prepare>().await.answer(promised(None));

    // b has a later plain write, which does not say what it has replaced.
    let accept = b.receives::<Ship>().await;
    let plain = Entry { value: number(7), ..entry(&key, accept.message.entries.0[0].0.stamp.millis + 1, "c") };
    accept.answer(BTreeMap::from([(0, Verdict { higher: Some(plain.stamp.clone()), ..Verdict::PLAIN })]));
    b.receives::<Prepare>().await.answer(promised(Some(&plain)));
    b.receives::<Fetch>().await.answer(Fetched { entries: [plain].into_iter().collect(), answered: 1 });

    assert_eq!(pushed(b.receives::<Ship>().await.answer(BTreeMap::new())).value, number(7));
    assert!(increment.await.unwrap().is_err_and(|error| error.code == code::OUTCOME_UNKNOWN));
    assert_eq!(a.replica().metrics.linearizable_unknown.get(), 1);
}

#[tokio::test]
async fn a_promise_does_not_count_if_a_member_has_pulled_from_its_giver_since_the_round_began() {
    let ((a, b, c), key) = (healthy_cluster().await, key_proposed_by_a());
    let _increment = a.execute(&key, Action::Increment(1, None));
    let first = b.receives::<Prepare>().await;
    b.facts.lock().generation += 1;
    let ballot = first.answer(promised(None)).ballots.remove(0).stamp;
    c.receives::<Prepare>().await.refuse();

    // Nothing is written under that ballot, and a begins again.
    let again = b.receives::<Prepare>().await;
    assert!(again.message.ballots[0].stamp > ballot && a.stored(&key).is_none());
}

#[tokio::test]
async fn an_accept_does_not_count_if_a_member_has_pulled_from_the_proposer_during_its_sync() {
    let ((a, b, _c), key) = (healthy_cluster().await, key_proposed_by_a());
    let increment = a.execute(&key, Action::Increment(1, None));
    let prepare = b.receives::<Prepare>().await;
    a.replica().store.sync().await.unwrap();
    let sync = hold_sync().await;
    prepare.answer(promised(None));

    // b accepts, loses its volume, and begins to refill from a, which cannot show the entry yet.
    b.receives::<Ship>().await.answer(BTreeMap::new());
    b.sends(&a, Promises { partitions: PartitionSet::ALL, has_kept_votes: false, takes_ceilings: true }).await;
    drop(sync);

    // Another round has the same sum chosen.
    b.receives::<Prepare>().await.answer(promised(None));
    assert_eq!(pushed(b.receives::<Ship>().await.answer(BTreeMap::new())).value, number(1));
    assert_eq!(increment.await.unwrap().unwrap().value, number(1));
}

#[tokio::test]
async fn a_round_goes_on_through_the_pull_of_a_member_that_has_lost_no_vote() {
    let ((a, b, c), key) = (healthy_cluster().await, key_proposed_by_a());
    let pull = || Promises { partitions: PartitionSet::ALL, has_kept_votes: true, takes_ceilings: true };
    let increment = a.execute(&key, Action::Increment(1, None));
    let prepare = b.receives::<Prepare>().await;
    a.replica().store.sync().await.unwrap();
    c.sends(&a, pull()).await;
    let sync = hold_sync().await;
    let ballot = prepare.answer(promised(None)).ballots.remove(0).stamp;
    b.receives::<Ship>().await.answer(BTreeMap::new());
    c.sends(&a, pull()).await;
    drop(sync);
    assert_eq!(increment.await.unwrap().unwrap().stamp, ballot);
}

#[tokio::test]
async fn a_displaced_proposer_asks_its_successor_about_its_accept_and_hands_back_the_rest() {
    let ((a, b, c), key) = (healthy_cluster().await, key_proposed_by_a());
    let applied = a.execute(&key, Action::Increment(1, None));
    b.receives::<Prepare>().await.answer(promised(None));
    let unanswered = b.receives::<Ship>().await;
    let accepted = unanswered.message.entries.0[0].0.clone();
    let queued = a.execute(&key, Action::Increment(10, None));
    tokio::task::yield_now().await;

    // b and c take the key over.
    let mut moved = layout(SECOND_LAYOUT);
    moved.current.slots.remove(0);
    moved.current.replication_factor = 2;
    let successor = if moved.proposers(Partition::of(&key))[0].as_str() == "b" { &b } else { &c };
    [&b, &c].iter().for_each(|peer| peer.facts.lock().layout = SECOND_LAYOUT);
    a.replica().state.offer_layout(moved);

    // a prepares no ballot of its own. The successor's round has built on a's entry, so that increment is done.
    let finished = Done::Finished(accepted.stamp.clone(), accepted.lineage.clone().unwrap());
    let asked = successor.receives::<Propose>().await.answer(vec![Some(Ok(finished))]);
    assert!(matches!(&asked.proposals[0].task, Task::Finish { ballot, .. } if *ballot >= accepted.stamp));
    assert_eq!(applied.await.unwrap().unwrap().value, number(1));

    // The other was never applied, and goes to the successor.
    let (stamp, version) = (accepted.stamp.clone(), accepted.key_version());
    let decided = Done::Decided(Decision { stamp, version, value: number(11), expires_at: None });
    let passed_on = successor.receives::<Propose>().await.answer(vec![Some(Ok(decided))]);
    assert!(matches!(passed_on.proposals[0].task.action(), Some(Action::Increment(10, _))));
    assert_eq!(queued.await.unwrap().unwrap().value, number(11));
    assert!(!b.has_received::<Prepare>());
}

#[tokio::test]
async fn beside_writes_at_one_a_round_and_a_false_condition_wait_for_the_owner_that_no_quorum_needs() {
    let ((a, b, c), key) = (healthy_cluster().await, key_proposed_by_a());
    let acknowledged = Entry { value: number(100), ..entry(&key, unix_millis() - 1, "c") };
    let (condition, action) = (Some(Condition::Version(acknowledged.key_version())), Action::Increment(1, None));
    let sum = a.run(Operation { key, condition, action, asks_every_owner: true });

    // Only c has the write. By a and b alone, the condition would be false, and the sum 1.
    let peeked = |held: Option<&Entry>| {
        let (fingerprint, stamp) = held.map(|it| (it.fingerprint(), it.stamp.clone())).unzip();
        vec![Peeked { fingerprint, stamp, contested: false, complete: true }]
    };
    b.receives::<Peek>().await.answer(peeked(None));
    c.receives::<Peek>().await.answer(peeked(Some(&acknowledged)));
    b.receives::<Prepare>().await.answer(promised(None));
    c.receives::<Prepare>().await.answer(promised(Some(&acknowledged)));
    c.receives::<Fetch>().await.answer(Fetched { entries: [acknowledged].into_iter().collect(), answered: 1 });
    b.receives::<Ship>().await.answer(BTreeMap::new());
    assert_eq!(sum.await.unwrap().unwrap().value, number(101));
}

#[tokio::test]
async fn a_read_needs_a_round_only_if_no_quorum_is_free_of_promises() {
    let ((a, b, c), key) = (healthy_cluster().await, key_proposed_by_a());
    let absent = |contested| vec![Peeked { fingerprint: None, contested, complete: true, stamp: None }];
    let read = a.execute(&key, Action::Get);
    b.receives::<Peek>().await.answer(absent(false));
    assert_eq!(read.await.unwrap().unwrap_err().code, code::NOT_FOUND);
    assert_eq!(a.replica().store.head(), 0);

    let read = a.execute(&key, Action::Get);
    b.receives::<Peek>().await.answer(absent(true));
    c.receives::<Peek>().await.answer(absent(true));
    b.receives::<Prepare>().await.answer(promised(None));
    assert_eq!(pushed(b.receives::<Ship>().await.answer(BTreeMap::new())).value, None);
    assert_eq!(read.await.unwrap().unwrap_err().code, code::NOT_FOUND);
}

#[tokio::test]
async fn a_plain_write_below_a_ballot_is_told_so_even_after_another_has_replaced_the_promise() {
    let (a, b, c) = healthy_cluster().await;
    let (now, ballot) = (unix_millis(), entry("k", unix_millis() + 100, "b").stamp);
    assert!(matches!(prepares(&b, &a, &ballot).await, Vote::Promised { held: None, .. }));
    assert!(matches!(prepares(&b, &a, &ballot).await, Vote::Refused(_)));
    assert!(pushes(&c, &a, entry("k", now, "c")).await.met_ballot);

    assert_eq!(pushes(&c, &a, entry("k", ballot.millis + 10, "c")).await, Verdict::PLAIN);
    assert!(pushes(&c, &a, entry("k", now + 1, "c")).await.met_ballot);
    // Above the ballot, it has merely lost to a concurrent write.
    assert!(!pushes(&c, &a, entry("k", ballot.millis + 5, "c")).await.met_ballot);
}

#[tokio::test]
async fn a_quorum_write_is_stamped_again_for_as_long_as_it_meets_ballots() {
    let (a, b, _c) = healthy_cluster().await;
    let write = a.write("k", Some("v"), PlainLevel::Quorum);
    let mut ballot = entry("k", unix_millis(), "c").stamp;
    for _ in 0..3 {
        ballot.millis += 10_000;
        let verdict = Verdict { higher: Some(ballot.clone()), met_ballot: true, ..Verdict::PLAIN };
        b.receives::<Ship>().await.answer(BTreeMap::from([(0, verdict)]));
    }
    b.receives::<Ship>().await.answer(BTreeMap::new());
    assert!(write.await.unwrap().unwrap().stamp > ballot);
}

#[tokio::test]
async fn a_promise_holds_up_the_purge_of_its_key() {
    let (a, b, _c) = healthy_cluster().await;
    prepares(&b, &a, &entry("k", unix_millis(), "b").stamp).await;
    let tombstones = ["k", "other"].map(|key| Entry { value: None, ..entry(key, 6, "b") }).into_iter().collect();
    let blocked = b.sends(&a, Confirm { due_ms: 6, horizon: 6, tombstones }).await.body;
    assert_eq!(blocked, PartitionSet::from_iter([Partition::of("k")]));
}

#[tokio::test]
async fn a_member_takes_over_the_promises_of_those_it_pulls_from() {
    let (b, c, ballot) = (Peer::new("b", 2), Peer::new("c", 3), entry("k", unix_millis() + 100, "c").stamp);
    b.facts.lock().promises.push(("k".into(), ballot.clone()));
    let a = Node::start(&b, &c);
    a.reaches(Phase::Serving).await;
    let lower = Stamp { millis: ballot.millis - 1, ..ballot.clone() };
    assert!(matches!(prepares(&b, &a, &lower).await, Vote::Refused(by) if by == ballot));
}

#[tokio::test]
async fn past_two_mebibytes_of_promises_only_a_forced_one_is_given_until_some_have_ended() {
    let ((a, b, _c), stamp) = (healthy_cluster().await, entry("k", unix_millis(), "b").stamp);
    let key = |number: usize| format!("{number:01000}");
    let promises = async |numbers: Range<usize>, is_forced| {
        let ballots = numbers.map(|number| Ballot { key: key(number), stamp: stamp.clone(), is_forced }).collect();
        b.sends(&a, Prepare { ballots }).await.body.iter().filter(|it| matches!(it, Vote::Promised { .. })).count()
    };
    for first in [0, 10_000] {
        let mut given = 0;
        for from in (first..first + 3000).step_by(100) {
            given += promises(from..from + 100, false).await;
        }
        assert!((1800..=2100).contains(&given), "{given} promises with keys of 1,000 bytes were given");
        assert_eq!(promises(first + given..first + given + 1, true).await, 1);

        let above = |number| (entry(&key(number), stamp.millis + 1, "b"), Some(b.facts.lock().log_end));
        let entries = Entries((first..=first + given).map(above).collect());
        b.sends(&a, Ship { entries, range: None, awaited: true }).await;
        assert_eq!(a.replica().store.summary().ballots.promises().len(), 0);
    }
}

#[tokio::test]
async fn a_proposer_refuses_the_operation_after_its_limit_and_serves_the_others() {
    let ((a, b, _c), key) = (healthy_cluster().await, key_proposed_by_a());
    let mut increments: FuturesUnordered<_> =
        (0..=16_384).map(|_| a.execute(&key, Action::Increment(1, None))).collect();
    assert_eq!(increments.next().await.unwrap().unwrap().unwrap_err().code, code::OVERLOADED);
    b.receives::<Prepare>().await.answer(promised(None));
    b.receives::<Ship>().await.answer(BTreeMap::new());
    assert_eq!(increments.next().await.unwrap().unwrap().unwrap().value, number(1));
}

#[tokio::test]
async fn a_read_leaves_a_proposer_that_still_holds_a_write_of_its_group() {
    let ((a, b, c), layout) = (healthy_cluster().await, layout(FIRST_LAYOUT));
    let is_for_b_then_c =
        |key: &String| layout.proposers(Partition::of(key))[..2].iter().map(|it| it.as_str()).eq(["b", "c"]);
    let mut keys = (0..).map(|number| format!("k{number}")).filter(is_for_b_then_c);
    let (read, written) = (keys.next().unwrap(), keys.next().unwrap());
    // With this promise, a's own copy cannot answer the read.
    let stamp = Stamp { millis: unix_millis(), counter: 0, node: "b".parse().unwrap() };
    b.sends(&a, Prepare { ballots: vec![Ballot { key: read.clone(), stamp, is_forced: false }] }).await;

    let _requests = [a.execute(&read, Action::Get), a.execute(&written, Action::Increment(1, None))];
    let mut calls = [b.receives::<Propose>().await, b.receives::<Propose>().await];
    calls.sort_by_key(|call| call.message.proposals[0].task.key() == written);
    let [of_read, _held] = calls;
    of_read.refuse();
    assert!(matches!(&c.receives::<Propose>().await.message.proposals[0].task, Task::Run(it) if it.key == read));
}
