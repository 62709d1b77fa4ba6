//! What Kubernetes knows of a member being down, which is sooner than its heartbeat lapses.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use understudy_cluster::{MemberId, layout::Reason};

use super::pods::PodFacts;
use crate::cluster::Component;

/// The kubelet may restart a container before it reports the exit. The controller gets this long to see it.
pub const EXIT_MEMORY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Faults {
    known: BTreeMap<MemberId, Known>,
}

struct Known {
    uid: String,
    exits: i32,
    exited_at: Option<Instant>,
}

impl Faults {
    /// `members` are those that should have a pod.
    pub fn observe<'a>(
        &mut self,
        members: impl Iterator<Item = &'a MemberId>,
        pods: &[PodFacts],
        now: Instant,
    ) -> BTreeMap<MemberId, Reason> {
        let mut faults: BTreeMap<_, _> = members.map(|member| (member.clone(), Reason::PodDeleted)).collect();
        let before = std::mem::take(&mut self.known);
        for pod in pods.iter().filter(|pod| pod.is(Component::Store)) {
            let Ok(member) = pod.name.parse::<MemberId>() else { continue };
            let exited_at = match before.get(&member).filter(|known| known.uid == pod.uid) {
                Some(known) if pod.exits > known.exits => Some(now),
                Some(known) => known.exited_at.filter(|at| now < *at + EXIT_MEMORY),
                None => None,
            };
            // A pod that has yet to start stands for the deletion of the one before it.
            if pod.terminating || (!pod.running && pod.exits == 0) {
                faults.insert(member.clone(), Reason::PodDeleted);
            } else if !pod.running || exited_at.is_some() {
                faults.insert(member.clone(), Reason::ContainerExited);
            } else {
                faults.remove(&member);
            }
            self.known.insert(member, Known { uid: pod.uid.clone(), exits: pod.exits, exited_at });
        }
        faults
    }

    /// Whether a fault will end with time alone.
    pub fn is_fading(&self) -> bool {
        self.known.values().any(|known| known.exited_at.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::examples::ready_pod;

    fn fault(faults: &mut Faults, pods: &[PodFacts], now: Instant) -> Option<Reason> {
        let member: MemberId = "demo-0".parse().unwrap();
        faults.observe([&member].into_iter(), pods, now).remove(&member)
    }

    #[test]
    fn a_pod_counts_as_deleted_until_its_successor_runs() {
        let (mut faults, now) = (Faults::default(), Instant::now());
        assert_eq!(fault(&mut faults, &[ready_pod("demo-0")], now), None);
        let terminating = PodFacts { terminating: true, ..ready_pod("demo-0") };
        let starting = PodFacts { uid: "new".into(), running: false, ..ready_pod("demo-0") };
        for pods in [vec![terminating], vec![], vec![starting.clone()]] {
            assert_eq!(fault(&mut faults, &pods, now), Some(Reason::PodDeleted), "{pods:?}");
        }
        assert_eq!(fault(&mut faults, &[PodFacts { running: true, ..starting }], now), None);
    }

    #[test]
    fn a_container_that_was_restarted_at_once_counts_as_exited_for_a_moment() {
        let (mut faults, now) = (Faults::default(), Instant::now());
        fault(&mut faults, &[ready_pod("demo-0")], now);
        let restarted = [PodFacts { exits: 1, ..ready_pod("demo-0") }];
        assert_eq!(fault(&mut faults, &restarted, now), Some(Reason::ContainerExited));
        assert_eq!(fault(&mut faults, &restarted, now + EXIT_MEMORY / 2), Some(Reason::ContainerExited));
        assert_eq!(fault(&mut faults, &restarted, now + EXIT_MEMORY), None);
        assert!(!faults.is_fading());
    }

    #[test]
    fn restarts_from_before_the_operator_started_are_no_fault() {
        let pods = [PodFacts { exits: 4, ..ready_pod("demo-0") }];
        assert_eq!(fault(&mut Faults::default(), &pods, Instant::now()), None);
    }
}
