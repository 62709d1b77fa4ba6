//! How a file is kept in keys. This is a stored format.
//!
//! | Key | Value |
//! | --- | --- |
//! | `_files/index/<sha256>` | the manifest, `{"format": 1, "size": <bytes>}`; the file exists when this does |
//! | `_files/chunks/<sha256>/<index, 10 digits>` | 1 MiB of the file, or its rest, then a checksum |
//!
//! The checksum is XXH3-64 of the data, seeded with the index, in little-endian order. It lets a reader stop before it
//! passes on damaged bytes; the SHA-256 of the whole is checked as well.
//!
//! No chunk is shared between files. That forgoes saving space on files that are partly alike, and in return deleting
//! a file needs no reference counts, which a store without transactions could not keep right.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use understudy_client::{Client, Item};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    digest::Sha256,
    failure::{Failure, Kind, Result},
};

pub const CHUNK_BYTES: u64 = 1 << 20;
pub const INDEX_PREFIX: &str = "_files/index/";
pub const CHUNKS_PREFIX: &str = "_files/chunks/";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    pub size: u64,
}

impl Manifest {
    pub fn new(size: u64) -> Self {
        Self { format: FORMAT, size }
    }

    pub async fn fetch(client: &Client, name: &Sha256) -> Result<Option<Self>> {
        client.get(manifest_key(name)).await?.map(|item| Self::parse(name, &item)).transpose()
    }

    fn parse(name: &Sha256, item: &Item) -> Result<Self> {
        match item.json::<serde_json::Value>().ok().and_then(|json| json["format"].as_u64()) {
            Some(format) if format > FORMAT.into() => {
                Err(Failure::new(Kind::Other, format!("{name} is stored in format {format}; use a newer kvctl")))
            }
            _ => item.json().map_err(|_| damaged(name, "its manifest cannot be read")),
        }
    }

    pub fn chunks(&self) -> u64 {
        self.size.div_ceil(CHUNK_BYTES)
    }
}

pub fn manifest_key(name: &Sha256) -> String {
    format!("{INDEX_PREFIX}{name}")
}

pub fn chunk_prefix(name: &Sha256) -> String {
    format!("{CHUNKS_PREFIX}{name}/")
}

pub fn chunk_key(name: &Sha256, index: u64) -> String {
    format!("{}{index:010}", chunk_prefix(name))
}

pub fn checksum(index: u64, data: &[u8]) -> u64 {
    xxh3_64_with_seed(data, index)
}

pub fn seal(index: u64, mut data: Vec<u8>) -> Bytes {
    let checksum = checksum(index, &data).to_le_bytes();
    data.reserve_exact(checksum.len());
    data.extend(checksum);
    data.into()
}

/// The data of a chunk, if it is intact.
pub fn unseal(index: u64, chunk: &Bytes) -> Option<Bytes> {
    let (data, stored) = chunk.split_last_chunk()?;
    (checksum(index, data) == u64::from_le_bytes(*stored)).then(|| chunk.slice(..data.len()))
}

pub fn damaged(name: &Sha256, fault: &str) -> Failure {
    Failure::bad_data(format!("the file {name} is damaged: {fault}")).and("`kvctl file put --force` stores it afresh")
}
