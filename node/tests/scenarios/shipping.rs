//! Pushing writes, and counting the answers.

use std::collections::BTreeMap;

use understudy_cluster::{Stamp, api::Consistency, process::unix_millis};
use understudy_node::replication::rpc::messages::{Ship, Verdict};

use crate::script::{SECOND_LAYOUT, entry, healthy_cluster, layout};

/// Every entry was stored, with nothing to remark.
const STORED: BTreeMap<usize, Verdict> = BTreeMap::new();

fn stamp_in(ship: &Ship) -> Stamp {
    assert_eq!(ship.entries.0.len(), 1);
    ship.entries.0[0].0.stamp.clone()
}

#[tokio::test]
async fn a_quorum_write_is_logged_then_pushed_to_both_peers_and_one_answer_is_enough() {
    let (a, b, c) = healthy_cluster().await;
    let write = a.write("k", Some("1"), Consistency::Quorum);

    // Both peers get it, and by then it is on a's own disk.
    let (at_b, at_c) = (b.receives::<Ship>().await, c.receives::<Ship>().await);
    assert_eq!(a.stored("k").unwrap().stamp, stamp_in(&at_b.message));
    assert!(at_b.message.awaited && a.replica().store.synced() == 1 && !write.is_finished());

    // b never answers. a and c are a majority.
    let pushed = at_c.answer(STORED);
    assert_eq!(write.await.unwrap().unwrap().stamp, stamp_in(&pushed));
}

#[tokio::test]
async fn a_write_that_meets_a_higher_stamp_is_stamped_above_it_once() {
    let (a, b, _c) = healthy_cluster().await;
    let outranked_by = |stamp: &Stamp| BTreeMap::from([(0, Verdict { higher: Some(stamp.clone()), ..Verdict::PLAIN })]);
    let [in_an_hour, in_two] = [1, 2].map(|hours| entry("k", unix_millis() + hours * 3_600_000, "c").stamp);
    let write = a.write("k", Some("1"), Consistency::Quorum);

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
    let write = a.write("k", Some("1"), Consistency::Quorum);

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
    a.write("first", Some("1"), Consistency::One).await.unwrap().unwrap();
    let first = b.receives::<Ship>().await;
    assert!(!first.message.awaited);
    first.refuse();
    // On this one thread, the shipper takes the refusal before the test goes on.
    tokio::task::yield_now().await;

    // The next write is pushed alone. Its range leaves out record 1, so b will pull that.
    a.write("second", Some("2"), Consistency::One).await.unwrap().unwrap();
    let second = b.receives::<Ship>().await.answer(STORED);
    assert_eq!(stamp_in(&second), a.stored("second").unwrap().stamp);
    assert_eq!(second.range.map(|range| (range.after, range.through)), Some((1, 2)));
}

#[tokio::test]
async fn a_member_that_is_removed_during_a_quorum_write_stores_and_pushes_no_more_of_it() {
    let (a, b, _c) = healthy_cluster().await;
    let write = a.write("k", Some("1"), Consistency::Quorum);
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
