//! Which backup and restore Jobs to replace. A Job's pod cannot be changed, so a corrected spec needs a new Job.

use serde_json::Value;

use super::pods::PodFacts;
use crate::cluster::TEMPLATE_ANNOTATION;

pub struct Job<'a> {
    pub name: &'a str,
    pub uid: &'a str,
    pub live: &'a Value,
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
    pub fn read(live: &'a Value, pods: &'a [PodFacts]) -> Self {
        let [name, uid] = ["name", "uid"].map(|field| live["metadata"][field].as_str().unwrap_or_default());
        let holds = |kind: &str| {
            let mut conditions = live["status"]["conditions"].as_array().into_iter().flatten();
            conditions.find(|it| it["type"] == kind && it["status"] == "True")
        };
        let state = match (holds("Complete"), holds("Failed")) {
            (Some(_), _) => State::Complete,
            (None, Some(failed)) => State::Failed(failed["message"].as_str().unwrap_or_default().into()),
            (None, None) => State::Unfinished,
        };
        let pods = pods.iter().filter(|pod| pod.job_uid.as_deref() == Some(uid) && !pod.finished).collect();
        Self { name, uid, live, state, pods }
    }

    /// Whether it was made from other settings than `wanted`, a Job or a Job's template, and is getting nowhere.
    pub fn is_to_be_replaced(&self, wanted: &Value) -> bool {
        let [made_from, now] = [self.live, wanted].map(|job| &job["metadata"]["annotations"][TEMPLATE_ANNOTATION]);
        made_from != now
            && self.state != State::Complete
            && !self.pods.iter().any(|pod| pod.running && !pod.terminating)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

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
            assert_eq!(Job::read(&live, &pods).is_to_be_replaced(&made_from("new")), expected, "{live} {pods:?}");
        }
    }
}
