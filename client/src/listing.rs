//! Paging through keys, or whole entries, in order.

use bytes::Bytes;
use understudy_cluster::api::{EntryPage, KeyPage};

use crate::{Client, Consistency, Entry, Error, request::Call};

/// A page's items, and the key after which the next page starts.
type Page<T> = (Vec<T>, Option<String>);

/// A position in a listing; made by [`Client::list`] and [`Client::entries`].
///
/// The position is a key, so a listing goes on across a failover, and [`Listing::next_page`] can be called again
/// after an error. It is not a snapshot: writes made meanwhile may or may not appear.
#[derive(Debug)]
#[must_use = "nothing is sent until a page is asked for"]
pub struct Listing<T> {
    client: Client,
    path: &'static str,
    parse: fn(&Bytes) -> Option<Page<T>>,
    prefix: String,
    after: Option<String>,
    page_size: Option<usize>,
    ended: bool,
}

impl Client {
    /// The keys that start with `prefix` and have a value, in the order of their bytes.
    pub fn list(&self, prefix: impl Into<String>) -> Listing<String> {
        Listing::new(self, "/kv", prefix.into(), |body| {
            serde_json::from_slice(body).ok().map(|KeyPage { keys, next }| (keys, next))
        })
    }

    /// The entries whose keys start with `prefix`, with their stamps, and tombstones too. Needs the admin token.
    pub fn entries(&self, prefix: impl Into<String>) -> Listing<Entry> {
        Listing::new(self, "/admin/entries", prefix.into(), parse_entries)
    }
}

fn parse_entries(body: &Bytes) -> Option<Page<Entry>> {
    let EntryPage { entries, next } = serde_json::from_slice(body).ok()?;
    Some((entries.into_iter().map(TryInto::try_into).collect::<Result<_, _>>().ok()?, next))
}

impl<T> Listing<T> {
    fn new(client: &Client, path: &'static str, prefix: String, parse: fn(&Bytes) -> Option<Page<T>>) -> Self {
        Self { client: client.clone(), path, parse, prefix, after: None, page_size: None, ended: false }
    }

    /// Overrides the client's level.
    pub fn consistency(mut self, level: Consistency) -> Self {
        self.client.consistency = Some(level);
        self
    }

    /// Starts after this key.
    pub fn after(self, key: impl Into<String>) -> Self {
        Self { after: Some(key.into()), ..self }
    }

    /// The most items in a page, up to [`crate::api::MAX_PAGE_KEYS`].
    pub fn page_size(self, items: usize) -> Self {
        Self { page_size: Some(items), ..self }
    }

    /// The next page, which is never empty, or `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<T>>, Error> {
        while !self.ended {
            let call = Call::get(self.path)
                .query("prefix", Some(&self.prefix))
                .query("after", self.after.as_ref())
                .query("limit", self.page_size)
                .query("consistency", self.client.consistency);
            let response = self.client.dispatcher.send(&call).await?;
            let (items, next) = (self.parse)(response.body())
                .filter(|(_, next)| next.is_none() || *next > self.after)
                .ok_or_else(|| Error::Protocol("the answer is not the next page of the listing".into()))?;
            self.ended = next.is_none();
            self.after = next;
            if !items.is_empty() {
                return Ok(Some(items));
            }
        }
        Ok(None)
    }

    /// All that is left, in memory at once.
    pub async fn all(mut self) -> Result<Vec<T>, Error> {
        let mut items = Vec::new();
        while let Some(page) = self.next_page().await? {
            items.extend(page);
        }
        Ok(items)
    }
}
