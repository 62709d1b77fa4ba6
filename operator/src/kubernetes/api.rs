//! The requests that the operator makes.

use std::{collections::BTreeMap, fmt::Debug};

use anyhow::anyhow;
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        core::v1::{Event, Node, ObjectReference, PersistentVolumeClaim, Pod},
        events::v1 as events,
    },
    apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta},
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DeleteParams, DynamicObject, ListParams, Patch, PatchParams, PostParams, Preconditions},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    build,
    cluster::{Cluster, MANAGER},
    crd::{KvCluster, KvClusterSpec, KvClusterStatus},
    plan::problem::shortened,
};

/// One free node is all that is looked for.
const MAX_NODES_LISTED: u32 = 50;
/// Of one object. Kubernetes folds repeats together, so there are few.
const MAX_EVENTS_LISTED: u32 = 50;

/// A kind of object that lives in a namespace.
pub trait Namespaced:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Send + Sync + 'static
{
}

impl<K> Namespaced for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}

/// For the requests whose answer is not read, which then need no copy of their code for each kind.
pub fn resource<K: Namespaced>() -> ApiResource {
    ApiResource::erase::<K>(&())
}

pub fn pods() -> ApiResource {
    resource::<Pod>()
}

pub fn claims() -> ApiResource {
    resource::<PersistentVolumeClaim>()
}

/// They are large, and the operator never reads them.
pub fn without_managed_fields<K: Resource>(mut object: K) -> K {
    object.meta_mut().managed_fields = None;
    object
}

pub fn has_code(error: &anyhow::Error, code: u16) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.code == code)
}

/// The API server would not admit the object: a quota or a policy forbids it, or it is invalid.
pub fn is_not_admitted(error: &anyhow::Error) -> bool {
    has_code(error, 403) || has_code(error, 422)
}

pub fn is_namespace_ending(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|it| it.code == 403 && it.message.ends_with("is being terminated"))
}

/// The API server's own words, without the dump of its whole answer that `kube` adds.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Refusal {
    code: u16,
    message: String,
}

fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => Refusal { code: status.code, message: status.message }.into(),
        other => anyhow!(other),
    }
}

/// The requests made for one cluster.
#[derive(Clone)]
pub struct Requests {
    client: Client,
    namespace: String,
    name: String,
    uid: String,
}

impl Requests {
    pub fn new(client: Client, namespace: &str, name: &str, uid: &str) -> Self {
        Self { client, namespace: namespace.into(), name: name.into(), uid: uid.into() }
    }

    pub fn cluster(&self, generation: Option<i64>, spec: KvClusterSpec, status: KvClusterStatus) -> Cluster {
        let image = spec.image.clone().or(status.default_image.clone()).unwrap_or_default();
        let Self { namespace, name, uid, .. } = self.clone();
        Cluster { namespace, name, uid, generation, spec, status, image }
    }

    fn api(&self, resource: &ApiResource) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.namespace, resource)
    }

    fn typed<K: Namespaced>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub async fn get<K: Namespaced>(&self, name: &str) -> anyhow::Result<Option<K>> {
        Ok(self.typed::<K>().get_opt(name).await.map_err(plain)?.map(without_managed_fields))
    }

    pub async fn node_labels(&self, name: &str) -> anyhow::Result<BTreeMap<String, String>> {
        let node = Api::<Node>::all(self.client.clone()).get_metadata(name).await.map_err(plain)?;
        Ok(node.metadata.labels.unwrap_or_default())
    }

    /// Some of the nodes with these labels that are not cordoned.
    pub async fn nodes(&self, labels: &BTreeMap<String, String>) -> anyhow::Result<Vec<Node>> {
        let selector = Vec::from_iter(labels.iter().map(|(name, value)| format!("{name}={value}"))).join(",");
        let wanted = ListParams::default().labels(&selector).fields("spec.unschedulable=false").limit(MAX_NODES_LISTED);
        Ok(Api::<Node>::all(self.client.clone()).list(&wanted).await.map_err(plain)?.items)
    }

    pub async fn node(&self, name: &str) -> anyhow::Result<Option<Node>> {
        Api::<Node>::all(self.client.clone()).get_opt(name).await.map_err(plain)
    }

    pub async fn apply<K: Namespaced + Serialize>(&self, object: &K) -> anyhow::Result<K> {
        let (name, body) = (object.name_any(), Patch::Apply(build::apply_body(object)));
        let applied = self.typed::<K>().patch(&name, &PatchParams::apply(MANAGER).force(), &body).await;
        Ok(without_managed_fields(applied.map_err(plain)?))
    }

    /// The events of the object with this uid, oldest first.
    pub async fn events(&self, uid: &str) -> anyhow::Result<Vec<Event>> {
        let wanted = ListParams::default().fields(&format!("involvedObject.uid={uid}")).limit(MAX_EVENTS_LISTED);
        let mut events = self.typed::<Event>().list(&wanted).await.map_err(plain)?.items;
        events.sort_by_key(|event| event.last_timestamp.clone().or(event.metadata.creation_timestamp.clone()));
        Ok(events)
    }

    /// Why the API server would not admit this pod, which is never made.
    pub async fn refusal_of(&self, pod: &Pod) -> anyhow::Result<Option<String>> {
        let dry_run = PostParams { dry_run: true, ..PostParams::default() };
        match self.typed::<Pod>().create(&dry_run, pod).await {
            Ok(_) => Ok(None),
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(None),
            // A webhook that cannot be reached gives a 500. The last clause is for a refusal of the operator itself.
            Err(kube::Error::Api(status))
                if [400, 403, 422, 500].contains(&status.code)
                    && !status.message.contains("cannot create resource") =>
            {
                Ok(Some(status.message))
            }
            Err(error) => Err(plain(error)),
        }
    }

    /// The uid keeps the change off a successor of the same name.
    pub async fn merge_patch(
        &self,
        resource: &ApiResource,
        name: &str,
        uid: &str,
        mut change: Value,
    ) -> anyhow::Result<()> {
        change["metadata"]["uid"] = uid.into();
        let parameters = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() };
        match self.api(resource).patch(name, &parameters, &Patch::Merge(&change)).await {
            Err(kube::Error::Api(status)) if status.code == 404 || status.message.contains("metadata.uid") => Ok(()),
            result => result.map(drop).map_err(plain),
        }
    }

    pub async fn delete(&self, resource: &ApiResource, name: &str, uid: &str) -> anyhow::Result<()> {
        self.delete_as(DeleteParams::background(), resource, name, uid, None).await
    }

    /// Leaves what the object owns, for its successor to adopt.
    pub async fn delete_orphaning(&self, resource: &ApiResource, name: &str, uid: &str) -> anyhow::Result<()> {
        self.delete_as(DeleteParams::orphan(), resource, name, uid, None).await
    }

    /// Does nothing if the object has changed since it had this version.
    pub async fn delete_unchanged(
        &self,
        resource: &ApiResource,
        name: &str,
        uid: &str,
        version: &str,
    ) -> anyhow::Result<()> {
        self.delete_as(DeleteParams::background(), resource, name, uid, Some(version)).await
    }

    async fn delete_as(
        &self,
        how: DeleteParams,
        resource: &ApiResource,
        name: &str,
        uid: &str,
        version: Option<&str>,
    ) -> anyhow::Result<()> {
        let only_this_one = Preconditions { uid: Some(uid.into()), resource_version: version.map(Into::into) };
        match self.api(resource).delete(name, &how.preconditions(only_this_one)).await {
            Err(kube::Error::Api(status)) if [404, 409].contains(&status.code) => Ok(()),
            result => result.map(drop).map_err(plain),
        }
    }

    pub async fn write_status(&self, status: &KvClusterStatus) -> anyhow::Result<()> {
        // A merge removes the fields that are null, whoever wrote them.
        let change = Patch::Merge(json!({"metadata": {"uid": self.uid}, "status": status}));
        let api = self.api(&resource::<KvCluster>());
        api.patch_status(&self.name, &PatchParams::default(), &change).await.map(drop).map_err(plain)
    }

    /// Not through `kube`'s recorder, which folds events of one reason together and so would hide a second failover.
    pub async fn record_event(&self, is_warning: bool, reason: &str, message: &str) {
        let Self { namespace, name, uid, .. } = self;
        let now = Timestamp::now();
        let regarding = ObjectReference {
            api_version: Some(KvCluster::api_version(&()).into()),
            kind: Some(KvCluster::kind(&()).into()),
            namespace: Some(namespace.clone()),
            name: Some(name.clone()),
            uid: Some(uid.clone()),
            ..Default::default()
        };
        let event = events::Event {
            metadata: ObjectMeta { name: Some(format!("{name}.{:x}", now.as_nanosecond())), ..Default::default() },
            event_time: Some(MicroTime(now)),
            type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
            reason: Some(reason.into()),
            action: Some(reason.into()),
            note: Some(shortened(message.to_owned())),
            reporting_controller: Some(MANAGER.into()),
            reporting_instance: Some(MANAGER.into()),
            regarding: Some(regarding),
            ..Default::default()
        };
        let created = self.typed::<events::Event>().create(&PostParams::default(), &event).await;
        if let Some(error) = created.err().map(plain).filter(|error| !is_namespace_ending(error)) {
            tracing::warn!(%error, reason, "cannot record an event");
        }
    }
}
