//! Rolling updates: which outdated pod to delete next, if any.
//!
//! Deleting an active member's pod hands its slot to a standby while the member still drains, so a rollout needs no
//! protocol of its own. It only must never take a second member while one is away or behind.

/// One pod that should exist.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub name: String,
    pub outdated: bool,
    pub health: Health,
    /// An active member, or ZooKeeper's leader.
    pub goes_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Kubernetes and the cluster itself both find it whole.
    Healthy,
    /// Both find it broken, so deleting it costs nothing.
    Broken,
    /// It is missing or terminating, or the two disagree.
    Unsure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Done,
    Replace(String),
    /// For this pod, or with `None` for the cluster to come to rest.
    Wait(Option<String>),
}

impl Health {
    pub fn of(pod_is_ready: bool, is_serving: bool) -> Self {
        match (pod_is_ready, is_serving) {
            (true, true) => Health::Healthy,
            (false, false) => Health::Broken,
            _ => Health::Unsure,
        }
    }
}

pub fn next(candidates: &[Candidate], at_rest: bool) -> Step {
    let outdated = || candidates.iter().filter(|candidate| candidate.outdated);
    // These go whatever else is wrong: that is how reverting a bad image recovers.
    if let Some(broken) = outdated().find(|candidate| candidate.health == Health::Broken) {
        return Step::Replace(broken.name.clone());
    }
    let Some(first) = outdated().rev().min_by_key(|candidate| candidate.goes_last) else { return Step::Done };
    match candidates.iter().find(|candidate| candidate.health != Health::Healthy) {
        Some(unwell) => Step::Wait(Some(unwell.name.clone())),
        None if at_rest => Step::Replace(first.name.clone()),
        None => Step::Wait(None),
    }
}

#[cfg(test)]
mod tests {
    use super::{Health::*, *};

    /// Three active members and the standby `s`, all outdated and healthy.
    fn cluster() -> Vec<Candidate> {
        let candidate =
            |name: &str| Candidate { name: name.into(), outdated: true, health: Healthy, goes_last: name != "s" };
        ["a", "s", "b", "c"].map(candidate).into()
    }

    #[test]
    fn standbys_go_first_and_each_pod_goes_once() {
        let (mut candidates, mut order) = (cluster(), Vec::new());
        while let Step::Replace(name) = next(&candidates, true) {
            candidates.iter_mut().find(|candidate| candidate.name == name).unwrap().outdated = false;
            order.push(name);
        }
        assert_eq!(order, ["s", "c", "b", "a"]);
        assert_eq!(next(&candidates, true), Step::Done);
    }

    #[test]
    fn a_new_pod_that_does_not_come_up_stops_the_rollout() {
        for health in [Broken, Unsure] {
            let mut candidates = cluster();
            (candidates[1].outdated, candidates[1].health) = (false, health);
            assert_eq!(next(&candidates, true), Step::Wait(Some("s".into())));
        }
    }

    #[test]
    fn a_broken_pod_is_replaced_as_soon_as_the_spec_is_reverted() {
        let mut candidates = cluster();
        candidates.iter_mut().for_each(|candidate| (candidate.outdated, candidate.health) = (false, Broken));
        candidates[2].outdated = true;
        assert_eq!(next(&candidates, false), Step::Replace("b".into()));
    }

    #[test]
    fn a_pod_that_only_missed_a_probe_is_not_taken_for_broken() {
        let mut candidates = cluster();
        candidates[0].health = Health::of(false, true);
        assert_eq!(next(&candidates, true), Step::Wait(Some("a".into())));
    }

    #[test]
    fn no_healthy_pod_goes_during_a_layout_change() {
        assert_eq!(next(&cluster(), false), Step::Wait(None));
    }
}
