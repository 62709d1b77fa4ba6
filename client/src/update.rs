//! Read, change and write, without losing another client's update.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};

use crate::{Client, Error, Item, Operation, keys::to_json};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(250);

impl Client {
    /// Replaces a key's JSON value by what `change` makes of it, and returns that. The key keeps its expiry.
    ///
    /// `change` gets `None` for an absent key. It is called again each time that another write comes first, until the
    /// client's timeout is over; the error is then [`Error::is_condition_failed`]. After [`Error::OutcomeUnknown`] the
    /// last change may or may not be applied, and nothing is repeated.
    pub async fn update<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Into<String>,
        mut change: impl FnMut(Option<T>) -> T,
    ) -> Result<T, Error> {
        let (key, deadline, mut pause) = (key.into(), Instant::now() + self.dispatcher.timeout, FIRST_PAUSE);
        loop {
            let old = self.get(&key).linearizable().await?;
            let new = change(old.as_ref().map(Item::json).transpose()?);
            let value = to_json(&new)?;
            let written = match old {
                None => self.put_value(&key, value).if_absent().await.map(drop),
                Some(Item { version, expires_at: None, .. }) => {
                    self.put_value(&key, value).if_version(version).await.map(drop)
                }
                // Only a batch takes a time of expiry.
                Some(Item { version, expires_at: Some(time), .. }) => {
                    let put = Operation::put(&key, value).if_version(version).expires_at(time);
                    self.batch([put]).await?.into_iter().try_for_each(|result| result.map(drop))
                }
            };
            match written {
                Err(error) if error.is_condition_failed() && Instant::now() < deadline => {}
                other => return other.map(|()| new),
            }
            sleep(pause.mul_f64(fastrand::f64())).await;
            pause = MAX_PAUSE.min(2 * pause);
        }
    }
}
