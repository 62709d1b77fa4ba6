//! The table on a real directory, against a map in memory.

#![cfg(test)]

use std::{collections::BTreeMap, fs, iter, path::Path, sync::Arc};

use bytes::Bytes;
use tempfile::TempDir;
use understudy_node::storage::{
    Directory, Throttle,
    disk::{Disk, Table, TableView},
};

type Model = BTreeMap<Bytes, Bytes>;

const KEYS: u8 = 40;

fn open(path: &Path) -> Box<dyn Table> {
    Directory::unlocked(path).open_table().unwrap()
}

fn throttle() -> Throttle {
    Throttle::new(Arc::default())
}

fn key(index: u8) -> Bytes {
    vec![index].into()
}

fn rows(view: Box<dyn TableView>) -> Model {
    view.scan(&[]).collect::<Result<_, _>>().unwrap()
}

#[test]
fn it_keeps_each_keys_last_row_through_merges_and_restarts_and_views_keep_their_instant() {
    let (folder, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let (mut table, mut model, mut views) = (open(folder.path()), Model::new(), Vec::new());
    for step in 0..400 {
        match random.u8(..20) {
            0 => {
                views.clear();
                drop(table);
                table = open(folder.path());
            }
            1 => table.merge_all(throttle()).unwrap(),
            2..6 => drop(table.merge(throttle()).unwrap()),
            6..8 => views.push((table.view(), model.clone())),
            8..10 => views.drain(..).for_each(|(view, then)| assert_eq!(rows(view), then, "step {step}")),
            _ => {
                // Some writes overlap no other, and are then moved down without being merged.
                let first = random.u8(..KEYS);
                let keys = (first..=random.u8(first..KEYS)).map(key);
                let changes: Vec<_> = keys.map(|key| (key, random.bool().then(|| step.to_string().into()))).collect();
                table.write(&mut changes.iter().cloned(), throttle()).unwrap();
                for (key, row) in changes {
                    model.remove(&key);
                    model.extend(row.map(|row| (key, row)));
                }
            }
        }
        assert_eq!(rows(table.view()), model, "step {step}");
        for key in (0..KEYS).map(key) {
            assert_eq!(table.get(&key).unwrap().as_ref(), model.get(&key), "step {step}");
        }
    }
}

#[test]
fn any_flipped_byte_in_the_list_of_its_files_is_refused() {
    let folder = TempDir::new().unwrap();
    open(folder.path()).write(&mut [(key(0), Some(key(0)))].into_iter(), throttle()).unwrap();
    let file = folder.path().join("state/v1");
    let whole = fs::read(&file).unwrap();
    for position in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[position] ^= 1;
        fs::write(&file, damaged).unwrap();
        assert!(Directory::unlocked(folder.path()).open_table().is_err(), "byte {position}");
    }
}

#[test]
fn merging_catches_up_and_leaves_only_the_files_that_a_scan_still_reads() {
    let folder = TempDir::new().unwrap();
    let (table, files) = (open(folder.path()), || fs::read_dir(folder.path().join("state/tables")).unwrap().count());
    let write = |row: u8| {
        let mut changes = (0..KEYS).map(|index| (key(index), Some(vec![row; 64 << 10].into())));
        table.write(&mut changes, throttle()).unwrap();
    };
    write(0);
    let scan = table.view().scan(&[]);
    assert!((1..100).any(|row| {
        write(row);
        table.is_behind()
    }));
    while table.merge(throttle()).unwrap() {}
    assert_eq!((table.is_behind(), files()), (false, 2));
    assert_eq!(scan.filter(|row| row.as_ref().unwrap().1 == vec![0; 64 << 10]).count(), usize::from(KEYS));
    assert_eq!(files(), 1);
}

#[test]
fn rows_are_compressed_before_any_merge_as_a_rebuild_needs() {
    let folder = TempDir::new().unwrap();
    let table = open(folder.path());
    table.write(&mut (0..KEYS).map(|index| (key(index), Some(vec![index; 64 << 10].into()))), throttle()).unwrap();
    assert!(table.disk_bytes() < u64::from(KEYS) * (4 << 10), "{} bytes", table.disk_bytes());
}

#[test]
fn a_failed_write_spares_a_file_that_merges_made_and_replaced_beside_it_and_that_a_scan_reads() {
    let folder = TempDir::new().unwrap();
    let (table, mut view) = (open(folder.path()), None);
    for row in 0..2 {
        table.write(&mut iter::once((key(0), Some(key(row)))), throttle()).unwrap();
    }
    let mut changes = iter::once_with(|| {
        table.merge_all(throttle()).unwrap();
        view = Some(table.view());
        table.merge_all(throttle()).unwrap();
        // The write's list of files will be the fifth, and cannot take the place of a folder.
        fs::create_dir(folder.path().join("state/v5")).unwrap();
        (key(1), Some(key(1)))
    });
    table.write(&mut changes, throttle()).unwrap_err();
    assert_eq!(rows(view.unwrap()), Model::from([(key(0), key(1))]));
    assert_eq!(fs::read_dir(folder.path().join("state/tables")).unwrap().count(), 2, "the write has left its file");
}
