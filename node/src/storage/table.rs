//! The table in fjall.

use std::{io, iter, path::Path, thread, time::Duration};

use bytes::Bytes;
use fjall::{
    AnyTree, Database, Keyspace, KeyspaceCreateOptions, PersistMode,
    config::{BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy},
};

use super::disk::{Rows, Table, TableView};

const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall accepts. The journal is replayed at each start, so it sets the time to restart.
const JOURNAL_BYTES: u64 = 64 << 20;
const FLUSH_POLL: Duration = Duration::from_millis(5);
const UNUSED_KEY: &str = "-";

pub(super) struct FjallTable {
    database: Database,
    keyspace: Keyspace,
}

impl FjallTable {
    pub fn open(folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        // The log provides durability, so fjall's own journal is not synced with each write.
        let database = Database::builder(folder)
            .cache_size(cache_bytes)
            .max_journaling_size(JOURNAL_BYTES)
            .manual_journal_persist(true)
            // With more, the first spins for as long as the others are all compacting.
            .worker_threads(1)
            .open()
            .map_err(to_io)?;
        // Unpartitioned, a lookup that misses the cache reads a whole file's filter and index.
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .manual_journal_persist(true)
                .filter_policy(FilterPolicy::all(FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(10.0))))
                .filter_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
        };
        let keyspace = database.keyspace("state", options).map_err(to_io)?;
        Ok(Self { database, keyspace })
    }

    /// fjall's own wait would never end if its worker failed.
    fn flush_memtable(&self) -> io::Result<()> {
        self.keyspace.rotate_memtable().map_err(to_io)?;
        while self.keyspace.sealed_memtable_count() > 0 {
            // This fails once the worker has.
            self.database.persist(PersistMode::Buffer).map_err(to_io)?;
            thread::sleep(FLUSH_POLL);
        }
        Ok(())
    }

    /// fjall lets go of old versions and their files only when it seals a memtable that has later writes, which an
    /// idle node would never have.
    fn turn_over(&self) -> io::Result<()> {
        (0..2).try_for_each(|_| self.keyspace.remove(UNUSED_KEY)).map_err(to_io)?;
        self.flush_memtable()
    }
}

impl Table for FjallTable {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.keyspace.get(key).map_err(to_io)?.map(Bytes::from))
    }

    fn write(&self, changes: Vec<(Bytes, Option<Bytes>)>) -> io::Result<()> {
        // Handed to the kernel, so that it outlives the process.
        let mut batch = self.database.batch().durability(Some(PersistMode::Buffer));
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.keyspace, key, value),
                None => batch.remove(&self.keyspace, key),
            }
        }
        batch.commit().map_err(to_io)?;
        // While its worker compacts, fjall itself would let the memtable grow without a bound.
        if self.database.write_buffer_size() >= MEMTABLE_BYTES {
            self.flush_memtable()?;
        }
        Ok(())
    }

    fn view(&self) -> Box<dyn TableView> {
        Box::new(FjallView { snapshot: self.database.snapshot(), keyspace: self.keyspace.clone() })
    }

    fn persist(&self) -> io::Result<()> {
        self.database.persist(PersistMode::SyncData).map_err(to_io)
    }

    fn compact(&self) -> io::Result<()> {
        self.turn_over()?;
        self.keyspace.major_compact().map_err(to_io)?;
        self.turn_over()
    }

    fn disk_bytes(&self) -> u64 {
        self.database.disk_space().unwrap_or(0)
    }
}

struct FjallView {
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
}

impl TableView for FjallView {
    /// The rows keep the one version of the tree that they need. The snapshot, which fjall's own iterator would hold
    /// on to, keeps every later one too, and so each memtable that is flushed during a long scan.
    fn scan(self: Box<Self>, first: &[u8]) -> Rows {
        let AnyTree::Standard(tree) = &self.keyspace.tree else {
            return Box::new(iter::once(Err(io::Error::other("the table is of an unknown kind"))));
        };
        let rows = tree.create_range::<Vec<u8>, _>(&(first.to_vec()..), self.snapshot.seqno(), None);
        Box::new(
            rows.map(|row| row.map(|(key, value)| (key.into(), value.into())).map_err(|error| to_io(error.into()))),
        )
    }
}

fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        other => io::Error::other(other),
    }
}
