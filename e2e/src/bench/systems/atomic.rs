//! Compare-and-set and increments, as sessions whose writes are those, for Understudy and for etcd.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use understudy_client::Version;
use understudy_load::{Data, Fault, Session};

use super::{Routed, grpc::Grpc};

const HOT_KEY: &str = "counter";
/// A request that went to a dead leader would otherwise hang for seconds after another has been elected.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(1);

pub trait Atomic: Session {
    type Version: Copy + Send;

    fn version(&mut self, data: &Data, key: u64) -> impl Future<Output = Result<Self::Version, Fault>> + Send;

    /// The key's new version, or `None` if it did not have `version`.
    fn set_if(
        &mut self,
        data: &Data,
        key: u64,
        version: Self::Version,
    ) -> impl Future<Output = Result<Option<Self::Version>, Fault>> + Send;

    fn increment(&mut self) -> impl Future<Output = Result<(), Fault>> + Send;
}

impl Atomic for Routed {
    type Version = Version;

    async fn version(&mut self, data: &Data, key: u64) -> Result<Version, Fault> {
        let connection = self.connection(&data.key(key));
        connection.read(data, key).await?;
        connection.last_version().ok_or_else(|| Fault::new("a read gave no version"))
    }

    async fn set_if(&mut self, data: &Data, key: u64, version: Version) -> Result<Option<Version>, Fault> {
        let connection = self.connection(&data.key(key));
        Ok(connection.compare_and_set(data, key, version).await?.then(|| connection.last_version()).flatten())
    }

    async fn increment(&mut self) -> Result<(), Fault> {
        self.connection(HOT_KEY).increment(HOT_KEY).await
    }
}

impl Atomic for Grpc {
    type Version = i64;

    async fn version(&mut self, data: &Data, key: u64) -> Result<i64, Fault> {
        Ok(self.get(data.key(key)).await?.ok_or_else(|| Fault::new("a key is missing"))?.mod_revision)
    }

    async fn set_if(&mut self, data: &Data, key: u64, revision: i64) -> Result<Option<i64>, Fault> {
        self.compare_and_set(data.key(key), revision, data.value(key).into()).await
    }

    async fn increment(&mut self) -> Result<(), Fault> {
        loop {
            let found = self.get(HOT_KEY.into()).await?.unwrap_or_default();
            let count = found.value[..].try_into().map_or(0, u64::from_le_bytes) + 1;
            if self.compare_and_set(HOT_KEY.into(), found.mod_revision, count.to_le_bytes().into()).await?.is_some() {
                return Ok(());
            }
        }
    }
}

/// A write is one compare-and-set that succeeds. The sessions share the versions that they have seen, so nearly every
/// first try does. A read notes the key's version.
pub struct CompareAndSet<S: Atomic>(pub S, pub Arc<Mutex<Vec<Option<S::Version>>>>);

impl<S: Atomic> Session for CompareAndSet<S> {
    async fn open(&mut self) -> Result<(), Fault> {
        self.0.open().await
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        let version = self.0.version(data, key).await?;
        self.1.lock()[key as usize] = Some(version);
        Ok(())
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        loop {
            let known = self.1.lock()[keys[0] as usize];
            if let Some(known) = known
                && let Some(version) = self.0.set_if(data, keys[0], known).await?
            {
                self.1.lock()[keys[0] as usize] = Some(version);
                return Ok(());
            }
            self.read(data, keys[0]).await?;
        }
    }
}

/// Each write is one increment of the same key.
pub struct Increments<S>(pub S);

impl<S: Atomic> Session for Increments<S> {
    async fn open(&mut self) -> Result<(), Fault> {
        self.0.open().await
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        self.0.read(data, key).await
    }

    async fn write(&mut self, _: &Data, _: &[u64]) -> Result<(), Fault> {
        self.0.increment().await
    }
}

/// Repeats a write until it succeeds, so that its latency is the pause that a client sees.
pub struct Persistent<S>(pub S);

impl<S: Session> Session for Persistent<S> {
    async fn open(&mut self) -> Result<(), Fault> {
        self.0.open().await
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        self.0.read(data, key).await
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        while !matches!(timeout(ATTEMPT_TIMEOUT, self.0.write(data, keys)).await, Ok(Ok(()))) {
            sleep(PAUSE_AFTER_FAILURE).await;
        }
        Ok(())
    }
}
