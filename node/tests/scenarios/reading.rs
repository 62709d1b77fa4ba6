//! Quorum reads through `a`, which must never return an entry that a later one could miss.

use std::collections::BTreeMap;

use understudy_cluster::{Entry, PartitionSet, api::PlainLevel, process::unix_millis};
use understudy_node::{
    replication::rpc::{
        Entries,
        messages::{Coverage, Found, Peek, Read, Ship, Verdict},
    },
    storage::Position,
};

use crate::script::{Node, Peer, entry, healthy_cluster};

fn found(entry: Option<&Entry>) -> Found {
    let coverage = Coverage { served: PartitionSet::ALL, complete: PartitionSet::ALL };
    Found { entries: entry.into_iter().cloned().collect(), answered: 1, contested: Default::default(), coverage }
}

/// An entry that `a` holds, and perhaps no other member.
async fn pushed_by(peer: &Peer, a: &Node) -> Entry {
    let entry = entry("k", unix_millis(), "b");
    peer.sends(a, Ship::<Entries> { entries: [entry.clone()].into_iter().collect(), range: None, awaited: true }).await;
    entry
}

#[tokio::test]
async fn an_entry_that_a_majority_has_is_returned_with_no_write() {
    let (a, b, c) = healthy_cluster().await;
    let held = pushed_by(&b, &a).await;
    let read = a.read("k", PlainLevel::Quorum);
    b.receives::<Read>().await.answer(found(Some(&held)));
    assert_eq!(read.await.unwrap(), Ok(Some(held)));
    assert!(!b.has_received::<Ship>() && !c.has_received::<Ship>());
}

#[tokio::test]
async fn an_entry_that_only_a_peer_has_is_stored_here_before_it_is_returned() {
    let (a, b, _c) = healthy_cluster().await;
    let (theirs, read) = (entry("k", unix_millis(), "b"), a.read("k", PlainLevel::Quorum));
    b.receives::<Read>().await.answer(found(Some(&theirs)));
    assert_eq!(read.await.unwrap(), Ok(Some(theirs.clone())));
    assert_eq!(a.stored("k"), Some(theirs));
}

#[tokio::test]
async fn an_entry_that_only_this_node_has_is_returned_once_another_owner_has_stored_it() {
    let (a, b, c) = healthy_cluster().await;
    let held = pushed_by(&b, &a).await;
    let read = a.read("k", PlainLevel::Quorum);
    b.receives::<Read>().await.answer(found(None));

    // b does not answer, so c is asked too.
    let (_unanswered, write_back) = (b.receives::<Ship>().await, c.receives::<Ship>().await);
    assert!(write_back.message.awaited && !read.is_finished());
    assert_eq!(write_back.answer(BTreeMap::new()).entries.0, [(held.clone(), Some(Position::WRITE_BACK))]);
    assert_eq!(read.await.unwrap(), Ok(Some(held)));
}

#[tokio::test]
async fn if_no_other_owner_can_store_the_newest_entry_the_one_that_they_agree_on_is_returned() {
    let (a, b, c) = healthy_cluster().await;
    pushed_by(&b, &a).await;
    let (older, read) = (entry("k", 5, "b"), a.read("k", PlainLevel::Quorum));
    b.receives::<Read>().await.answer(found(Some(&older)));
    for peer in [&b, &c] {
        peer.receives::<Ship>().await.refuse();
    }
    for peer in [&b, &c] {
        peer.receives::<Read>().await.answer(found(Some(&older)));
    }
    assert_eq!(read.await.unwrap(), Ok(Some(older)));
}

#[tokio::test]
async fn an_entry_under_a_promise_is_left_to_a_linearizable_read_though_a_majority_has_it() {
    let (a, b, _c) = healthy_cluster().await;
    let held = pushed_by(&b, &a).await;
    let read = a.read("k", PlainLevel::Quorum);
    b.receives::<Read>().await.answer(Found { contested: ["k".into()].into(), ..found(Some(&held)) });
    let ballot = entry("k", unix_millis() + 100, "c").stamp;
    b.receives::<Ship>()
        .await
        .answer([(0, Verdict { higher: Some(ballot), met_ballot: true, ..Verdict::PLAIN })].into());
    b.receives::<Peek>().await;
    assert!(!read.is_finished());
}

#[tokio::test]
async fn a_peer_that_may_have_refilled_another_owner_during_the_read_must_confirm_its_entry() {
    let (a, b, c) = healthy_cluster().await;
    let held = pushed_by(&b, &a).await;
    let read = a.read("k", PlainLevel::Quorum);
    let asked = b.receives::<Read>().await;
    b.facts.lock().generation += 1;
    asked.answer(found(Some(&held)));
    b.receives::<Ship>().await.answer(BTreeMap::new());
    let write_back = c.receives::<Ship>().await;
    assert!(!read.is_finished());
    write_back.answer(BTreeMap::new());
    assert_eq!(read.await.unwrap(), Ok(Some(held)));
}

#[tokio::test]
async fn a_higher_entry_confirms_no_value_that_another_owner_may_have_purged() {
    let (a, b, c) = healthy_cluster().await;
    let deleted = pushed_by(&b, &a).await;
    let tombstone = Entry { value: None, ..entry("k", deleted.stamp.millis + 1, "b") };
    let read = a.read("k", PlainLevel::Quorum);
    b.receives::<Read>().await.answer(found(None));
    let refused = || [(0, Verdict { stored: false, ..Verdict::PLAIN })].into();
    b.receives::<Ship>().await.answer(refused());
    c.receives::<Ship>()
        .await
        .answer([(0, Verdict { higher: Some(tombstone.stamp.clone()), ..Verdict::PLAIN })].into());

    b.receives::<Read>().await.answer(found(None));
    c.receives::<Read>().await.answer(found(Some(&tombstone)));
    b.receives::<Ship>().await.answer(refused());
    assert_eq!(read.await.unwrap(), Ok(None));
}
