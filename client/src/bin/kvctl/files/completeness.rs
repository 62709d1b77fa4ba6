//! Finds the files in a listing whose manifest comes without all their chunks.
//!
//! A listing passes the chunks before the manifests, so a file that is put meanwhile can appear with holes.

use std::collections::HashMap;

use understudy_client::Value;

use super::format::{CHUNKS_PREFIX, INDEX_PREFIX, Manifest, chunk_key, chunk_prefix};
use crate::digest::Sha256;

#[derive(Default)]
pub struct Completeness {
    /// For each file, how many chunks have come in a row from the first.
    chunks: HashMap<Sha256, u64>,
}

/// A file, and the first chunk that it lacks.
pub struct Gap {
    pub name: Sha256,
    first_missing: u64,
}

impl Completeness {
    /// Takes the keys that have a value, in the order of the listing.
    pub fn note(&mut self, key: &str, value: &Value) -> Option<Gap> {
        if let Some(rest) = key.strip_prefix(CHUNKS_PREFIX) {
            let (name, index) = rest.split_once('/')?;
            let chunks = self.chunks.entry(name.parse().ok()?).or_default();
            *chunks += u64::from(index.parse() == Ok(*chunks));
            return None;
        }
        let name = key.strip_prefix(INDEX_PREFIX)?.parse().ok()?;
        let manifest: Manifest = serde_json::from_slice(value.bytes()).ok()?;
        let first_missing = self.chunks.remove(&name).unwrap_or(0);
        (first_missing < manifest.chunks()).then_some(Gap { name, first_missing })
    }
}

impl Gap {
    /// The `prefix` and the `after` of a listing of the chunks from the first missing one on.
    pub fn listing(&self) -> (String, String) {
        let after = self.first_missing.checked_sub(1).map(|last| chunk_key(&self.name, last));
        (chunk_prefix(&self.name), after.unwrap_or_else(|| chunk_prefix(&self.name)))
    }
}
