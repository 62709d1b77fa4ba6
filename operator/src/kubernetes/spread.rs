//! Decides when to move a pod that a drain has left beside another of its set.

use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Node;

use super::{api, worker::Shared};
use crate::{
    cluster::Set,
    plan::{pods::PodFacts, spread, status::Observed},
};

/// Nodes are not watched, since they matter only while pods are crowded.
pub const LIST_NODES_EVERY: Duration = Duration::from_secs(10);
/// A pod whose volume is tied to its machine comes back there, so the pause doubles with each move that does not help.
const FIRST_PAUSE: Duration = Duration::from_secs(600);
const MOST_DOUBLINGS: u32 = 8;
const SETS: [Set; 2] = [Set::Zookeeper, Set::Active];

#[derive(Default)]
pub struct Spread([Option<Crowding>; SETS.len()]);

/// One set's, from when its pods are found crowded until they no longer are.
struct Crowding {
    next_look: Instant,
    moves: u32,
}

impl Spread {
    pub fn is_waiting(&self) -> bool {
        self.0.iter().any(Option::is_some)
    }

    /// The pods of one set, any one of which should move now. Call it only while every pod is ready.
    pub async fn candidates(&mut self, shared: &Shared, observed: &Observed<'_>) -> anyhow::Result<Vec<String>> {
        let Observed { cluster, report, pods } = *observed;
        for (set, state) in SETS.into_iter().zip(&mut self.0) {
            let crowded = spread::crowded(cluster, set, report, pods);
            if crowded.is_empty() {
                *state = None;
                continue;
            }
            let crowding = state.get_or_insert(Crowding { next_look: Instant::now(), moves: 0 });
            if Instant::now() < crowding.next_look {
                continue;
            }
            crowding.next_look = Instant::now() + LIST_NODES_EVERY;
            match movable(shared, observed, set, crowded).await {
                Ok(names) if names.is_empty() => {}
                Ok(names) => return Ok(names),
                // An operator that is confined to namespaces may not be allowed to list nodes.
                Err(error) if api::has_code(&error, 403) => crowding.next_look = Instant::now() + FIRST_PAUSE,
                Err(error) => return Err(error.context("listing the nodes")),
            }
        }
        Ok(Vec::new())
    }

    pub fn note_move(&mut self, is_zookeeper: bool) {
        let states = SETS.into_iter().zip(&mut self.0).filter(|(set, _)| (*set == Set::Zookeeper) == is_zookeeper);
        for crowding in states.filter_map(|(_, state)| state.as_mut()) {
            crowding.next_look = Instant::now() + FIRST_PAUSE * (1 << crowding.moves.min(MOST_DOUBLINGS));
            crowding.moves = crowding.moves.saturating_add(1);
        }
    }
}

/// A pod whose volume is tied to its node must be able to go back there, so that node has to take pods as well. That
/// also leaves alone the pods of a node that is being drained.
async fn movable(
    shared: &Shared,
    observed: &Observed<'_>,
    set: Set,
    crowded: Vec<&PodFacts>,
) -> anyhow::Result<Vec<String>> {
    let settings = observed.cluster.pod(set);
    let takes_pods = |node: &Node| spread::takes_pods(node, &settings.tolerations);
    let nodes = shared.requests.nodes(&settings.node_selector).await?;
    let open: Vec<_> = nodes.into_iter().filter(takes_pods).filter_map(|node| node.metadata.name).collect();
    let mut names = Vec::new();
    if spread::has_free_machine(set.component(), &open, observed.pods) {
        for (pod, node) in crowded.into_iter().filter_map(|pod| Some((pod, pod.node.as_ref()?))).collect::<Vec<_>>() {
            names.extend(shared.requests.node(node).await?.filter(takes_pods).map(|_| pod.name.clone()));
        }
    }
    Ok(names)
}
