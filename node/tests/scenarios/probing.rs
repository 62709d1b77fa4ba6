//! What probes decide: a member's phase, and its layout.

use std::time::Duration;

use understudy_cluster::{Incarnation, LayoutVersion, PartitionSet, api::PlainLevel, layout::Duty};
use understudy_node::{
    replication::{
        Phase, SeenPosition,
        rpc::messages::{Probe, Read, Scan, Scanned},
    },
    storage::Position,
};

use crate::script::{Node, Peer, SECOND_LAYOUT, entry, healthy_cluster, layout, until};

fn a_read() -> Read {
    Read { keys: vec!["k".into()], enough_bytes: None, for_quorum: true }
}

#[tokio::test]
async fn a_member_that_reaches_nobody_serves_at_one_and_votes_only_after_a_peer_has_answered() {
    let (b, c) = (Peer::new("b", 2), Peer::new("c", 3));
    [&b, &c].iter().for_each(|peer| peer.facts.lock().is_up = false);
    let a = Node::start(&b, &c);

    // Nobody can say whether a's volume is an old copy. Its replies have no position, and so are no votes.
    a.reaches(Phase::Isolated).await;
    a.write("k", Some("1"), PlainLevel::One).await.unwrap().unwrap();
    assert_eq!(b.sends(&a, a_read()).await.position, None);

    // b returns, and knows of no loss. c need not.
    b.facts.lock().is_up = true;
    a.reaches(Phase::Serving).await;
    assert!(b.sends(&a, a_read()).await.position.is_some());
}

#[tokio::test]
async fn a_peer_that_is_too_old_counts_as_down_and_the_error_says_why() {
    let (a, b, _c) = healthy_cluster().await;
    b.facts.lock().is_too_old = true;
    let view = a.replica().view().unwrap();
    let peer = view.peer(&"b".parse().unwrap()).unwrap();
    let error = a.replica().rpc.call(peer, view.version(), &b.probe(), Duration::from_secs(60)).await.err().unwrap();
    assert!(error.to_string().contains("too old for this version"), "{error}");
    until("b is reported to the controller", || peer.unreachable()).await;
    assert!(!peer.is_reachable());
}

#[tokio::test]
async fn a_peer_that_has_seen_more_of_the_log_than_there_is_starts_one_refill() {
    let (a, b, c) = healthy_cluster().await;
    let lost = entry("k", 6, "a");
    let seen_in = |run| Some(SeenPosition { position: Position { incarnation: Incarnation(run), seq: 7 }, refills: 0 });
    assert_eq!(b.facts.lock().a_has_kept_votes, Some(true));

    // b remembers a run of a's that a's volume does not, and has an entry from it.
    b.facts.lock().holds = Some(lost.clone());
    b.facts.lock().seen = seen_in(10);

    // a has no complete copy of anything until it has taken that back.
    let scan = b.receives::<Scan>().await;
    let status = a.reaches(Phase::CatchingUp).await;
    assert_eq!((status.refills, status.complete), (1, PartitionSet::NONE));
    assert_eq!(b.facts.lock().a_has_kept_votes, Some(false));
    scan.answer(Scanned { entries: [lost.clone()].into_iter().collect(), paused_at: None });
    a.reaches(Phase::Serving).await;
    assert_eq!(a.stored("k"), Some(lost));

    // c remembers another run from before the refill, which that has made up for too.
    c.facts.lock().seen = seen_in(11);
    assert_eq!(c.sends(&a, c.probe()).await.refills, 1);
    assert_eq!(a.replica().view().unwrap().status.phase, Phase::Serving);
}

#[tokio::test]
async fn a_standby_without_a_complete_copy_says_that_it_may_have_lost_votes() {
    let (a, b, c) = healthy_cluster().await;
    let mut demoted = layout(SECOND_LAYOUT);
    demoted.current.slots.remove(0);
    demoted.current.replication_factor = 2;
    demoted.members.get_mut(a.replica().id()).unwrap().duty = Duty::Mirror;
    [&b, &c].iter().for_each(|peer| peer.facts.lock().layout = SECOND_LAYOUT);
    a.replica().state.offer_layout(demoted);
    until("that layout", || a.replica().view().filter(|view| view.version() == SECOND_LAYOUT)).await;
    a.reaches(Phase::Serving).await;
    assert_eq!(b.facts.lock().a_has_kept_votes, Some(true));

    // In the run that its volume has lost, a may have voted under a later layout, which made it an owner.
    let position = Position { incarnation: Incarnation(10), seq: 7 };
    b.facts.lock().holds = Some(entry("k", 6, "a"));
    b.facts.lock().seen = Some(SeenPosition { position, refills: 0 });
    b.receives::<Scan>().await;
    assert_eq!(b.facts.lock().a_has_kept_votes, Some(false));
}

#[tokio::test]
async fn a_layout_spreads_from_peer_to_peer_and_leaves_a_member_ready() {
    let (a, b, c) = healthy_cluster().await;

    // Only b has heard from ZooKeeper.
    let received_before = b.facts.lock().layouts_received;
    b.facts.lock().layout = SECOND_LAYOUT;
    b.sends(&a, Probe { layout: Some(layout(SECOND_LAYOUT)), ..b.probe() }).await;

    // a passes it on. It has yet to pull from c under that layout, and meanwhile stays in service.
    c.is_told("the layout", |probe| probe.layout.as_ref().is_some_and(|it| it.version == SECOND_LAYOUT)).await;
    assert!(a.reaches(Phase::Syncing).await.phase.is_ready());
    c.facts.lock().layout = SECOND_LAYOUT;
    a.reaches(Phase::Serving).await;
    assert_eq!(b.facts.lock().layouts_received, received_before, "the layout was sent back to b");
}

#[tokio::test]
async fn a_member_whose_layout_names_no_peers_votes_only_once_the_controller_has_no_later_one() {
    let third = LayoutVersion { version: 3, ..SECOND_LAYOUT };
    for published in [None, Some(SECOND_LAYOUT), Some(third)] {
        let (b, c) = (Peer::new("b", 2), Peer::new("c", 3));
        [&b, &c].iter().for_each(|peer| peer.facts.lock().is_up = false);
        let a = Node::start(&b, &c);
        a.reaches(Phase::Isolated).await;

        // As on a volume that was put back to when the cluster had one member.
        let mut alone = layout(SECOND_LAYOUT);
        alone.members.retain(|id, _| id == a.replica().id());
        alone.current.slots.truncate(1);
        alone.current.replication_factor = 1;
        a.replica().state.offer_layout(alone);
        let view = until("that layout", || a.replica().view().filter(|view| view.version() == SECOND_LAYOUT)).await;
        assert_eq!(view.status.phase, Phase::Isolated);

        a.replica().state.note_published_layout(published);
        assert_eq!(a.replica().view().unwrap().status.phase.is_verified(), published != Some(third));
    }
}
