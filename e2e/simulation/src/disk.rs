//! A volume in memory that knows which of its bytes a crash would lose.

use std::{
    collections::BTreeMap,
    io::{self, Cursor, ErrorKind, Read},
    ops::{Bound, Range},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use understudy_node::storage::{
    Throttle,
    disk::{AppendFile, Disk, RowChange, Rows, Space, Table, TableView, numbered_name},
};

use crate::chance;

const CAPACITY_BYTES: u64 = 1 << 30;
const TIGHT_BYTES: u64 = 3 << 19;
const SECTOR_BYTES: usize = 512;

type Map = BTreeMap<Bytes, Bytes>;

/// A handle: its clones are the same volume.
#[derive(Clone, Default)]
pub struct Volume(Arc<Mutex<Device>>);

#[derive(Default)]
struct Device {
    contents: Contents,
    is_full: bool,
    /// There is room for deletes and for the small files, and none for values.
    is_tight: bool,
    /// How many more changes succeed. This is how a crash falls between two steps of one task.
    fuse: Option<u32>,
}

#[derive(Clone, Default)]
pub struct Contents {
    files: BTreeMap<String, File>,
    rows: Arc<Map>,
}

#[derive(Clone, Default)]
struct File {
    bytes: Vec<u8>,
    synced: usize,
    /// Zeros follow the bytes up to this length.
    padded: usize,
    /// What a failed sync left in the page cache alone. As on Linux, no later sync writes it.
    unwritten: Range<usize>,
}

impl File {
    fn lose_unwritten(&mut self) {
        self.bytes[std::mem::take(&mut self.unwritten)].fill(0);
    }

    fn length(&self) -> u64 {
        self.bytes.len().max(self.padded) as u64
    }

    fn with_padding(&self) -> Vec<u8> {
        [&self.bytes[..], &vec![0; self.padded.saturating_sub(self.bytes.len())]].concat()
    }
}

impl Volume {
    pub fn copy(&self) -> Contents {
        self.0.lock().contents.clone()
    }

    pub fn restore(&self, contents: Contents) {
        self.0.lock().contents = contents;
    }

    pub fn set_full(&self, is_full: bool) {
        self.0.lock().is_full = is_full;
    }

    pub fn set_tight(&self, is_tight: bool) {
        self.0.lock().is_tight = is_tight;
    }

    pub fn fail_after(&self, changes: Option<u32>) {
        self.0.lock().fuse = changes;
    }

    pub fn is_doomed(&self) -> bool {
        self.0.lock().fuse.is_some()
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().fuse == Some(0)
    }

    pub fn has_unwritten_bytes(&self) -> bool {
        self.0.lock().contents.files.values().any(|file| !file.unwritten.is_empty())
    }

    /// False once a member has dropped its snapshot for lack of room, and trimmed the log.
    pub fn can_rebuild_the_table(&self) -> bool {
        let files = &self.0.lock().contents.files;
        files.contains_key("manifest") || files.contains_key(&numbered_name("log-", 1))
    }

    /// Any tail of what was not synced is gone, or reads as zeros. Now and then the table does not survive, unless that
    /// would be the loss of the volume, which is a fault of its own.
    pub fn lose_power(&self) {
        if chance(10) && self.can_rebuild_the_table() {
            self.0.lock().contents.rows = Arc::default();
        }
        for file in self.0.lock().contents.files.values_mut() {
            file.lose_unwritten();
            let length = file.bytes.len();
            let kept = if chance(50) { file.synced } else { fastrand::usize(file.synced..=length) };
            if chance(70) {
                file.bytes.truncate(kept);
            } else {
                file.bytes[(kept - kept % SECTOR_BYTES).max(file.synced)..].fill(0);
            }
            file.synced = file.bytes.len();
        }
    }

    fn change(&self) -> io::Result<MappedMutexGuard<'_, Contents>> {
        let mut device = self.0.lock();
        if let Some(left) = &mut device.fuse {
            *left = left.saturating_sub(1);
            if *left == 0 {
                return Err(io::Error::other("the device has failed"));
            }
        }
        Ok(MutexGuard::map(device, |device| &mut device.contents))
    }
}

impl Disk for Volume {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().contents.files.keys().cloned().collect())
    }

    fn read(&self, name: &str, offset: u64) -> io::Result<(Box<dyn Read + Send>, u64)> {
        let device = self.0.lock();
        let file = device.contents.files.get(name).ok_or(ErrorKind::NotFound)?;
        let (written, length) = (file.bytes.get(offset as usize..).unwrap_or_default(), file.length());
        let zeros = io::repeat(0).take(length.saturating_sub(offset.max(file.bytes.len() as u64)));
        Ok((Box::new(Cursor::new(written.to_vec()).chain(zeros)), length))
    }

    fn uncache(&self, name: &str) -> io::Result<()> {
        let mut file = OpenFile { volume: self.clone(), name: name.into() };
        file.sync()?;
        file.edit(File::lose_unwritten)
    }

    fn append(&self, name: &str) -> io::Result<Box<dyn AppendFile>> {
        let files = &mut self.change()?.files;
        let file = files.entry(name.into()).or_default();
        file.bytes = file.with_padding();
        Ok(Box::new(OpenFile { volume: self.clone(), name: name.into() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let files = &mut self.change()?.files;
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change()?.files.remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn space(&self) -> io::Result<Space> {
        let available_bytes = match *self.0.lock() {
            Device { is_full: true, .. } => 0,
            Device { is_tight: true, .. } => TIGHT_BYTES,
            _ => CAPACITY_BYTES,
        };
        Ok(Space { capacity_bytes: CAPACITY_BYTES, available_bytes })
    }

    fn used_bytes(&self) -> io::Result<u64> {
        Ok(self.disk_bytes() + self.0.lock().contents.files.values().map(File::length).sum::<u64>())
    }

    fn open_table(&self) -> io::Result<Box<dyn Table>> {
        Ok(Box::new(self.clone()))
    }

    fn destroy_table(&self) -> io::Result<()> {
        self.change()?.rows = Arc::default();
        Ok(())
    }

    fn describe(&self, name: &str) -> String {
        name.into()
    }
}

#[derive(Clone)]
struct OpenFile {
    volume: Volume,
    name: String,
}

impl OpenFile {
    fn edit(&self, edit: impl FnOnce(&mut File)) -> io::Result<()> {
        self.volume.change()?.files.get_mut(&self.name).map(edit).ok_or(ErrorKind::NotFound.into())
    }

    fn sync_up_to(&self, length: usize) -> io::Result<()> {
        self.edit(|file| file.synced = file.synced.max(length.min(file.bytes.len()))).inspect_err(|_| {
            // Otherwise the process died just before the sync, and the kernel still writes the pages.
            let files = &mut self.volume.0.lock().contents.files;
            if let Some(file) = files.get_mut(&self.name).filter(|file| file.unwritten.is_empty() && chance(50)) {
                (file.unwritten, file.synced) = (file.synced..file.bytes.len(), file.bytes.len());
            }
        })
    }
}

impl AppendFile for OpenFile {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.volume.0.lock().is_full {
            self.edit(|file| file.bytes.extend_from_slice(&bytes[..bytes.len() / 2]))?;
            return Err(ErrorKind::StorageFull.into());
        }
        self.edit(|file| file.bytes.extend_from_slice(bytes))
    }

    fn pad(&mut self, length: u64) -> io::Result<()> {
        self.edit(|file| file.padded = length as usize)
    }

    fn prepare_sync(&self) -> Box<dyn FnOnce() -> io::Result<()> + Send> {
        let length = self.volume.0.lock().contents.files.get(&self.name).map_or(0, |file| file.bytes.len());
        let this = self.clone();
        Box::new(move || this.sync_up_to(length))
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.edit(|file| {
            file.bytes.truncate(length as usize);
            (file.synced, file.padded) = (file.synced.min(file.bytes.len()), 0);
            file.unwritten = file.unwritten.start.min(file.bytes.len())..file.unwritten.end.min(file.bytes.len());
        })
    }
}

impl Table for Volume {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0.lock().contents.rows.get(key).cloned())
    }

    fn write(&self, changes: &mut dyn Iterator<Item = RowChange>, _: Throttle) -> io::Result<()> {
        let mut contents = self.change()?;
        let rows = Arc::make_mut(&mut contents.rows);
        let mut previous = None;
        for (key, row) in changes {
            assert!(previous.replace(key.clone()).is_none_or(|previous| previous < key), "the keys do not ascend");
            match row {
                Some(row) => rows.insert(key, row),
                None => rows.remove(&key),
            };
        }
        Ok(())
    }

    fn view(&self) -> Box<dyn TableView> {
        Box::new(View(self.0.lock().contents.rows.clone()))
    }

    fn is_behind(&self) -> bool {
        false
    }

    fn merge(&self, _: Throttle) -> io::Result<bool> {
        Ok(false)
    }

    fn merge_all(&self, _: Throttle) -> io::Result<()> {
        Ok(())
    }

    fn release_old_files(&self) -> io::Result<()> {
        Ok(())
    }

    fn disk_bytes(&self) -> u64 {
        self.0.lock().contents.rows.iter().map(|(key, row)| (key.len() + row.len()) as u64).sum()
    }
}

struct View(Arc<Map>);

impl TableView for View {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0.get(key).cloned())
    }

    fn duplicate(&self) -> Box<dyn TableView> {
        Box::new(View(self.0.clone()))
    }

    fn scan(self: Box<Self>, first: &[u8]) -> Rows {
        let (rows, mut from) = (self.0, Bound::Included(Bytes::copy_from_slice(first)));
        Box::new(std::iter::from_fn(move || {
            let (key, row) = rows.range::<Bytes, _>((from.as_ref(), Bound::Unbounded)).next()?;
            from = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), row.clone())))
        }))
    }
}
