//! Starts a node from mutated files. With their checksums as they were, the damage must be noticed. With the checksums
//! made to fit, the parsers behind them must still neither panic nor allocate what a length field asks for.

use std::{io::Read, sync::Arc, time::Duration};

use anyhow::Result;
use bytes::{Buf, Bytes};
use futures::{FutureExt, future::BoxFuture};
use understudy_cluster::{
    ClusterId, Entry, Incarnation, Layout, LayoutVersion, Role, Value,
    layout::{Duty, Member, Slot},
    placement::place,
};
use understudy_e2e::fuzz;
use understudy_node::{
    clock::SystemClock,
    executor::Executor,
    replication::{
        self, Parts, Replica,
        rpc::{CallError, Transport},
    },
    storage::{
        self, Change, Durability, Host, Record, Store,
        disk::{Disk, document::Identity, numbered_name},
        snapshot::Manifest,
        wal::{
            frame::{FILE_HEADER_BYTES, FRAME_HEADER_BYTES, FileHeader, FileKind, Format, FrameBuilder},
            segment,
        },
    },
};
use understudy_simulation::disk::Volume;

const CASES: u64 = 1000;
const KEYS: usize = 6;
const NEVER: Duration = Duration::from_secs(3600);

struct NoNetwork;

impl Transport for NoNetwork {
    fn call(&self, _: &str, _: &'static str, _: Bytes) -> BoxFuture<'static, Result<Bytes, CallError>> {
        Box::pin(std::future::pending())
    }
}

fn start(disk: &Volume, executor: Executor) -> Result<Arc<Replica>> {
    let (id, incarnation) = ("a".parse()?, Incarnation(1));
    let (clock, metrics) = (Arc::new(SystemClock { skew_ms: 0 }), Arc::default());
    let volume = Identity::claim(disk, &id, Some("fuzzed"))?.volume;
    let storage = storage::Settings {
        cache_bytes: 1 << 20,
        flush_bytes: 48 << 20,
        sync_interval: Duration::ZERO,
        snapshot_bytes: 1 << 20,
        snapshot_interval: NEVER,
        retention_bytes: 0,
    };
    let host = Host { disk: Arc::new(disk.clone()), clock: clock.clone(), executor };
    let store = Store::open(host, storage, id.clone(), incarnation, Arc::clone(&metrics))?;
    let settings = replication::Settings {
        max_value_bytes: understudy_cluster::api::MAX_VALUE_BYTES,
        addresses: Default::default(),
        batch_window: Duration::ZERO,
        one_is_default: false,
        request_timeout: NEVER,
        stall_timeout: NEVER,
        transfer_bytes_per_second: 1,
        repair_interval: NEVER,
        tombstone_grace: NEVER,
    };
    let transport = Arc::new(NoNetwork);
    Ok(Replica::start(Parts { id, volume, incarnation, settings, store, executor, clock, transport, metrics })?)
}

fn layout() -> Result<Layout> {
    let (version, ids) = (LayoutVersion { epoch: 1, version: 1 }, ["a".parse()?, "b".parse()?]);
    let member =
        Member { joined: version, asked: Role::Active, duty: Duty::Serve, founding_volume: None, setback: None };
    let slots = ids.clone().map(Slot::new);
    let (members, current) = (ids.map(|id| (id, member.clone())).into(), place(slots.into(), 2));
    Ok(Layout {
        cluster_id: ClusterId(1),
        version,
        members,
        current,
        next: None,
        accepted_loss: None,
        handovers: vec![],
        features: Default::default(),
        restoring: false,
        last_loss: None,
    })
}

/// A volume that needs both its snapshot and its log to start, and the entries in the order written.
#[tokio::main(flavor = "current_thread")]
async fn used_volume(has_parts: bool) -> Result<(Volume, Vec<Entry>)> {
    let (disk, mut entries) = (Volume::default(), Vec::new());
    let replica = start(&disk, Executor::Inline)?;
    replica.state.offer_layout(layout()?);
    replica.state.watch_view().wait_for(Option::is_some).await?;
    for index in 0..KEYS {
        let value = [Some(Value::Json("[1]".into())), Some(Value::Raw("bytes".into())), None][index % 3].clone();
        let expires_at = value.as_ref().map(|_| 1 << 50);
        let write = Change::Write { key: format!("key{index}"), value, expires_at, above: None, is_vote: false };
        replica.store.apply(vec![write], Durability::Synced).await?;
        entries.extend(replica.store.get(&format!("key{index}"))?);
        if index == KEYS / 2 - 1 {
            replica.store.snapshot().await?;
            if !has_parts {
                rewrite_snapshot_in_the_first_format(&disk, entries.clone())?;
            }
        }
    }
    replica.flush_and_close(Duration::ZERO).await?;
    disk.destroy_table()?;
    disk.remove(&numbered_name(segment::PREFIX, 1))?;
    assert_eq!(entries.len(), KEYS);
    Ok((disk, entries))
}

/// That is one file with no manifest, whose frames are not compressed.
fn rewrite_snapshot_in_the_first_format(disk: &Volume, mut entries: Vec<Entry>) -> Result<()> {
    let header = FileHeader {
        format: Format::Plain,
        ..FileHeader::new(FileKind::Snapshot, Format::Plain, entries.len() as u64)
    };
    let mut frame = FrameBuilder::default();
    frame.push(&Record::Horizon { millis: 0 });
    entries.sort_by(|left, right| left.key.cmp(&right.key));
    entries.into_iter().for_each(|entry| frame.push(&Record::Store { entry, origin: None }));
    let end = FrameBuilder::default().finish(frame.count(), 0, header.salt);
    Manifest::all_parts(disk)?.iter().try_for_each(|part| disk.remove(part))?;
    disk.remove("manifest")?;
    let bytes = [header.encode(), frame.finish(0, 0, header.salt), end].concat();
    Ok(disk.append(&numbered_name("snapshot-", header.base))?.append(&bytes)?)
}

/// Calls `check` with what each node that did start holds of the keys, and what was written.
fn start_from_mutated(prefix: &str, reseal: fn(&mut Vec<u8>), check: fn(&[Option<Entry>], &[Entry])) -> Result<()> {
    let forms: &[bool] = if prefix == "snapshot-" { &[false, true] } else { &[true] };
    forms.iter().try_for_each(|has_parts| mutate(used_volume(*has_parts)?, prefix, reseal, check))
}

fn mutate(
    (disk, entries): (Volume, Vec<Entry>),
    prefix: &str,
    reseal: fn(&mut Vec<u8>),
    check: fn(&[Option<Entry>], &[Entry]),
) -> Result<()> {
    let name = disk.list()?.into_iter().filter(|name| name.starts_with(prefix)).max().expect("the node made this file");
    let (intact, mut sample, mut refused) = (disk.copy(), Vec::new(), 0);
    disk.read(&name, 0)?.0.read_to_end(&mut sample)?;
    let at_once = || async {}.boxed();
    let start_from = |mut bytes: Vec<u8>| -> Result<Vec<Option<Entry>>> {
        reseal(&mut bytes);
        disk.restore(intact.clone());
        disk.remove(&name)?;
        disk.append(&name)?.append(&bytes)?;
        let replica = start(&disk, Executor::Scheduled { spawn: drop, disk_ready: at_once, sync_ready: at_once })?;
        entries.iter().map(|entry| Ok(replica.store.get(&entry.key)?)).collect()
    };
    assert!(start_from(sample.clone())?.iter().flatten().eq(&entries), "the file must be good before it is mutated");
    fuzz::run(&[sample], CASES, |bytes| match start_from(bytes) {
        Ok(held) => check(&held, &entries),
        Err(_) => refused += 1,
    });
    assert!(refused > 0, "{name} is never read");
    Ok(())
}

fn reseal_frames(bytes: &mut [u8]) {
    let Some(header) = bytes.get_mut(..FILE_HEADER_BYTES) else { return };
    let (checked, crc) = header.split_at_mut(FILE_HEADER_BYTES - 4);
    crc.copy_from_slice(&crc32fast::hash(checked).to_le_bytes());
    let salt = (&checked[FILE_HEADER_BYTES - 8..]).get_u32_le();
    let mut rest = &mut bytes[FILE_HEADER_BYTES..];
    while let Some((header, after)) = rest.split_at_mut_checked(FRAME_HEADER_BYTES) {
        let length = ((&header[4..]).get_u32_le() as usize).min(after.len());
        let (payload, after) = after.split_at_mut(length);
        let (checked, crc) = header.split_at_mut(FRAME_HEADER_BYTES - 4);
        checked[FRAME_HEADER_BYTES - 8..].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let mut hasher = crc32fast::Hasher::new_with_initial(salt);
        hasher.update(checked);
        crc.copy_from_slice(&hasher.finalize().to_le_bytes());
        rest = after;
    }
}

fn reseal_document(bytes: &mut Vec<u8>) {
    let Some(end) = bytes.iter().position(|byte| *byte == b'\n') else { return };
    let first_line = format!("understudy 1 {:08x}", crc32fast::hash(&bytes[end + 1..]));
    bytes.splice(..end, first_line.into_bytes());
}

fn holds_all(held: &[Option<Entry>], written: &[Entry]) {
    assert!(held.iter().flatten().eq(written), "{held:?}");
}

#[test]
fn a_damaged_log_is_refused_or_loses_only_its_end() -> Result<()> {
    start_from_mutated("log-", |_| {}, |held, written| holds_all(held, &written[..held.iter().flatten().count()]))
}

#[test]
fn a_damaged_snapshot_or_document_is_refused_or_loses_nothing() -> Result<()> {
    ["snapshot-", "manifest", "cluster", "identity"]
        .into_iter()
        .try_for_each(|file| start_from_mutated(file, |_| {}, holds_all))
}

#[test]
fn nonsense_behind_good_checksums_in_a_log_or_snapshot_causes_no_panic() -> Result<()> {
    ["log-", "snapshot-"]
        .into_iter()
        .try_for_each(|file| start_from_mutated(file, |bytes| reseal_frames(bytes), |_, _| {}))
}

#[test]
fn nonsense_behind_a_good_checksum_in_a_document_causes_no_panic() -> Result<()> {
    ["manifest", "cluster", "identity"]
        .into_iter()
        .try_for_each(|file| start_from_mutated(file, reseal_document, holds_all))
}

#[tokio::test]
async fn what_a_failed_sync_left_in_the_page_cache_does_not_cost_later_writes() -> Result<()> {
    let put = |key: &str| {
        vec![Change::Write {
            key: key.into(),
            value: Some(Value::Raw("v".into())),
            expires_at: None,
            above: None,
            is_vote: false,
        }]
    };
    let disk = loop {
        let disk = Volume::default();
        let replica = start(&disk, Executor::Inline)?;
        replica.halt();
        // The append succeeds, and the sync does not.
        disk.fail_after(Some(2));
        assert!(replica.store.apply(put("doubtful"), Durability::Synced).await.is_err());
        disk.fail_after(None);
        if disk.has_unwritten_bytes() {
            break disk;
        }
    };
    let restarted = start(&disk, Executor::Inline)?;
    restarted.store.apply(put("acknowledged"), Durability::Synced).await?;
    restarted.halt();
    disk.lose_power();
    assert!(start(&disk, Executor::Inline)?.store.get("acknowledged")?.is_some());
    Ok(())
}
