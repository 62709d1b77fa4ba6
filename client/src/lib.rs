//! The client of Understudy, a replicated key-value store.
//!
//! ```no_run
//! use std::time::Duration;
//! use understudy_client::{Client, Consistency};
//!
//! # async fn example() -> Result<(), understudy_client::Error> {
//! let client = Client::builder().endpoint("http://demo:8080").token("secret").build()?;
//!
//! client.put("greeting", "hello").ttl(Duration::from_secs(60)).consistency(Consistency::All).await?;
//! if let Some(item) = client.get("greeting").await? {
//!     println!("{}", item.json::<String>()?);
//! }
//! let mut listing = client.list("greet");
//! while let Some(keys) = listing.next_page().await? {
//!     println!("{keys:?}");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! # Without lost updates
//!
//! Conditional writes, increments, updates, changes of expiry and locks are linearizable, whatever the client's level.
//!
//! ```no_run
//! # async fn example(client: understudy_client::Client) -> Result<(), understudy_client::Error> {
//! let visits = client.increment("visits", 1).await?.value;
//! client.update("tags", |old: Option<Vec<u8>>| [old.unwrap_or_default(), vec![7]].concat()).await?;
//! match client.put("name/ada", "user 7").if_absent().await {
//!     Err(error) if error.is_condition_failed() => println!("the name is taken"),
//!     other => println!("claimed as {}", other?.version),
//! }
//!
//! let lock = client.lock("jobs/nightly").await?;
//! println!("working under the fencing token {}", lock.token());
//! lock.release().await?;
//! # Ok(())
//! # }
//! ```
//!
//! # Watching
//!
//! ```no_run
//! # async fn example(client: understudy_client::Client) -> Result<(), understudy_client::Error> {
//! let mut config = client.mirror("config/").await?;
//! loop {
//!     println!("{:?}", config.get("config/limit").map(|item| item.json::<u32>()));
//!     config.changed().await;
//! }
//! # }
//! ```
//!
//! [`Client::watch`] gives the events themselves. Both move to another member when theirs fails, and miss nothing.
//!
//! # Routing and failover
//!
//! The client learns the layout from any endpoint, and sends each key to one of its replicas. A member's address is
//! used only once whoever answers there has named the same cluster; where none does, as behind
//! `kubectl port-forward`, everything goes through the endpoint. See [`Routing`].
//!
//! A read that fails is sent to another member. A write is sent again only when it is certain that it was not
//! applied. Otherwise the call ends with [`Error::OutcomeUnknown`]: the first attempt may still land, so whether to
//! repeat it is the caller's decision.
//!
//! # Features
//!
//! The default features build `kvctl`. For the library alone, set `default-features = false`.
//!
//! # Stability
//!
//! Later versions keep all that this documentation shows. The `load` feature and what is hidden here serve `kvctl` and
//! the benchmarks, and may change in any version.

#![warn(missing_debug_implementations)]

mod admin;
pub mod api;
mod batch;
mod builder;
mod dispatch;
mod error;
mod expire;
mod increment;
mod keys;
mod listing;
mod lock;
mod mirror;
mod request;
mod routes;
mod sse;
mod transport;
mod update;
mod watch;

use std::{sync::Arc, time::Duration};

pub use batch::{Batch, Operation, Outcome};
pub use builder::ClientBuilder;
pub use error::Error;
pub use expire::{Expire, Expiry};
pub use increment::{Count, Increment};
pub use keys::{Delete, Get, Item, Put, Written};
pub use listing::Listing;
pub use lock::{Acquire, Lock};
pub use mirror::Mirror;
pub use routes::Routing;
pub use understudy_cluster::{
    Entry, KeyVersion as Version, MemberId, Role, Stamp, Value, api::Consistency, ids::InvalidName, znode::Answer,
};
pub use watch::{Event, Watch};

/// A handle on one cluster. Clones are cheap, and share their connections and what they know of the layout.
#[derive(Clone)]
pub struct Client {
    dispatcher: Arc<dispatch::Dispatcher>,
    consistency: Option<Consistency>,
    /// For the requests of a lock, which must try another member long before the client's timeout is over.
    key_timeout: Option<Duration>,
}

impl Client {
    /// A client with default settings for `endpoint`, such as `http://demo:8080`. Connects at the first request.
    pub fn new(endpoint: impl Into<String>) -> Result<Self, Error> {
        Self::builder().endpoint(endpoint).build()
    }

    /// For a token, HTTPS, several endpoints or other timeouts.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// A clone whose requests use `level` unless they name another.
    pub fn with_consistency(&self, level: Consistency) -> Self {
        Self { consistency: Some(level), ..self.clone() }
    }

    /// A clone whose requests for a key are linearizable unless they name another level. Its listings are at `quorum`.
    pub fn linearizable(&self) -> Self {
        self.with_consistency(Consistency::Linearizable)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Client").field("consistency", &self.consistency).finish_non_exhaustive()
    }
}
