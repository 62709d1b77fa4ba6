//! A place that holds backups: a directory, or a prefix in an S3 bucket.

use std::{collections::BTreeSet, fmt};

use async_trait::async_trait;
use bytes::Bytes;

use super::{
    directory::Directory,
    format::{MANIFEST, Manifest, is_backup_name},
};
use crate::{
    failure::{Failure, Kind, Result},
    output::Output,
};

/// More than the largest part, and than the manifest of terabytes. Bounds what a wrong file can cost in memory.
pub const MAX_FILE_BYTES: usize = 128 << 20;

/// A folder, which need not exist yet.
#[async_trait]
pub trait Store: fmt::Display + Send + Sync {
    fn folder(&self, name: &str) -> Box<dyn Store>;

    /// Stores a file whole or not at all, and durably.
    async fn write(&self, name: &str, bytes: Bytes) -> Result;

    async fn read(&self, name: &str) -> Result<Option<Bytes>>;

    /// The names of the files and folders directly inside.
    async fn names(&self) -> Result<BTreeSet<String>>;

    /// Succeeds for an absent file too.
    async fn delete(&self, name: &str) -> Result;

    /// The backups inside, finished or not, newest first.
    async fn backups(&self) -> Result<Vec<String>> {
        Ok(self.names().await?.into_iter().rev().filter(|name| is_backup_name(name)).collect())
    }

    /// `None` unless this folder is a finished backup.
    async fn manifest(&self) -> Result<Option<Manifest>> {
        self.read(MANIFEST).await?.map(|bytes| Manifest::decode(&bytes).map_err(|failure| failure.at(self))).transpose()
    }
}

#[cfg_attr(not(feature = "s3"), expect(unused_variables))]
pub fn open(location: &str, instance_credentials: bool, output: Output) -> Result<Box<dyn Store>> {
    let refusal = match location.split_once("://") {
        None if location.is_empty() => "the location is empty",
        None => return Ok(Box::new(Directory(location.into()))),
        #[cfg(feature = "s3")]
        Some(("s3", path)) => return Ok(Box::new(super::s3::Bucket::open(path, instance_credentials, output)?)),
        #[cfg(not(feature = "s3"))]
        Some(("s3", _)) => "this kvctl was built without its `s3` feature",
        Some(_) => "a location is a directory, or s3://BUCKET/PREFIX",
    };
    Err(Failure::new(Kind::Usage, refusal))
}
