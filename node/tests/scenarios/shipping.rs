//! Pushing writes, and counting the answers.

use std::{collections::BTreeMap, time::Duration};

use understudy_cluster::{PartitionSet, Stamp, api::PlainLevel, process::unix_millis};
use understudy_node::replication::{
    Phase,
    rpc::{
        BATCH_BYTES,
        messages::{Promises, Ship, Verdict},
    },
};

use crate::script::{Node, Peer, SECOND_LAYOUT, entry, healthy_cluster, hold_sync, layout, until};

/// Every entry was stored, with nothing to remark.
const STORED: BTreeMap<usize, Verdict> = BTreeMap::new();

fn stamp_in(ship: &Ship) -> Stamp {
    assert_eq!(ship.entries.0.len(), 1);
    ship.entries.0[0].0.stamp.clone()
}

#[tokio::test]
async fn a_quorum_write_is_pushed_during_its_own_sync_and_needs_that_and_one_answer() {
    let (a, b, c) = healthy_cluster().await;
    let sync = hold_sync().await;
    let write = a.write("k", Some("1"), PlainLevel::Quorum);

    // Both peers get it, while a cannot yet read it and tells them of no record on its disk.
    let (at_b, at_c) = (b.receives::<Ship>().await, c.receives::<Ship>().await);
    assert!(at_b.message.awaited && a.stored("k").is_none());
    assert_eq!(at_b.position.map(|position| position.seq), Some(0));

    // b never answers. c alone is no majority.
    let pushed = at_c.answer(STORED);
    until("c's answer", || (a.lag_of(&c) == 0).then_some(())).await;
    assert!(!write.is_finished());

    drop(sync);
    assert_eq!(write.await.unwrap().unwrap().stamp, stamp_in(&pushed));
    assert_eq!((a.stored("k").unwrap().stamp, a.replica().store.synced()), (stamp_in(&pushed), 1));
}

#[tokio::test]
async fn a_write_that_arrives_during_a_sync_is_pushed_at_once_above_the_one_that_is_being_synced() {
    let (a, b, _c) = healthy_cluster().await;
    let sync = hold_sync().await;
    let first = a.write("k", Some("1"), PlainLevel::Quorum);
    let earlier = b.receives::<Ship>().await.answer(STORED);
    let second = a.write("k", Some("2"), PlainLevel::Quorum);
    let later = b.receives::<Ship>().await.answer(STORED);
    assert!(stamp_in(&later) > stamp_in(&earlier) && a.stored("k").is_none());
    assert!(!first.is_finished() && !second.is_finished());

    drop(sync);
    assert_eq!(first.await.unwrap().unwrap().stamp, stamp_in(&earlier));
    assert_eq!(second.await.unwrap().unwrap().stamp, stamp_in(&later));
    assert_eq!((a.stored("k").unwrap().stamp, a.replica().store.summary().total().values), (stamp_in(&later), 1));
}

#[tokio::test]
async fn an_answer_does_not_count_if_its_giver_may_have_been_refilled_from_here_during_the_sync() {
    let (a, b, _c) = healthy_cluster().await;
    let sync = hold_sync().await;
    let write = a.write("k", Some("1"), PlainLevel::Quorum);
    let first = b.receives::<Ship>().await.answer(STORED);

    // b loses its volume, and begins to refill from a, which cannot show the write yet.
    b.sends(&a, Promises { partitions: PartitionSet::ALL, has_kept_votes: false, takes_ceilings: true }).await;
    drop(sync);

    let second = b.receives::<Ship>().await;
    assert!(!write.is_finished());
    let second = second.answer(STORED);
    assert_eq!([write.await.unwrap().unwrap().stamp, stamp_in(&second)], [(); 2].map(|()| stamp_in(&first)));
}

#[tokio::test]
async fn an_answer_does_not_count_if_a_member_has_been_refilled_from_its_giver_however_often_that_happens() {
    let (a, b, _c) = healthy_cluster().await;
    let write = a.write("k", Some("1"), PlainLevel::Quorum);

    // Each refill may have come before b stored the write. There are more of them than a write has pauses.
    for _ in 0..8 {
        let ship = b.receives::<Ship>().await;
        b.facts.lock().generation += 1;
        ship.answer(STORED);
    }
    let last = b.receives::<Ship>().await;
    assert!(!write.is_finished());
    let last = last.answer(STORED);
    assert_eq!(write.await.unwrap().unwrap().stamp, stamp_in(&last));
}

#[tokio::test]
async fn writes_that_need_many_batches_wait_for_one_batch_window_and_not_for_one_each() {
    let (b, c) = (Peer::new("b", 2), Peer::new("c", 3));
    let a = Node::start_with(&b, &c, |settings| settings.batch_window = Duration::from_secs(5));
    a.reaches(Phase::Serving).await;

    // Each fills a batch, and sixteen windows would outlast the request timeout.
    let value: &str = "v".repeat(BATCH_BYTES).leak();
    let writes: Vec<_> =
        (0..16).map(|number| a.write(&format!("k{number}"), Some(value), PlainLevel::Quorum)).collect();
    for _ in &writes {
        b.receives::<Ship>().await.answer(STORED);
    }
    for write in writes {
        write.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_write_is_pushed_again_if_the_layout_has_changed_during_its_sync() {
    for level in [PlainLevel::One, PlainLevel::Quorum] {
        let (a, b, _c) = healthy_cluster().await;
        let sync = hold_sync().await;
        let write = a.write("k", Some("1"), level);
        let first = b.receives::<Ship>().await.answer(STORED);

        // From here on a new owner could pull from a, and would not find the write.
        b.facts.lock().layout = SECOND_LAYOUT;
        a.replica().state.offer_layout(layout(SECOND_LAYOUT));
        until("the new layout", || a.replica().view().filter(|view| view.version() == SECOND_LAYOUT)).await;
        drop(sync);

        // Every holder gets it again, and only an answer to that can make a quorum.
        let mut again = b.receives::<Ship>().await;
        assert_eq!(again.message.entries.0[0].0.stamp, stamp_in(&first));
        if level == PlainLevel::Quorum && !again.message.awaited {
            again.answer(STORED);
            again = b.receives::<Ship>().await;
        }
        assert!(level == PlainLevel::One || !write.is_finished());
        again.answer(STORED);
        assert_eq!(write.await.unwrap().unwrap().stamp, stamp_in(&first));
    }
}

#[tokio::test]
async fn a_write_that_meets_a_higher_stamp_is_stamped_above_it_once() {
    let (a, b, _c) = healthy_cluster().await;
    let outranked_by = |stamp: &Stamp| BTreeMap::from([(0, Verdict { higher: Some(stamp.clone()), ..Verdict::PLAIN })]);
    let [in_an_hour, in_two] = [1, 2].map(|hours| entry("k", unix_millis() + hours * 3_600_000, "c").stamp);
    let write = a.write("k", Some("1"), PlainLevel::Quorum);

    // b holds an earlier write from c, whose clock is an hour fast.
    b.receives::<Ship>().await.answer(outranked_by(&in_an_hour));

    // a pushes its write again, above that. Whatever is higher still was written concurrently, and may win.
    let second = b.receives::<Ship>().await.answer(outranked_by(&in_two));
    assert!(stamp_in(&second) > in_an_hour);
    assert_eq!(write.await.unwrap().unwrap().stamp, stamp_in(&second));
}

#[tokio::test]
async fn a_replica_with_a_newer_layout_or_an_incomplete_copy_does_not_count() {
    let (a, b, c) = healthy_cluster().await;
    let write = a.write("k", Some("1"), PlainLevel::Quorum);

    // b has moved on to a layout that a has not heard of, and c is being refilled. Both store the write.
    b.facts.lock().layout = SECOND_LAYOUT;
    let first = b.receives::<Ship>().await.answer(STORED);
    c.receives::<Ship>().await.answer(BTreeMap::from([(0, Verdict { complete: false, ..Verdict::PLAIN })]));

    // That was no quorum, so a pushes the same entry again. c's copy is complete by now.
    let second = c.receives::<Ship>().await.answer(STORED);
    assert_eq!([write.await.unwrap().unwrap().stamp, stamp_in(&second)], [(); 2].map(|()| stamp_in(&first)));
}

#[tokio::test]
async fn a_write_at_one_waits_for_nobody_and_is_not_pushed_again_after_a_failure() {
    let (a, b, _c) = healthy_cluster().await;
    a.write("first", Some("1"), PlainLevel::One).await.unwrap().unwrap();
    let first = b.receives::<Ship>().await;
    assert!(!first.message.awaited);
    first.refuse();
    // On this one thread, the shipper takes the refusal before the test goes on.
    tokio::task::yield_now().await;

    // The next write is pushed alone. Its range leaves out record 1, so b will pull that.
    a.write("second", Some("2"), PlainLevel::One).await.unwrap().unwrap();
    let second = b.receives::<Ship>().await.answer(STORED);
    assert_eq!(stamp_in(&second), a.stored("second").unwrap().stamp);
    assert_eq!(second.range.map(|range| (range.after, range.through)), Some((1, 2)));
}

#[tokio::test]
async fn a_member_that_is_removed_during_a_quorum_write_stores_and_pushes_no_more_of_it() {
    let (a, b, _c) = healthy_cluster().await;
    let write = a.write("k", Some("1"), PlainLevel::Quorum);
    let _unanswered = b.receives::<Ship>().await;

    // A new layout would otherwise start another round. But purges no longer wait for a, so the key may be gone by then.
    let mut without_a = layout(SECOND_LAYOUT);
    without_a.members.remove(a.replica().id());
    without_a.current.slots.remove(0);
    without_a.current.replication_factor = 2;
    a.replica().state.offer_layout(without_a);

    let error = write.await.unwrap().unwrap_err();
    assert!(error.message.contains("may still have been applied"), "{error}");
    assert!(!b.has_received::<Ship>());
}
