//! Which backup and restore Jobs to replace. A Job's pod cannot be changed, so a corrected spec needs a new Job.

use k8s_openapi::{api::batch::v1 as batch, apimachinery::pkg::apis::meta::v1::ObjectMeta};

use super::pods::PodFacts;
use crate::cluster::{Component, TEMPLATE_ANNOTATION};

pub struct Job<'a> {
    pub name: &'a str,
    pub uid: &'a str,
    pub live: &'a batch::Job,
    pub state: State,
    /// Those that have not finished.
    pub pods: Vec<&'a PodFacts>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Unfinished,
    Complete,
    /// With the Job controller's reason.
    Failed(String),
}

impl<'a> Job<'a> {
    pub fn read(live: &'a batch::Job, pods: &'a [PodFacts]) -> Self {
        let [name, uid] = [&live.metadata.name, &live.metadata.uid].map(|field| field.as_deref().unwrap_or_default());
        let holds = |kind: &str| {
            let mut conditions = live.status.iter().flat_map(|status| status.conditions.iter().flatten());
            conditions.find(|it| it.type_ == kind && it.status == "True")
        };
        let state = match (holds("Complete"), holds("Failed")) {
            (Some(_), _) => State::Complete,
            (None, Some(failed)) => State::Failed(failed.message.clone().unwrap_or_default()),
            (None, None) => State::Unfinished,
        };
        let pods = pods.iter().filter(|pod| pod.job_uid.as_deref() == Some(uid) && !pod.finished).collect();
        Self { name, uid, live, state, pods }
    }

    /// Whether it was made from other settings than `wanted`, the metadata of a Job or of a Job's template, and is
    /// neither complete nor running.
    pub fn is_to_be_replaced(&self, wanted: &ObjectMeta) -> bool {
        let [made_from, now] =
            [&self.live.metadata, wanted].map(|it| it.annotations.as_ref()?.get(TEMPLATE_ANNOTATION));
        made_from != now
            && self.state != State::Complete
            && !self.pods.iter().any(|pod| pod.running && !pod.terminating)
    }
}

/// The restore pod of a deleted `KvCluster` can outlive it. A new one of the same name must not take that pod's success
/// for its own, or it would open to clients without the backup's data.
pub fn drop_foreign_restores(pods: &mut Vec<PodFacts>, jobs: &[batch::Job], cluster_uid: &str) {
    let is_ours = |job: &&batch::Job| job.metadata.owner_references.iter().flatten().any(|it| it.uid == cluster_uid);
    pods.retain(|pod| {
        !pod.is(Component::Restore) || jobs.iter().filter(is_ours).any(|job| job.metadata.uid == pod.job_uid)
    });
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_restore_counts_only_for_the_resource_that_owns_its_job() {
        let job = |uid, owner| {
            let owner = json!({"apiVersion": "v1", "kind": "KvCluster", "name": "demo", "uid": owner});
            serde_json::from_value(json!({"metadata": {"uid": uid, "ownerReferences": [owner]}})).unwrap()
        };
        let pod = |job: &str, component| PodFacts {
            name: job.into(),
            job_uid: Some(job.into()),
            component: Some(component),
            ..PodFacts::default()
        };
        let mut pods = Vec::from(["ours", "earlier", "deleted"].map(|job| pod(job, Component::Restore)));
        pods.push(pod("backup", Component::Backup));
        drop_foreign_restores(&mut pods, &[job("ours", "new"), job("earlier", "old")], "new");
        assert_eq!(Vec::from_iter(pods.iter().map(|pod| &pod.name)), ["ours", "backup"]);
    }

    #[test]
    fn a_job_is_replaced_only_when_its_settings_have_changed_and_it_is_neither_running_nor_complete() {
        let made_from = |digest| json!({"metadata": {"uid": "job", "annotations": {TEMPLATE_ANNOTATION: digest}}});
        let pod = |running| vec![PodFacts { job_uid: Some("job".into()), running, ..PodFacts::default() }];
        for (digest, condition, pods, expected) in [
            ("old", "", vec![], true),
            ("old", "", pod(false), true),
            ("old", "Failed", vec![], true),
            ("old", "", pod(true), false),
            ("old", "", vec![PodFacts { terminating: true, ..pod(true).remove(0) }], true),
            ("old", "Complete", vec![], false),
            ("new", "Failed", vec![], false),
        ] {
            let mut live = made_from(digest);
            live["status"] = json!({"conditions": [{"type": condition, "status": "True"}]});
            let [live, wanted] = [live, made_from("new")].map(|it| serde_json::from_value::<batch::Job>(it).unwrap());
            assert_eq!(Job::read(&live, &pods).is_to_be_replaced(&wanted.metadata), expected, "{live:?} {pods:?}");
        }
    }
}
