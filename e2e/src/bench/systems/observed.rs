//! A session that tells of each write once it is acknowledged.

use understudy_load::{Data, Fault, Session};

/// The function is given the numbers of the keys that were written.
pub struct Observed<S, F>(pub S, pub F);

impl<S: Session, F: Fn(&Data, &[u64]) + Send + 'static> Session for Observed<S, F> {
    async fn open(&mut self) -> Result<(), Fault> {
        self.0.open().await
    }

    async fn read(&mut self, data: &Data, key: u64) -> Result<(), Fault> {
        self.0.read(data, key).await
    }

    async fn write(&mut self, data: &Data, keys: &[u64]) -> Result<(), Fault> {
        self.0.write(data, keys).await?;
        self.1(data, keys);
        Ok(())
    }
}
