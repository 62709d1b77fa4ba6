//! An index of the keys with the latest stamps, so that a resuming watcher finds what has changed without a full scan.
//!
//! The index is in memory and bounded: it drops its oldest keys, and can then answer only for later times. It costs
//! nothing until a watcher first resumes on this node. One scan then fills it, while the writer keeps it current.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use parking_lot::Mutex;
use understudy_cluster::Version;

const KEY_OVERHEAD_BYTES: u64 = 64;
const KEYS_PER_STEP: usize = 1024;

pub struct NewestKeys {
    max_bytes: u64,
    is_started: AtomicBool,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    /// By the time of the key's stamp.
    keys: BTreeSet<(u64, String)>,
    bytes: u64,
    /// Keys that are stamped up to this time may have been dropped.
    dropped_through: u64,
    is_filled: bool,
}

impl NewestKeys {
    pub(super) fn new(max_bytes: u64) -> Self {
        Self { max_bytes, is_started: false.into(), index: Mutex::default() }
    }

    /// Starts to follow changes. The one caller that gets true must `add` every stored key, and then call `note_filled`.
    pub fn start(&self) -> bool {
        !self.is_started.swap(true, SeqCst)
    }

    pub fn add(&self, key: &str, millis: u64) {
        self.index.lock().add(key, millis, self.max_bytes);
    }

    pub fn note_filled(&self) {
        self.index.lock().is_filled = true;
    }

    /// A removed key stays listed, since an open view may still show it.
    pub(super) fn note_change(&self, key: &str, before: Option<&Version>, after: Option<&Version>) {
        let Some(after) = after.filter(|_| self.is_started.load(SeqCst)) else { return };
        let mut index = self.index.lock();
        if before.is_some_and(|before| index.keys.remove(&(before.stamp.millis, key.into()))) {
            index.bytes -= bytes_of(key);
        }
        index.add(key, after.stamp.millis, self.max_bytes);
    }

    /// Visits the keys that are stamped after `millis`, and perhaps a few more. False if the index may lack some.
    pub fn visit_after(&self, millis: u64, mut visit: impl FnMut(&str)) -> bool {
        let mut from = (millis.saturating_add(1), String::new());
        loop {
            // The writer waits for this lock. A key that it changes between two steps moves on, and is met later.
            let index = self.index.lock();
            if !index.is_filled || index.dropped_through > millis {
                return false;
            }
            let mut later = index.keys.range(&from..);
            later.by_ref().take(KEYS_PER_STEP).for_each(|(_, key)| visit(key));
            let Some(next) = later.next().cloned() else { return true };
            from = next;
        }
    }
}

impl Index {
    fn add(&mut self, key: &str, millis: u64, max_bytes: u64) {
        if millis > self.dropped_through && self.keys.insert((millis, key.into())) {
            self.bytes += bytes_of(key);
        }
        while self.bytes > max_bytes
            && let Some((millis, key)) = self.keys.pop_first()
        {
            (self.bytes, self.dropped_through) = (self.bytes - bytes_of(&key), self.dropped_through.max(millis));
        }
    }
}

fn bytes_of(key: &str) -> u64 {
    key.len() as u64 + KEY_OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_only_once_filled_and_for_times_after_those_that_it_dropped() {
        let newest = NewestKeys::new(3 * bytes_of("a"));
        let after = |millis| {
            let mut keys = Vec::new();
            newest.visit_after(millis, |key| keys.push(key.to_owned())).then_some(keys)
        };
        [("d", 40), ("a", 10), ("e", 50), ("c", 30), ("b", 20)].into_iter().for_each(|(key, at)| newest.add(key, at));
        assert_eq!(after(30), None);
        newest.note_filled();
        assert_eq!([after(19), after(50)], [None, Some(Vec::new())]);
        assert_eq!([after(20).unwrap(), after(30).unwrap()], [vec!["c", "d", "e"], vec!["d", "e"]]);
    }
}
