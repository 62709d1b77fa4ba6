//! A reflector's store of one kind of object, read and announced by the cluster that each object belongs to.

use std::collections::BTreeSet;

use futures::StreamExt;
use kube::{
    Api,
    runtime::{
        WatchStreamExt,
        reflector::{Lookup, ObjectRef, Store, store::Writer},
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;

use super::api::{Namespaced, without_managed_fields};

/// Lists arrive in pages of this many objects, which bounds the memory that starting up takes.
const PAGE_SIZE: u32 = 50;
/// Each watch is renewed this often, from the last version that it saw. Otherwise a connection that died silently
/// would hide changes until it timed out.
const WATCH_SECONDS: u32 = 20;

/// A cluster's namespace and name.
pub type Key = (String, String);

/// What is cached of a watched object.
pub trait Cached: Lookup<DynamicType = ()> + Clone + PartialEq + From<Self::Watched> + 'static {
    type Watched: Namespaced;

    /// The name of the `KvCluster` that it belongs to.
    fn cluster(&self) -> &str;
}

pub struct Table<T: Cached> {
    store: Store<T>,
    writer: Mutex<Writer<T>>,
}

impl<T: Cached> Default for Table<T> {
    fn default() -> Self {
        let writer = Writer::default();
        Self { store: writer.as_reader(), writer: Mutex::new(writer) }
    }
}

impl<T: Cached> Table<T> {
    pub fn store(&self) -> &Store<T> {
        &self.store
    }

    pub async fn until_listed(&self) {
        self.store.wait_until_ready().await.ok();
    }

    pub fn get(&self, namespace: &str, name: &str) -> Option<T> {
        self.store.get(&ObjectRef::new(name).within(namespace)).as_deref().cloned()
    }

    /// Sorted by name. In the store's own order, a status that names the first failing pod would change at random.
    pub fn of(&self, (namespace, cluster): &Key) -> Vec<T> {
        let mut found =
            self.store.state_filter(|it| it.cluster() == cluster && it.namespace().as_deref() == Some(namespace));
        found.sort_by(|left, right| left.name().cmp(&right.name()));
        found.iter().map(|it| T::clone(it)).collect()
    }

    /// Watches `api` for ever, and calls `changed` for a cluster once the store shows a change to its objects.
    pub async fn follow(&self, api: Api<T::Watched>, config: watcher::Config, changed: impl Fn(&Key)) {
        let url = api.resource_url().to_owned();
        let mut events = Box::pin(watcher(api, config.page_size(PAGE_SIZE).timeout(WATCH_SECONDS)).default_backoff());
        let cached = |object: T::Watched| T::from(without_managed_fields(object));
        while let Some(event) = events.next().await {
            let event = match event {
                Ok(Event::Init) => Event::Init,
                Ok(Event::InitApply(object)) => Event::InitApply(cached(object)),
                Ok(Event::InitDone) => Event::InitDone,
                Ok(Event::Apply(object)) => Event::Apply(cached(object)),
                Ok(Event::Delete(object)) => Event::Delete(cached(object)),
                Err(error) => {
                    tracing::warn!(%error, url, "a watch failed; retrying");
                    continue;
                }
            };
            self.apply(&event).iter().for_each(&changed);
        }
    }

    /// Returns the clusters whose objects changed. That takes the store's contents before the event, which the
    /// `reflector` stream does not give: an object may have been relabelled, or deleted while the watch was down.
    fn apply(&self, event: &Event<T>) -> BTreeSet<Key> {
        let affected = || match event {
            Event::Init | Event::InitApply(_) => Vec::new(),
            Event::InitDone => self.store.state(),
            Event::Apply(object) | Event::Delete(object) => {
                Vec::from_iter(self.store.get(&ObjectRef::from_obj(object)))
            }
        };
        let before = affected();
        self.writer.lock().apply_watcher_event(event);
        let after = affected();
        if before == after {
            return BTreeSet::new();
        }
        let key = |object: &T| (object.namespace().unwrap_or_default().into_owned(), object.cluster().to_owned());
        before.iter().chain(&after).map(|object| key(object)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::pods::PodFacts;

    fn pod(cluster: &str, name: &str) -> PodFacts {
        PodFacts { namespace: "shop".into(), cluster: cluster.into(), name: name.into(), ..PodFacts::default() }
    }

    fn changed(table: &Table<PodFacts>, event: Event<PodFacts>) -> Vec<String> {
        table.apply(&event).into_iter().map(|(_, cluster)| cluster).collect()
    }

    #[test]
    fn a_cluster_is_told_of_each_change_to_its_objects_and_of_nothing_else() {
        let table = Table::default();
        assert_eq!(changed(&table, Event::Apply(pod("a", "pod"))), ["a"]);
        assert!(changed(&table, Event::Apply(pod("a", "pod"))).is_empty());
        assert_eq!(changed(&table, Event::Apply(pod("b", "pod"))), ["a", "b"]);
        assert_eq!(changed(&table, Event::Delete(pod("b", "pod"))), ["b"]);
    }

    #[test]
    fn a_cluster_is_told_of_a_deletion_that_only_a_new_list_shows() {
        let table = Table::default();
        changed(&table, Event::Apply(pod("a", "gone")));
        assert!(changed(&table, Event::Init).is_empty());
        assert!(changed(&table, Event::InitApply(pod("b", "new"))).is_empty());
        assert!(table.get("shop", "gone").is_some(), "a list that is not complete is not used");
        assert_eq!(changed(&table, Event::InitDone), ["a", "b"]);
        assert!(table.get("shop", "gone").is_none());
    }

    #[test]
    fn a_clusters_objects_are_those_of_its_namespace_in_the_order_of_their_names() {
        let (table, own) = (Table::default(), ["a-0", "a-1", "a-2", "a-3", "a-4"].map(|name| pod("a", name)));
        let others = [pod("b", "b-0"), PodFacts { namespace: "other".into(), ..pod("a", "a-0") }];
        for pod in own.iter().rev().chain(&others) {
            changed(&table, Event::Apply(pod.clone()));
        }
        assert_eq!(table.of(&("shop".into(), "a".into())), own);
    }
}
