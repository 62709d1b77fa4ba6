//! Pulling what was never pushed.

use understudy_cluster::{Entry, Incarnation, PartitionSet, api::PlainLevel, process::unix_millis};
use understudy_node::replication::{
    Phase, SeqRange,
    rpc::{
        Entries,
        messages::{Changed, Changes, Fetch, Fetched, Scan, Scanned, Ship},
    },
};

use crate::script::{Node, Peer, entry, healthy_cluster, hold_sync, until};

fn changed(reached: u64, entries: &[&Entry]) -> Option<Changed> {
    let versions = entries.iter().map(|it| (it.key.clone(), (it.stamp.clone(), it.fingerprint())));
    Some(Changed { reached, versions: versions.collect() })
}

fn fetched(entry: &Entry) -> Fetched {
    Fetched { entries: [entry.clone()].into_iter().collect(), answered: 1 }
}

async fn is_read_through(peer: &Peer, seq: u64) {
    peer.is_told("the cursor", |probe| probe.cursors.slowest(PartitionSet::ALL) == seq).await;
}

#[tokio::test]
async fn a_follower_reads_the_log_from_its_cursor_and_fetches_only_what_it_lacks() {
    let (a, b, _c) = healthy_cluster().await;

    // b logs two records. Its own write is pushed to a. The other is from c, which died before it could push it to a.
    let (pushed, missed) = (entry("pushed", 5, "b"), entry("missed", 6, "c"));
    let incarnation = b.facts.lock().log_end.incarnation;
    let range = SeqRange { incarnation, after: 0, through: 1, partitions: PartitionSet::ALL };
    b.sends(
        &a,
        Ship::<Entries> { entries: [pushed.clone()].into_iter().collect(), range: Some(range), awaited: false },
    )
    .await;
    b.facts.lock().log_end.seq = 2;

    // The next probe shows that. a asks what those records stored, and says what it was sent.
    let asked = b.receives::<Changes>().await.answer(changed(2, &[&pushed, &missed]));
    assert_eq!((asked.after.seq, asked.until, asked.received.contains(&range)), (0, 2, true));
    assert_eq!(b.receives::<Fetch>().await.answer(fetched(&missed)).keys, ["missed"]);

    // a moves its cursor only once the entry is stored.
    is_read_through(&b, 2).await;
    assert_eq!(a.stored("missed"), Some(missed));
}

#[tokio::test]
async fn a_cursor_does_not_pass_a_members_own_write_until_that_is_on_its_own_disk() {
    let (a, b, _c) = healthy_cluster().await;
    let sync = hold_sync().await;
    let _write = a.write("k", Some("1"), PlainLevel::One);
    b.receives::<Ship>().await.answer(Default::default());
    b.facts.lock().log_end.seq = 1;

    // b leaves a's own write out of its answer. After a power cut, a would have to find it there.
    b.receives::<Changes>().await.answer(changed(1, &[]));
    let later_ms = unix_millis() + 100;
    b.is_told("the old cursor", |it| it.clock_ms > later_ms && it.cursors.slowest(PartitionSet::ALL) == 0).await;

    drop(sync);
    is_read_through(&b, 1).await;
}

#[tokio::test]
async fn a_cursor_that_has_fallen_off_the_log_is_replaced_by_a_state_transfer() {
    let (a, b, _c) = healthy_cluster().await;
    let missed = entry("missed", 6, "b");
    b.facts.lock().holds = Some(missed.clone());
    b.facts.lock().log_end.seq = 9;

    // b has trimmed its log.
    b.receives::<Changes>().await.answer(None);

    // a compares digests, and asks for the one partition that differs.
    let scanned = Scanned { entries: [missed.clone()].into_iter().collect(), paused_at: None };
    let scan = b.receives::<Scan>().await.answer(scanned);
    assert_eq!(Vec::from_iter(scan.partitions.iter()), [missed.partition()]);
    is_read_through(&b, 9).await;
    assert_eq!(a.stored("missed"), Some(missed));
}

#[tokio::test]
async fn a_scan_that_the_peer_pauses_goes_on_with_only_the_fingerprints_that_remain() {
    let ((a, b, _c), missed) = (healthy_cluster().await, entry("missed", 6, "b"));
    let candidates = (0..).map(|number| entry(&format!("{number:06}"), 6, "b"));
    let held: Vec<_> = candidates.filter(|it| it.partition() == missed.partition()).take(3).collect();
    b.sends(&a, Ship::<Entries> { entries: held.iter().cloned().collect(), range: None, awaited: true }).await;
    b.facts.lock().holds = Some(missed.clone());
    b.facts.lock().log_end.seq = 9;
    b.receives::<Changes>().await.answer(None);

    let paused_at = Some(held[1].key.clone());
    let paused = Scanned { entries: [].into_iter().collect(), paused_at: paused_at.clone() };
    assert_eq!(b.receives::<Scan>().await.answer(paused).have.len(), 3);
    let last = Scanned { entries: [missed.clone()].into_iter().collect(), paused_at: None };
    let rest = b.receives::<Scan>().await.answer(last);
    assert_eq!((rest.after, &*rest.have), (paused_at, &[held[2].fingerprint()][..]));
    is_read_through(&b, 9).await;
    assert_eq!(a.stored("missed"), Some(missed));
}

#[tokio::test]
async fn a_transfer_asks_for_a_page_while_it_stores_the_last_and_takes_none_from_a_peer_that_has_restarted() {
    let ((a, b, _c), first, second) = (healthy_cluster().await, entry("1", 6, "b"), entry("2", 6, "b"));
    b.facts.lock().holds = Some(first.clone());
    b.facts.lock().log_end.seq = 9;
    b.receives::<Changes>().await.answer(None);

    let (scan, sync) = (b.receives::<Scan>().await, hold_sync().await);
    scan.answer(Scanned { entries: [first.clone()].into_iter().collect(), paused_at: Some("1".into()) });
    let ahead = b.receives::<Scan>().await;
    b.facts.lock().log_end.incarnation = Incarnation(20);
    let ahead = ahead.answer(Scanned { entries: [second].into_iter().collect(), paused_at: None });
    assert_eq!(ahead.after.as_deref(), Some("1"));

    drop(sync);
    assert_eq!(b.receives::<Changes>().await.message.after.seq, 0);
    assert_eq!((a.stored("1"), a.stored("2")), (Some(first), None));
}

#[tokio::test]
async fn a_transfer_that_is_ahead_of_its_rate_pauses_before_it_asks_for_the_next_page() {
    let (b, c, first) = (Peer::new("b", 2), Peer::new("c", 3), entry(&"1".repeat(500), 6, "b"));
    let a = Node::start_with(&b, &c, |settings| settings.transfer_bytes_per_second = 1);
    a.reaches(Phase::Serving).await;
    b.facts.lock().holds = Some(first.clone());
    b.facts.lock().log_end.seq = 9;
    b.receives::<Changes>().await.answer(None);

    let page = Scanned { entries: [first.clone()].into_iter().collect(), paused_at: Some(first.key.clone()) };
    b.receives::<Scan>().await.answer(page);
    until("the page to be stored", || a.stored(&first.key)).await;
    assert!(!b.has_received::<Scan>());
}

#[tokio::test]
async fn a_pull_begins_again_if_the_peer_restarts_during_it() {
    let (a, b, _c) = healthy_cluster().await;
    let missed = entry("missed", 6, "b");
    b.facts.lock().log_end.seq = 1;
    b.receives::<Changes>().await.answer(changed(1, &[&missed]));

    // The answer comes from another run of b, whose volume may be an older copy.
    let fetch = b.receives::<Fetch>().await;
    b.facts.lock().log_end.incarnation = Incarnation(20);
    fetch.answer(fetched(&missed));

    // a takes nothing from it, and its cursor stays where it was.
    assert_eq!(b.receives::<Changes>().await.message.after.seq, 0);
    assert_eq!(a.stored("missed"), None);
}
