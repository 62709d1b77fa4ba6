//! Removing tombstones without bringing keys back.

use std::time::Duration;

use futures::{FutureExt, future::pending};
use tokio::{task::yield_now, time::sleep};
use understudy_cluster::{Entry, Incarnation, PartitionSet, api::PlainLevel, process::unix_millis};
use understudy_node::replication::{
    Phase,
    rpc::{
        Entries,
        messages::{Confirm, Coverage, Found, Purge, Read, Ship, Verdict},
    },
};

use crate::script::{Node, Peer, entry, healthy_cluster, hold_file_work, until};

#[tokio::test]
async fn a_tombstone_is_purged_only_after_every_member_has_confirmed_it() {
    let (a, b, c) = healthy_cluster().await;
    a.write("k", None, PlainLevel::One).await.unwrap().unwrap();

    // c refuses the first round.
    b.receives::<Confirm>().await.answer(PartitionSet::NONE);
    c.receives::<Confirm>().await.refuse();

    // In the second, c may still have an older version of the key.
    b.receives::<Confirm>().await.answer(PartitionSet::NONE);
    c.receives::<Confirm>().await.answer(PartitionSet::ALL);

    // Neither round has removed anything.
    let (at_b, at_c) = (b.receives::<Confirm>().await, c.receives::<Confirm>().await);
    assert!(a.stored("k").is_some() && !b.has_received::<Purge>() && !c.has_received::<Purge>());

    // Both confirm the third.
    at_b.answer(PartitionSet::NONE);
    at_c.answer(PartitionSet::NONE);
    for peer in [&b, &c] {
        assert_eq!(peer.receives::<Purge>().await.answer(()).tombstones.0[0].0.key, "k");
    }
    until("the tombstone to go", || a.stored("k").is_none().then_some(())).await;
}

#[tokio::test]
async fn a_confirmation_does_not_count_from_a_run_that_no_probe_has_seen() {
    let (a, b, c) = healthy_cluster().await;
    a.write("k", None, PlainLevel::One).await.unwrap().unwrap();
    let (at_b, at_c) = (b.receives::<Confirm>().await, c.receives::<Confirm>().await);

    // b confirms from a new volume, and then gets its old one back, which may still have a value.
    let old = std::mem::replace(&mut b.facts.lock().log_end.incarnation, Incarnation(99));
    at_b.answer(PartitionSet::NONE);
    b.facts.lock().log_end.incarnation = old;
    at_c.answer(PartitionSet::NONE);

    let (at_b, at_c) = (b.receives::<Confirm>().await, c.receives::<Confirm>().await);
    assert!(a.stored("k").is_some() && !c.has_received::<Purge>());
    at_b.answer(PartitionSet::NONE);
    at_c.answer(PartitionSet::NONE);
    until("the tombstone to go", || a.stored("k").is_none().then_some(())).await;
}

#[tokio::test]
async fn a_purge_is_not_confirmed_to_a_run_that_no_probe_has_seen() {
    let (a, b, _c) = healthy_cluster().await;
    let confirm = || Confirm { due_ms: 6, horizon: 6, tombstones: Entries::default() };
    b.facts.lock().log_end.incarnation = Incarnation(99);
    assert!(b.asks(&a, confirm()).await.is_err_and(|refusal| refusal.0.contains("yet to probe")));

    b.is_seen_in_run(Incarnation(99)).await;
    b.sends(&a, confirm()).await;
}

#[tokio::test]
async fn the_run_that_a_purge_was_confirmed_to_is_remembered_across_a_crash() {
    let (a, b, _c) = healthy_cluster().await;
    for run in [Incarnation(98), Incarnation(99)] {
        b.is_seen_in_run(run).await;
        b.sends(&a, Confirm { due_ms: 6, horizon: 6, tombstones: Entries::default() }).await;
        assert_eq!(a.saved_run_of(&b), Some(run));
    }
}

#[tokio::test]
async fn a_save_whose_request_was_dropped_does_not_undo_a_later_one() {
    let (b, c) = (Peer::new("b", 2), Peer::new("c", 3));
    // A long grace makes its own purge scans rare, which could be held up in place of the save.
    let a = Node::start_with(&b, &c, |settings| settings.tombstone_grace = Duration::from_secs(3600));
    a.reaches(Phase::Serving).await;
    let confirm = || b.sends(&a, Confirm { due_ms: 6, horizon: 6, tombstones: Entries::default() });

    // The leader hangs up while a's save waits for the disk.
    b.is_seen_in_run(Incarnation(98)).await;
    let held = tokio::select! {
        held = hold_file_work() => held,
        () = confirm().then(|_| pending()) => unreachable!(),
    };

    // A later save has every chance to overtake it.
    b.is_seen_in_run(Incarnation(99)).await;
    tokio::join!(confirm(), sleep(Duration::from_millis(200)).map(|()| drop(held)));
    yield_now().await;
    assert_eq!(a.saved_run_of(&b), Some(Incarnation(99)));
}

#[tokio::test]
async fn a_member_that_returns_during_the_first_round_learns_of_the_purge_from_its_leader() {
    let (a, b, c) = healthy_cluster().await;
    a.write("k", None, PlainLevel::One).await.unwrap().unwrap();
    let _unanswered = c.receives::<Confirm>().await;
    let Confirm { horizon, .. } = b.receives::<Confirm>().await.answer(PartitionSet::NONE);

    // If b now had an old volume back, only this horizon would tell it to discard.
    assert!(b.sends(&a, b.probe()).await.body.horizon >= horizon);
}

#[tokio::test]
async fn a_write_that_arrives_after_its_key_was_deleted_and_purged_is_refused() {
    let (a, b, c) = healthy_cluster().await;
    let deleted = a.write("k", None, PlainLevel::One).await.unwrap().unwrap().stamp;
    for peer in [&b, &c] {
        peer.receives::<Confirm>().await.answer(PartitionSet::NONE);
    }
    until("the tombstone to go", || a.stored("k").is_none().then_some(())).await;

    // b wrote the key just before the delete, and the push has been under way ever since.
    let late = Entries(vec![(entry("k", deleted.millis - 1, "b"), Some(b.facts.lock().log_end))]);
    let verdict = &b.sends(&a, Ship::<Entries> { entries: late, range: None, awaited: true }).await.body[&0];

    // a names a stamp above its GC horizon, under which b can write again if a client still waits.
    assert!(!verdict.stored && verdict.higher > Some(deleted));
    assert_eq!(a.stored("k"), None);
}

#[tokio::test]
async fn a_purge_goes_by_the_slowest_clock() {
    let (a, b, c) = healthy_cluster().await;

    // To a, it is as if its own clock and b's had jumped an hour ahead.
    c.facts.lock().clock_lag_ms = 3_600_000;
    c.sends(&a, c.probe()).await;

    // Of two tombstones, only the old one is due by c's clock. The GC horizon stays behind that clock too.
    let tombstone = |key, millis| Entry { value: None, ..entry(key, millis, "b") };
    let entries = [tombstone("old", 5), tombstone("recent", unix_millis() - 60_000)].into_iter().collect();
    b.sends(&a, Ship::<Entries> { entries, range: None, awaited: true }).await;
    let Confirm { tombstones, horizon, .. } = b.receives::<Confirm>().await.message;
    assert_eq!(Vec::from_iter(tombstones.without_origins().map(|it| it.key)), ["old"]);
    assert!(horizon <= c.probe().clock_ms);
}

#[tokio::test]
async fn a_quorum_read_does_not_return_a_value_that_was_purged_between_two_answers() {
    let (a, b, c) = healthy_cluster().await;
    let coverage = Coverage { served: PartitionSet::ALL, complete: PartitionSet::ALL };
    let nothing = || Found { entries: Entries::default(), answered: 1, contested: Default::default(), coverage };
    let (value, tombstone) = (entry("k", 5, "b"), Entry { value: None, ..entry("k", 6, "b") });
    b.sends(&a, Ship::<Entries> { entries: [value].into_iter().collect(), range: None, awaited: true }).await;

    // The key has been deleted, which a does not know yet. It reads its own old value, and asks b.
    let read = a.read("k", PlainLevel::Quorum);
    let first = b.receives::<Read>().await;

    // Before b answers, the tombstone reaches a, and is purged from both.
    let tombstones: Entries = [tombstone].into_iter().collect();
    b.sends(&a, Confirm { due_ms: 6, horizon: 6, tombstones: tombstones.clone() }).await;
    b.sends(&a, Purge { tombstones }).await;
    first.answer(nothing());

    // A value wins against no entry, but the others refuse to store it again. So a reads again.
    for peer in [&b, &c] {
        let refused = Verdict { stored: false, ..Verdict::PLAIN };
        peer.receives::<Ship>().await.answer([(0, refused)].into());
    }
    for peer in [&b, &c] {
        peer.receives::<Read>().await.answer(nothing());
    }
    assert_eq!(read.await.unwrap(), Ok(None));
}
