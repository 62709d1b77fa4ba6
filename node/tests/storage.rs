//! The store on a real directory: what a crash or damage leaves of the log, and how entries merge.

#![cfg(test)]

use std::{
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use tempfile::TempDir;
use understudy_cluster::{Entry, Incarnation, Stamp, Value};
use understudy_node::{
    clock::SystemClock,
    executor::Executor,
    storage::{
        BallotChange, Change, Directory, Durability, Error, Host, MergeSource, Position, Record, Resolution, Settings,
        Store,
        wal::{frame::FILE_HEADER_BYTES, log::Log},
    },
};

const SEGMENT: &str = "log-00000000000000000001";

fn settings() -> Settings {
    Settings {
        sync_interval: Duration::ZERO,
        snapshot_bytes: 1 << 30,
        snapshot_interval: Duration::MAX,
        retention_bytes: 0,
        cache_bytes: 1 << 20,
        flush_bytes: 48 << 20,
    }
}

fn open(path: &Path) -> Store {
    open_with(path, settings(), Executor::Inline)
}

fn open_with(path: &Path, settings: Settings, executor: Executor) -> Store {
    let disk = Arc::new(Directory::lock(path, 1 << 20).unwrap());
    let host = Host { disk, clock: Arc::new(SystemClock { skew_ms: 0 }), executor };
    Store::open(host, settings, "a".parse().unwrap(), Incarnation::random(), Arc::default()).unwrap()
}

async fn write(store: &Store, keys: &[&str]) {
    let put = |key: &&str| Change::Write {
        key: key.to_string(),
        value: Some(Value::Raw("value".into())),
        expires_at: None,
        above: None,
        is_vote: false,
    };
    store.apply(keys.iter().map(put).collect(), Durability::Policy).await.unwrap();
}

/// The bytes of a log of three batches, as a kill leaves it, and where each batch ends.
async fn three_batches() -> (Vec<u8>, Vec<usize>) {
    let folder = TempDir::new().unwrap();
    let (store, mut ends) = (open(folder.path()), Vec::new());
    for batch in [&["a"][..], &["b", "c"], &["d", "e", "f"]] {
        write(&store, batch).await;
        ends.push(store.log_bytes() as usize);
    }
    (fs::read(folder.path().join(SEGMENT)).unwrap(), ends)
}

/// The keys in a log with these bytes, once it has been opened.
fn keys_in(folder: &Path, bytes: &[u8]) -> Result<String, Error> {
    fs::write(folder.join(SEGMENT), bytes).unwrap();
    let appender = Log::open(Arc::new(Directory::unlocked(folder)), 0, 1 << 20)?;
    let mut keys = String::new();
    appender.log().read(0, appender.head, u64::MAX, |_, record| {
        if let Record::Store { entry, .. } = record.into_record()? {
            keys += &entry.key;
        }
        Ok(())
    })?;
    Ok(keys)
}

#[tokio::test]
async fn a_log_cut_at_any_byte_of_its_last_batch_opens_with_all_earlier_writes() {
    let ((log, ends), folder) = (three_batches().await, TempDir::new().unwrap());
    assert_eq!(keys_in(folder.path(), &log).unwrap(), "abcdef");
    for length in ends[1]..ends[2] {
        assert_eq!(keys_in(folder.path(), &log[..length]).unwrap(), "abc", "cut at {length}");
        // The file's length may reach the disk before its last bytes do.
        let zero_filled = [&log[..length], &vec![0; ends[2] - length]].concat();
        assert_eq!(keys_in(folder.path(), &zero_filled).unwrap(), "abc", "zeros from {length}");
    }
}

#[tokio::test]
async fn a_push_from_before_the_horizon_is_told_so_even_if_its_entry_was_pulled_first() {
    let folder = TempDir::new().unwrap();
    let (store, stamp) = (open(folder.path()), Stamp { millis: 5, counter: 0, node: "b".parse().unwrap() });
    let entry = Entry { key: "k".into(), stamp, value: None, expires_at: None, lineage: None };
    let pushed = MergeSource::Shipped(Position { incarnation: Incarnation(2), seq: 1 });
    let [pull, push] =
        [MergeSource::Pulled { asked_at: 0 }, pushed].map(|source| Change::Merge { entry: entry.clone(), source });
    let outcomes = store.apply(vec![Change::RaiseHorizon { millis: 9 }, pull, push], Durability::Policy).await.unwrap();
    assert!(
        matches!(&outcomes[1..], [Resolution::Applied, Resolution::Superseded { by }] if by.millis == 9),
        "{outcomes:?}"
    );
}

#[tokio::test]
async fn a_run_does_not_repeat_the_stamp_of_a_write_that_the_last_run_has_lost() {
    let from_a_fast_clock = Stamp { millis: 1 << 50, counter: 0, node: "b".parse().unwrap() };
    let mut stamps = Vec::new();
    for run in [1, 2] {
        // Both runs start from the same log, as if the first one's write had reached a peer and not the disk.
        let folder = TempDir::new().unwrap();
        let disk = Arc::new(Directory::lock(folder.path(), 1 << 20).unwrap());
        let host = Host { disk, clock: Arc::new(SystemClock { skew_ms: 0 }), executor: Executor::Inline };
        let store = Store::open(host, settings(), "a".parse().unwrap(), Incarnation(run), Arc::default()).unwrap();
        let write = Change::Write {
            key: "k".into(),
            value: None,
            expires_at: None,
            above: Some(from_a_fast_clock.clone()),
            is_vote: false,
        };
        store.apply(vec![write], Durability::Synced).await.unwrap();
        stamps.push(store.get("k").unwrap().unwrap().stamp);
    }
    assert!(stamps[0] != stamps[1] && stamps.iter().all(|stamp| *stamp > from_a_fast_clock), "{stamps:?}");
}

#[tokio::test]
async fn a_segment_that_could_not_be_removed_goes_with_the_next_trim_and_leaves_no_gap() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    for key in ["a", "b", "c"] {
        write(&store, &[key]).await;
        store.snapshot().await.unwrap();
    }
    store.close().await.unwrap();
    let disk = Arc::new(Directory::unlocked(folder.path()));
    let appender = Log::open(disk.clone(), 0, 1 << 20).unwrap();
    let (first, aside) = (folder.path().join(SEGMENT), folder.path().join("aside"));
    fs::rename(&first, &aside).and_then(|()| fs::create_dir(&first)).unwrap();
    appender.log().trim(1, u64::MAX, 0).unwrap_err();
    fs::remove_dir(&first).and_then(|()| fs::rename(&aside, &first)).unwrap();
    appender.log().trim(2, u64::MAX, 0).unwrap();
    assert_eq!(Log::open(disk, 0, 1 << 20).unwrap().log().first_seq(), 3);
}

#[tokio::test]
async fn a_store_goes_on_after_a_torn_batch_and_keeps_what_it_writes_then() {
    let ((log, ends), first, second) = (three_batches().await, TempDir::new().unwrap(), TempDir::new().unwrap());
    fs::write(first.path().join(SEGMENT), &log[..ends[2] - 1]).unwrap();
    let store = open(first.path());
    assert!(store.get("c").unwrap().is_some() && store.get("d").unwrap().is_none());
    write(&store, &["g"]).await;
    assert_eq!(keys_in(second.path(), &fs::read(first.path().join(SEGMENT)).unwrap()).unwrap(), "abcg");
}

#[tokio::test]
async fn any_flipped_byte_is_reported_with_its_file_and_batch_and_the_log_is_left_as_it_is() {
    let ((log, ends), folder) = (three_batches().await, TempDir::new().unwrap());
    let starts = [0, FILE_HEADER_BYTES, ends[0], ends[1]];
    for (position, flip) in (0..ends[2]).flat_map(|position| [(position, 0x40), (position, 0xff)]) {
        let mut damaged = log.clone();
        damaged[position] ^= flip;
        let outcome = keys_in(folder.path(), &damaged);
        let Err(Error::Damaged { file, offset, .. }) = outcome else { panic!("byte {position}: {outcome:?}") };
        let start = starts.into_iter().rfind(|start| *start <= position);
        assert_eq!((file.ends_with(SEGMENT), Some(offset as usize)), (true, start), "byte {position}");
        assert!(fs::read(folder.path().join(SEGMENT)).unwrap() == damaged, "byte {position}: the log was changed");
    }
}

#[tokio::test]
async fn the_zeros_ahead_of_a_busy_log_hide_no_write_and_no_damage() {
    let (first, second) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let store = open(first.path());
    for _ in 0..100 {
        write(&store, &["k"]).await;
    }
    let (mut log, end) = (fs::read(first.path().join(SEGMENT)).unwrap(), store.log_bytes() as usize);
    assert!(log.len() > end, "the log has no zeros ahead");
    assert_eq!(keys_in(second.path(), &log).unwrap(), "k".repeat(100));
    log[end - 10] ^= 0x40;
    assert!(matches!(keys_in(second.path(), &log), Err(Error::Damaged { .. })));

    store.close().await.unwrap();
    assert_eq!(fs::metadata(first.path().join(SEGMENT)).unwrap().len(), store.log_bytes());
}

/// With a cache of a few entries, and threads that read while the flushes take entries out of it.
#[tokio::test(flavor = "multi_thread")]
async fn reads_and_scans_never_go_back_to_a_version_that_a_write_has_replaced() {
    const KEYS: usize = 16;
    const ROUNDS: u64 = 40;
    let folder = TempDir::new().unwrap();
    let settings = Settings { snapshot_bytes: 1 << 10, cache_bytes: 1 << 10, ..settings() };
    let store = Arc::new(open_with(folder.path(), settings, Executor::Dedicated));
    let written: Arc<[AtomicU64; KEYS]> = Arc::default();
    let round_of = |entry: Option<Entry>| entry.and_then(|it| it.expires_at).unwrap_or(0);
    let readers = [false, false, true].map(|scans| {
        let (store, written) = (store.clone(), written.clone());
        thread::spawn(move || {
            for key in (0..KEYS).cycle().take_while(|_| written[KEYS - 1].load(SeqCst) < ROUNDS) {
                let (at_least, name) = (written[key].load(SeqCst), format!("{key:02}"));
                let found = if scans { store.view().entries(&name, None).next().transpose() } else { store.get(&name) };
                assert!(round_of(found.unwrap()) >= at_least, "key {key} went back from round {at_least}");
                thread::yield_now();
            }
        })
    });
    for (round, key) in (1..=ROUNDS).flat_map(|round| (0..KEYS).map(move |key| (round, key))) {
        let (name, value) = (format!("{key:02}"), Some(Value::Raw("value".into())));
        let put = Change::Write { key: name, value, expires_at: Some(round), above: None, is_vote: false };
        store.apply(vec![put], Durability::Policy).await.unwrap();
        written[key].store(round, SeqCst);
    }
    readers.into_iter().for_each(|reader| reader.join().unwrap());
    // A snapshot fails unless the entries add up to the digests.
    assert_eq!(store.snapshot().await.unwrap().entries, KEYS as u64);
    assert_eq!(store.view().dead(None, u64::MAX).count(), KEYS);
}

#[tokio::test]
async fn damage_that_only_a_merge_meets_has_the_state_rebuilt() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    for key in ["a", "b", "c", "d", "e"] {
        write(&store, &[key]).await;
        store.snapshot().await.unwrap();
    }
    let file = folder.path().join("state/tables/0");
    let mut bytes = fs::read(&file).unwrap();
    bytes[40] ^= 1;
    fs::write(file, bytes).unwrap();
    tokio::select! {
        () = store.run_merger() => {}
        _ = store.failed() => {}
    }
    assert!(matches!(store.failed().await, Error::StateDamaged(_)));
    assert!(folder.path().join("rebuild-state").exists());
}

/// Few distinct times, counters and nodes, so that most pairs tie in some of them.
fn version() -> impl Strategy<Value = (Stamp, Option<u8>)> {
    let stamp = (1..4u64, 0..2u32, "[ab]").prop_map(|(millis, counter, node)| Stamp {
        millis,
        counter,
        node: node.parse().unwrap(),
    });
    (stamp, proptest::option::of(0..3u8))
}

#[test]
fn versions_end_as_the_highest_stamp_in_any_order_and_however_often_they_arrive() {
    let (runtime, folder) = (tokio::runtime::Builder::new_current_thread().build().unwrap(), TempDir::new().unwrap());
    let (store, cases) = (runtime.block_on(async { open(folder.path()) }), std::cell::Cell::new(0));
    let orders = prop::collection::vec(version(), 1..6)
        .prop_flat_map(|versions| (Just(versions.clone()), Just(versions).prop_shuffle()));
    let config = Config { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    proptest!(config, |((first, second) in orders)| {
        let merge = |key: &str, versions: &[(Stamp, Option<u8>)]| {
            let entry = |(stamp, value): &(Stamp, Option<u8>)| {
                Entry { key: key.into(), stamp: stamp.clone(), value: value.map(|byte| Value::Raw(vec![byte].into())), expires_at: None, lineage: None }
            };
            let changes = versions.iter().map(|it| Change::Merge { entry: entry(it), source: MergeSource::Imported });
            let outcomes = runtime.block_on(store.apply(changes.collect(), Durability::Policy)).unwrap();
            (store.get(key).unwrap().unwrap(), outcomes)
        };
        let key = format!("k{}", cases.replace(cases.get() + 1));
        let (winner, _) = merge(&key, &first);
        prop_assert_eq!(Some(&winner.stamp), first.iter().map(|(stamp, _)| stamp).max());

        let (again, outcomes) = merge(&key, &second);
        prop_assert!(again == winner && !outcomes.contains(&Resolution::Applied));

        let removal = Change::Remove { key: key.clone(), fingerprint: winner.fingerprint() };
        prop_assert_eq!(runtime.block_on(store.apply(vec![removal], Durability::Policy)).unwrap(), [Resolution::Applied]);
        prop_assert_eq!(merge(&key, &second).0, winner);
    });
}

#[tokio::test]
async fn a_late_tombstone_does_not_let_a_late_push_revive_a_purged_key() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    let version = |millis, value: Option<&'static str>| Entry {
        key: "k".into(),
        stamp: Stamp { millis, counter: 0, node: "b".parse().unwrap() },
        value: value.map(|text| Value::Raw(text.into())),
        expires_at: None,
        lineage: None,
    };
    let (first_delete, put, second_delete) = (version(1, None), version(2, Some("deleted since")), version(3, None));
    let changes = vec![
        Change::Merge { entry: second_delete.clone(), source: MergeSource::Imported },
        Change::RaiseHorizon { millis: 3 },
        Change::Remove { key: "k".into(), fingerprint: second_delete.fingerprint() },
        // The first round of an earlier purge, and then the push, both held up until now.
        Change::Merge { entry: first_delete.clone(), source: MergeSource::Imported },
        Change::Merge { entry: put, source: MergeSource::Shipped(Position { incarnation: Incarnation(7), seq: 1 }) },
    ];
    assert_eq!(store.apply(changes, Durability::Policy).await.unwrap()[4], Resolution::Doubtful { horizon: 3 });
    assert_eq!(store.get("k").unwrap(), Some(first_delete));
}

/// The limit for the ceiling in the tests below, and a time of ballots that is under it.
const CEILING: u64 = 1 << 50;
const BALLOT: u64 = CEILING - 100;

async fn promises(store: &Store, key: &str, millis: u64) -> bool {
    let ballot = Stamp { millis, counter: 0, node: "b".parse().unwrap() };
    let change = Change::Ballot(BallotChange::Promise { key: key.into(), ballot, is_forced: false });
    matches!(store.promise(vec![change], CEILING).await.unwrap()[..], [Resolution::Promised(_)])
}

fn is_contested(store: &Store, key: &str) -> bool {
    let stamp = store.get(key).unwrap().unwrap().stamp;
    store.summary().ballots.contests(key, &stamp)
}

/// Opens what a kill would leave of the log in `folder`.
fn after_a_kill(folder: &Path) -> (Store, TempDir) {
    let copy = TempDir::new().unwrap();
    for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        if file.file_name().to_string_lossy().starts_with("log-") {
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
    }
    (open(copy.path()), copy)
}

#[tokio::test]
async fn a_promise_under_the_ceiling_is_not_logged_and_a_crash_extends_it_to_every_key() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    write(&store, &["old"]).await;
    assert!(promises(&store, "first", BALLOT).await);
    let bytes = store.log_bytes();
    assert!(promises(&store, "second", BALLOT).await && !promises(&store, "second", BALLOT - 1).await);
    assert_eq!((store.log_bytes(), is_contested(&store, "old")), (bytes, false));
    // A fast clock's ballot is logged for its key alone.
    assert!(promises(&store, "fast", CEILING + 100).await && store.log_bytes() > bytes);

    let (store, copy) = after_a_kill(folder.path());
    assert!(!promises(&store, "any", CEILING - 1).await && is_contested(&store, "old"));
    assert!(!promises(&store, "fast", CEILING + 99).await && promises(&store, "any", CEILING + 1).await);

    // Neither a clean stop nor another crash forgets that.
    let (crashed_again, _copy) = after_a_kill(copy.path());
    store.close().await.unwrap();
    let (stopped, _copy) = after_a_kill(copy.path());
    for store in [crashed_again, stopped] {
        assert!(!promises(&store, "other", CEILING - 1).await && is_contested(&store, "old"));
    }
}

#[tokio::test]
async fn a_clean_stop_saves_each_promise_and_leaves_the_other_keys_alone() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    write(&store, &["old"]).await;
    assert!(promises(&store, "k", BALLOT).await);
    store.close().await.unwrap();

    let (store, copy) = after_a_kill(folder.path());
    assert!(!promises(&store, "k", BALLOT - 1).await && !is_contested(&store, "old"));
    assert!(promises(&store, "other", BALLOT - 1).await);
    // That promise has put a ceiling in the log again.
    let (store, _copy) = after_a_kill(copy.path());
    assert!(!promises(&store, "other", BALLOT - 2).await);
}

#[tokio::test]
async fn a_ceiling_far_above_its_limit_gives_way_to_the_promises_that_it_stood_for() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    write(&store, &["old"]).await;
    assert!(promises(&store, "k", BALLOT).await);
    store.promise(Vec::new(), CEILING / 2).await.unwrap();
    store.sync().await.unwrap();

    let (store, _copy) = after_a_kill(folder.path());
    assert!(!promises(&store, "k", BALLOT - 1).await && promises(&store, "other", BALLOT - 1).await);
    assert!(!is_contested(&store, "old"));
}

#[tokio::test]
async fn a_pulled_promise_is_logged_though_a_higher_one_is_in_memory() {
    let folder = TempDir::new().unwrap();
    let store = open(folder.path());
    assert!(promises(&store, "k", BALLOT).await);
    let ballot = Stamp { millis: BALLOT - 1, counter: 0, node: "c".parse().unwrap() };
    let pulled = Change::Ballot(BallotChange::Inherit { key: "k".into(), ballot });
    store.apply(vec![pulled], Durability::Synced).await.unwrap();

    let (store, _copy) = after_a_kill(folder.path());
    assert_eq!(store.summary().ballots.promise("k").map(|ballot| ballot.millis), Some(BALLOT));
}

#[tokio::test]
async fn a_large_entry_gets_no_promise_until_its_round_has_memory_for_it() {
    let folder = TempDir::new().unwrap();
    let (store, value) = (open(folder.path()), Some(Value::Raw(vec![0; 1 << 16].into())));
    let put = Change::Write { key: "k".into(), value, expires_at: None, above: None, is_vote: false };
    store.apply(vec![put], Durability::Policy).await.unwrap();
    for may_be_large in [false, true] {
        let draw = BallotChange::Draw { key: "k".into(), above: None, is_forced: false, may_be_large };
        let outcomes = store.promise(vec![Change::Ballot(draw)], CEILING).await.unwrap();
        assert_eq!(matches!(outcomes[..], [Resolution::Large { bytes: 65_536.. }]), !may_be_large);
        assert_eq!(is_contested(&store, "k"), may_be_large);
    }
}
