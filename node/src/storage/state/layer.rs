//! A layer is the writes of one or more periods. Layers are immutable, so views and the flush share them without a lock.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    iter,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};

use super::{cache::weight, packed::Packed};

/// A row key in the index of tombstones and expiries, and whether the row is added (true) or removed.
pub(crate) type Death = (Bytes, bool);
/// Sorted by key, lazily: the first reader sorts, so that the writer does not wait for it.
type Sorted<T> = LazyLock<Arc<Vec<T>>, Box<dyn FnOnce() -> Arc<Vec<T>> + Send>>;

pub(crate) struct Layer {
    /// The last period that the layer covers.
    pub period: u64,
    /// In memory.
    pub bytes: u64,
    rows: u64,
    entries: Sorted<Packed>,
    deaths: Sorted<Death>,
}

fn lazily<T>(sort: impl FnOnce() -> Vec<T> + Send + 'static) -> Sorted<T> {
    LazyLock::new(Box::new(|| Arc::new(sort())))
}

impl Layer {
    pub fn new(period: u64, bytes: u64, entries: Vec<Packed>, deaths: BTreeMap<Bytes, bool>) -> Self {
        let rows = (entries.len() + deaths.len()) as u64;
        Self { period, bytes, rows, entries: lazily(|| sort(entries)), deaths: lazily(|| deaths.into_iter().collect()) }
    }

    /// Merges `layers` into one, keeping the last change to each key.
    pub fn merged(layers: &[Arc<Layer>]) -> Self {
        let (entries, deaths): (Vec<_>, Vec<_>) = (entries(layers, &[]).collect(), deaths(layers, &[]).collect());
        let sizes = entries.iter().map(Packed::bytes).chain(deaths.iter().map(|(key, _)| key.len()));
        let (period, bytes) = (layers.last().map_or(0, |last| last.period), sizes.map(weight).sum());
        let rows = (entries.len() + deaths.len()) as u64;
        Self { period, bytes, rows, entries: lazily(|| entries), deaths: lazily(|| deaths) }
    }

    /// About what a flush writes for this layer. For small rows that is a fraction of their memory.
    pub fn disk_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.rows * weight(0))
    }
}

/// Sorts on an inline 16-byte key prefix first, which decides most comparisons without a CPU cache miss.
fn sort(entries: Vec<Packed>) -> Vec<Packed> {
    let with_start = |packed: Packed| {
        let mut start = [0; 16];
        iter::zip(&mut start, packed.key()).for_each(|(to, byte)| *to = *byte);
        (u128::from_be_bytes(start), packed)
    };
    let mut entries: Vec<_> = entries.into_iter().map(with_start).collect();
    entries.sort_unstable_by(|left, right| left.0.cmp(&right.0).then_with(|| left.1.key().cmp(right.1.key())));
    entries.into_iter().map(|(_, packed)| packed).collect()
}

/// The last change to each key from `first` on, in order. `layers` are oldest first.
pub(crate) fn entries(layers: &[Arc<Layer>], first: &[u8]) -> Box<dyn Iterator<Item = Packed>> {
    net_changes(layers.iter().map(|layer| Arc::clone(&layer.entries)), Packed::key, first)
}

/// As `entries`, for the index of tombstones and expiries.
pub(crate) fn deaths(layers: &[Arc<Layer>], first: &[u8]) -> Box<dyn Iterator<Item = Death>> {
    net_changes(layers.iter().map(|layer| Arc::clone(&layer.deaths)), |(key, _)| key, first)
}

fn net_changes<T: Clone + 'static>(
    runs: impl DoubleEndedIterator<Item = Arc<Vec<T>>>,
    key: fn(&T) -> &[u8],
    first: &[u8],
) -> Box<dyn Iterator<Item = T>> {
    // Newest first, so that the large old runs pass through the fewest merges.
    runs.rev().fold(Box::new(iter::empty()), |newer, run| {
        let start = run.partition_point(|change| key(change) < first);
        let older = (start..run.len()).map(move |index| run[index].clone());
        Box::new(
            newer
                .merge_join_by(older, move |new, old| -> Ordering { key(new).cmp(key(old)) })
                .map(EitherOrBoth::into_left),
        )
    })
}
