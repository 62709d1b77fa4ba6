//! Snapshots in parts, on a volume that can fail at any step and lose its table.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Result;
use futures::{FutureExt, future::join};
use understudy_cluster::{Entry, Incarnation, Stamp, Value};
use understudy_node::{
    clock::SystemClock,
    executor::Executor,
    storage::{
        BallotChange, Change, Durability, Error, Host, MergeSource, Peers, Settings, Store, Throttle,
        disk::{Disk, Table},
        snapshot::Manifest,
    },
};
use understudy_simulation::disk::Volume;

const KEYS: u32 = 100;
const VALUE_BYTES: usize = 100;

fn open(disk: &Volume) -> Result<Store> {
    let settings = Settings {
        cache_bytes: 0,
        flush_bytes: 1 << 20,
        sync_interval: Duration::ZERO,
        snapshot_bytes: 8 << 10,
        snapshot_interval: Duration::MAX,
        retention_bytes: 0,
    };
    // Writes get their turn between the steps of a snapshot.
    let in_turn = || tokio::task::yield_now().boxed();
    let executor =
        Executor::Scheduled { spawn: |task| drop(tokio::spawn(task)), disk_ready: in_turn, sync_ready: in_turn };
    let host = Host { disk: Arc::new(disk.clone()), clock: Arc::new(SystemClock { skew_ms: 0 }), executor };
    Ok(Store::open(host, settings, "a".parse()?, Incarnation::random(), Arc::default())?)
}

fn put(index: u32) -> Change {
    let value = Some(Value::Raw(vec![fastrand::u8(..); VALUE_BYTES].into()));
    Change::Write { key: format!("{index:03}"), value, expires_at: None, above: None, is_vote: false }
}

async fn filled(disk: &Volume) -> Result<Store> {
    let store = open(disk)?;
    store.apply((0..KEYS).map(put).collect(), Durability::Synced).await?;
    Ok(store)
}

/// A write, a removal that leaves no tombstone, or a promise, for one of twice the keys that were there at first.
async fn change_a_key(store: &Store) -> Result<()> {
    let index = fastrand::u32(..2 * KEYS);
    let key = format!("{index:03}");
    let change = match (fastrand::u8(..3), store.get(&key)?) {
        (0, Some(held)) => Change::Remove { key, fingerprint: held.fingerprint() },
        (1, held) => {
            let millis = held.map_or(1, |held| held.stamp.millis + 1);
            Change::Ballot(BallotChange::Inherit { key, ballot: Stamp { millis, counter: 0, node: "b".parse()? } })
        }
        _ => put(index),
    };
    store.apply(vec![change], Durability::Synced).await?;
    Ok(())
}

async fn snapshot_under_changes(store: &Store) -> Result<()> {
    let changes = async {
        for _ in 0..30 {
            change_a_key(store).await?;
        }
        anyhow::Ok(())
    };
    let (snapshot, changes) = join(store.snapshot(), changes).await;
    changes.and(snapshot.map(drop).map_err(Into::into))
}

fn contents(store: &Store) -> Result<(Vec<Entry>, BTreeMap<String, Stamp>)> {
    let promises = store.summary().ballots.promises().map(|(key, ballot)| (key.clone(), ballot.clone())).collect();
    Ok((store.view().entries("", None).collect::<Result<_, _>>()?, promises))
}

/// What a copy of the volume holds if it must be rebuilt, from no more of the log than the snapshot calls for.
fn rebuilt(disk: &Volume) -> Result<(Vec<Entry>, BTreeMap<String, Stamp>)> {
    let copy = Volume::default();
    copy.restore(disk.copy());
    copy.destroy_table()?;
    let (oldest, logs) = (Manifest::load(&copy)?.oldest_seq(), named(&copy, "log-")?);
    for pair in logs.windows(2) {
        if pair[1]["log-".len()..].parse::<u64>()? <= oldest + 1 {
            copy.remove(&pair[0])?;
        }
    }
    contents(&open(&copy)?)
}

fn named(disk: &Volume, prefix: &str) -> Result<Vec<String>> {
    Ok(disk.list()?.into_iter().filter(|name| name.starts_with(prefix)).collect())
}

#[tokio::test]
async fn parts_of_different_times_and_the_log_rebuild_the_state_whichever_step_a_crash_cuts() -> Result<()> {
    fastrand::seed(1);
    let disk = Volume::default();
    let mut store = filled(&disk).await?;
    let (mut cut_short, mut of_different_times) = (0, 0);
    for steps in 1..300 {
        disk.fail_after(Some(steps));
        cut_short += u32::from(snapshot_under_changes(&store).await.is_err());
        disk.fail_after(None);
        store = open(&disk)?;
        assert_eq!(rebuilt(&disk)?, contents(&store)?, "after {steps} steps");
        let manifest = Manifest::load(&disk)?;
        of_different_times += u32::from(manifest.oldest_seq() < manifest.newest_seq());
    }
    assert!((100..290).contains(&cut_short) && of_different_times > 100, "{cut_short}, {of_different_times}");

    store.snapshot().await?;
    let mut listed: Vec<_> = Manifest::load(&disk)?.parts.iter().map(|part| part.name()).collect();
    listed.sort();
    assert_eq!(named(&disk, "snapshot-")?, listed);
    Ok(())
}

#[tokio::test]
async fn a_row_that_the_table_has_lost_stops_the_snapshot_and_comes_back_from_the_last_one() -> Result<()> {
    // After one snapshot the loss is found by a scan of all keys. After two, by the range that has it.
    for snapshots in [1, 2] {
        let disk = Volume::default();
        let store = filled(&disk).await?;
        for _ in 0..snapshots {
            store.snapshot().await?;
        }
        let whole = contents(&store)?;
        Table::write(&disk, &mut [("k050".into(), None)].into_iter(), Throttle::new(Arc::default()))?;
        assert!(matches!(store.snapshot().await, Err(Error::StateDamaged(_))), "{snapshots}");
        assert_eq!((rebuilt(&disk)?, contents(&open(&disk)?)?), (whole.clone(), whole));
    }
    Ok(())
}

#[tokio::test]
async fn a_damaged_manifest_stops_only_a_rebuild_and_is_replaced_at_once() -> Result<()> {
    let disk = Volume::default();
    let mut store = filled(&disk).await?;
    let whole = contents(&store)?;
    for _ in 0..2 {
        compact_until_the_snapshot_has_all(&store, &disk).await?;
        assert_eq!(rebuilt(&disk)?, whole);
        disk.append("manifest")?.append(b"?")?;

        let copy = Volume::default();
        copy.restore(disk.copy());
        copy.destroy_table()?;
        let refusal = open(&copy).err().expect("nothing to rebuild from").to_string();
        assert!(refusal.contains("manifest"), "{refusal}");
        store = open(&disk)?;
        assert_eq!(contents(&store)?, whole);
    }
    Ok(())
}

async fn compact_until_the_snapshot_has_all(store: &Store, disk: &Volume) -> Result<()> {
    let has_all = async {
        while Manifest::load(disk).map_or(0, |it| it.oldest_seq()) < store.head() || named(disk, "log-")?.len() > 1 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    };
    tokio::select! {
        () = store.run_compactor(|| Peers { slowest_cursor: u64::MAX, could_refill: false }) => anyhow::bail!("the store has stopped"),
        done = tokio::time::timeout(Duration::from_secs(60), has_all) => done?,
    }
}

#[tokio::test]
async fn parts_of_different_times_are_refused_without_their_log_and_open_once_it_is_back() -> Result<()> {
    fastrand::seed(1);
    let disk = Volume::default();
    let store = filled(&disk).await?;
    store.snapshot().await?;
    snapshot_under_changes(&store).await?;
    let (whole, logs) = (contents(&store)?, named(&disk, "log-")?);
    logs.iter().try_for_each(|name| disk.rename(name, &format!("old-{name}")))?;
    let refusal = open(&disk).err().expect("the parts differ in time").to_string();
    assert!(refusal.contains("the log is missing"), "{refusal}");
    logs.iter().try_for_each(|name| disk.rename(&format!("old-{name}"), name))?;
    assert_eq!(contents(&open(&disk)?)?, whole);
    Ok(())
}

#[tokio::test]
async fn a_snapshot_is_compressed_and_has_as_many_parts_as_its_keys_need() -> Result<()> {
    let disk = Volume::default();
    let store = filled(&disk).await?;
    let info = store.snapshot().await?;
    assert_eq!(info.entries, u64::from(KEYS));
    assert!(named(&disk, "snapshot-")?.len() > 5 && info.bytes < store.summary().total().bytes / 2, "{info:?}");

    // The parts of keys that have gone are joined.
    let remove = |entry: Entry| Change::Remove { fingerprint: entry.fingerprint(), key: entry.key };
    store.apply(contents(&store)?.0.into_iter().skip(1).map(remove).collect(), Durability::Synced).await?;
    for _ in 0..2 {
        assert_eq!(store.snapshot().await?.entries, 1);
    }
    assert_eq!((named(&disk, "snapshot-")?.len(), rebuilt(&disk)?), (1, contents(&store)?));
    Ok(())
}

#[tokio::test]
async fn small_rows_are_flushed_on_a_volume_with_less_room_than_they_take_in_memory() -> Result<()> {
    let disk = Volume::default();
    let store = open(&disk)?;
    disk.set_tight(true);
    let stamp = Stamp { millis: 1, counter: 0, node: "b".parse()? };
    let tombstone = |index: u32| Entry {
        key: index.to_string(),
        stamp: stamp.clone(),
        value: None,
        expires_at: None,
        lineage: None,
    };
    let import = |entry| Change::Merge { entry, source: MergeSource::Imported };
    store.apply((0..6000).map(tombstone).map(import).collect(), Durability::Synced).await?;
    Ok(store.blocking(|shared| shared.state.flush(shared.disk.as_ref())).await?)
}
