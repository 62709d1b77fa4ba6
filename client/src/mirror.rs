//! A local copy of a prefix, which a watch keeps up to date.

use std::{collections::BTreeMap, time::Duration};

use tokio::{sync::watch, task::JoinSet, time::sleep};
use understudy_cluster::api::code;

use crate::{Client, Error, Event, Item, Watch};

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

type Items = BTreeMap<String, Item>;

impl Client {
    /// Copies the keys that start with `prefix` into memory, and keeps them up to date in the background.
    pub async fn mirror(&self, prefix: impl Into<String>) -> Result<Mirror, Error> {
        let (prefix, (copy, content)) = (prefix.into(), watch::channel(Content::default()));
        let mut follower =
            Follower { watch: self.watch(&prefix), client: self.clone(), prefix, copy, staged: Some(Items::new()) };
        while follower.staged.is_some() {
            follower.follow_one().await?;
        }
        let mut mirror = Mirror { content, task: JoinSet::new() };
        mirror.content.mark_unchanged();
        mirror.task.spawn(follower.run());
        Ok(mirror)
    }
}

/// Made by [`Client::mirror`]. While the cluster cannot be reached it keeps what it has, and goes on trying.
#[derive(Debug)]
pub struct Mirror {
    content: watch::Receiver<Content>,
    /// Stops when the mirror is dropped.
    task: JoinSet<()>,
}

#[derive(Debug, Default)]
struct Content {
    items: Items,
    is_current: bool,
}

impl Mirror {
    pub fn get(&self, key: &str) -> Option<Item> {
        self.content.borrow().items.get(key).cloned()
    }

    /// A copy, by whole key. It shares the values' bytes.
    pub fn items(&self) -> BTreeMap<String, Item> {
        self.content.borrow().items.clone()
    }

    /// False from the loss of a connection until the next has caught up.
    pub fn is_current(&self) -> bool {
        self.content.borrow().is_current
    }

    /// Waits until the items have changed since the last call.
    pub async fn changed(&mut self) {
        self.content.changed().await.ok();
    }
}

struct Follower {
    client: Client,
    prefix: String,
    watch: Watch,
    copy: watch::Sender<Content>,
    /// What has come since the start or a reset. Readers are never shown only a part of the content.
    staged: Option<Items>,
}

impl Follower {
    async fn run(mut self) {
        loop {
            if let Err(error) = self.follow_one().await {
                // The cluster behind the endpoint was made anew.
                if error.code() == code::INVALID_CURSOR {
                    (self.watch, self.staged) = (self.client.watch(&self.prefix), Some(Items::new()));
                }
                sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    async fn follow_one(&mut self) -> Result<(), Error> {
        let event = self.watch.next_or_break().await;
        self.copy.send_if_modified(|Content { items, is_current }| {
            let (is_shown, target) = (self.staged.is_none(), self.staged.as_mut().unwrap_or(&mut *items));
            match &event {
                Ok(Some(Event::Put { key, item })) => {
                    target
                        .insert(key.clone(), item.clone())
                        .is_none_or(|old| (old.version, &old.value) != (item.version, &item.value))
                        && is_shown
                }
                Ok(Some(Event::Delete { key, .. })) => target.remove(key).is_some() && is_shown,
                Ok(Some(Event::Ready)) => {
                    *is_current = true;
                    self.staged.take().is_some_and(|staged| std::mem::replace(items, staged) != *items)
                }
                Ok(Some(Event::Reset { .. })) => {
                    (*is_current, self.staged) = (false, Some(Items::new()));
                    false
                }
                Ok(None) | Err(_) => {
                    *is_current = false;
                    false
                }
            }
        });
        event.map(drop)
    }
}
