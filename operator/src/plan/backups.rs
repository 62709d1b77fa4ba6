//! Reads the outcome of backups and restores from the pods that ran `kvctl`.

use serde_json::Value;

use super::pods::{Ending, PodFacts};
use crate::{build::backup::VOLUME, cluster::Component, crd::BackupStatus};

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub last_success: Option<BackupStatus>,
    /// Present if nothing has succeeded since.
    pub failure: Option<String>,
}

/// `known` is the success in the status, whose pod may be gone.
pub fn outcome(pods: &[PodFacts], component: Component, known: Option<&BackupStatus>) -> Outcome {
    let pods = || pods.iter().filter(|pod| pod.is(component));
    let latest = |succeeded| {
        let endings = pods().filter_map(|pod| pod.ended.as_ref());
        endings.filter(|ending| ending.succeeded == succeeded).max_by_key(|ending| &ending.at)
    };
    let successes = latest(true).map(success).into_iter().chain(known.cloned());
    let last_success = successes.max_by_key(|success| success.finished_at.clone());
    let failed = latest(false).filter(|ending| last_success.as_ref().is_none_or(|it| it.finished_at < ending.at));
    let mut unfinished = pods().filter(|pod| pod.ended.is_none() && !pod.finished);
    let stuck = unfinished.find_map(|pod| Some(format!("{} {}", pod.name, pod.problem.as_ref()?)));
    Outcome { last_success, failure: stuck.or(failed.map(failure)) }
}

fn result(ending: &Ending) -> Value {
    serde_json::from_str(&ending.message).unwrap_or_default()
}

fn success(ending: &Ending) -> BackupStatus {
    let result = result(ending);
    let location = result["location"].as_str().unwrap_or_default();
    BackupStatus {
        location: location.strip_prefix(VOLUME).unwrap_or(location).trim_start_matches('/').to_owned(),
        finished_at: ending.at.clone(),
        entries: result["entries"].as_u64().unwrap_or_default(),
        bytes: result["bytes"].as_u64().unwrap_or_default(),
    }
}

fn failure(ending: &Ending) -> String {
    // The Job's own folder is no part of a location that the spec can name.
    let message = result(ending)["error"]["message"].as_str().map(|it| it.replace(&format!(" {VOLUME}/"), " "));
    message.unwrap_or_else(|| ending.message.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};

    use super::*;

    fn ended(second: i64, succeeded: bool, message: &str) -> PodFacts {
        let ending = Ending { succeeded, at: Time(Timestamp::from_second(second).unwrap()), message: message.into() };
        PodFacts { component: Some(Component::Backup), ended: Some(ending), ..PodFacts::default() }
    }

    #[test]
    fn a_failure_shows_until_a_later_backup_succeeds_and_never_hides_the_last_success() {
        let good = |second| ended(second, true, r#"{"location":"/backups/a/b","entries":3,"bytes":9}"#);
        let bad = ended(20, false, r#"{"error":{"code":"x","message":"no bucket"}}"#);
        let first = outcome(&[good(10)], Component::Backup, None).last_success.unwrap();
        assert_eq!((first.location.as_str(), first.entries), ("a/b", 3));

        let failing = outcome(std::slice::from_ref(&bad), Component::Backup, Some(&first));
        assert_eq!(failing, Outcome { last_success: Some(first.clone()), failure: Some("no bucket".into()) });
        assert_eq!(outcome(&[bad, good(30)], Component::Backup, Some(&first)).failure, None);
        let evicted = PodFacts { ended: None, finished: true, problem: Some("exited".into()), ..good(20) };
        assert_eq!(outcome(&[evicted, good(30)], Component::Backup, Some(&first)).failure, None);
    }
}
