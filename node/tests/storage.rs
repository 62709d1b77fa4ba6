//! The store on a real directory: what a crash or damage leaves of the log, and how entries merge.

#![cfg(test)]

use std::{fs, path::Path, sync::Arc, time::Duration};

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use tempfile::TempDir;
use understudy_cluster::{Entry, Incarnation, Stamp, Value};
use understudy_node::{
    clock::SystemClock,
    storage::{
        Change, Directory, Durability, Error, Host, Outcome, Record, Settings, Source, Store, Threads,
        frame::FILE_HEADER_BYTES, log::Log,
    },
};

const SEGMENT: &str = "log-00000000000000000001";

fn open(path: &Path) -> Store {
    let disk = Arc::new(Directory::lock(path, 1 << 20).unwrap());
    let host = Host { disk, clock: Arc::new(SystemClock { skew_ms: 0 }), threads: Threads::Inline };
    let settings = Settings {
        sync_interval: Duration::ZERO,
        snapshot_bytes: 1 << 30,
        snapshot_interval: Duration::MAX,
        retention_bytes: 0,
    };
    Store::open(host, settings, "a".parse().unwrap(), Incarnation::random(), Arc::default()).unwrap()
}

async fn write(store: &Store, keys: &[&str]) {
    let put = |key: &&str| Change::Write {
        key: key.to_string(),
        value: Some(Value::Raw("value".into())),
        expires_at: None,
        above: None,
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
                Entry { key: key.into(), stamp: stamp.clone(), value: value.map(|byte| Value::Raw(vec![byte].into())), expires_at: None }
            };
            let changes = versions.iter().map(|it| Change::Merge { entry: entry(it), source: Source::Imported });
            let outcomes = runtime.block_on(store.apply(changes.collect(), Durability::Policy)).unwrap();
            (store.get(key).unwrap().unwrap(), outcomes)
        };
        let key = format!("k{}", cases.replace(cases.get() + 1));
        let (winner, _) = merge(&key, &first);
        prop_assert_eq!(Some(&winner.stamp), first.iter().map(|(stamp, _)| stamp).max());

        let (again, outcomes) = merge(&key, &second);
        prop_assert!(again == winner && !outcomes.contains(&Outcome::Applied));

        let removal = Change::Remove { key: key.clone(), fingerprint: winner.fingerprint() };
        prop_assert_eq!(runtime.block_on(store.apply(vec![removal], Durability::Policy)).unwrap(), [Outcome::Applied]);
        prop_assert_eq!(merge(&key, &second).0, winner);
    });
}
