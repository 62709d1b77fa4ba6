//! Whether this node takes clients' requests, and whether they should be sent here.

use std::fs;

use tokio::time::Instant;
use understudy_cluster::{
    Role,
    api::{ApiError, code},
};

use super::{Caller, Service, dangers::RESTORING};
use crate::replication::{ClusterView, Phase};

/// What a request does with the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Read,
    Write,
    /// Stores entries under their own stamps, as a restore does.
    Merge,
}

impl Service {
    /// Turns a request for data away while a backup is being loaded, and from a standby. One that was active a moment ago
    /// still passes it on, as does any standby for a client that `asks_for_relay` because it can reach no other member.
    pub fn admit(&self, work: Work, asks_for_relay: bool) -> Result<(), ApiError> {
        let (view, replica) = (self.coordinator.view()?, &self.coordinator.replica);
        if view.layout.restoring && work != Work::Merge {
            return Err(ApiError::new(code::UNAVAILABLE, RESTORING));
        }
        let was_just_active =
            self.connected_while_active() || (replica.state.is_stopping() && replica.state.demoted_at().is_some());
        if view.status.role == Role::Active || was_just_active || (work == Work::Read && self.coordinator.standby_reads)
        {
            return Ok(());
        }
        if asks_for_relay || self.coordinator.is_stranded(&view) || self.is_in_service() {
            return Ok(());
        }
        let active = self.active_address(&view);
        let advice =
            active.as_ref().map_or("an active member".into(), |address| format!("an active member, such as {address}"));
        Err(ApiError { active, ..ApiError::new(code::STANDBY, format!("{} is a standby; ask {advice}", replica.id())) })
    }

    /// Whether the client connected before the drain period of the last demotion ended. However long its connection has
    /// been idle, the next request is passed on and answered with `Connection: close`. Closing the connection unasked
    /// would fail a request that is just being sent.
    fn connected_while_active(&self) -> bool {
        let connected_at = || Caller::current().map_or_else(Instant::now, |caller| caller.connected_at);
        self.coordinator.replica.state.demoted_at().is_some_and(|at| connected_at() < at + self.settings.drain_period)
    }

    /// With no operator to label pods, a standby may be an endpoint of the Kubernetes Service, and must then forward.
    fn is_in_service(&self) -> bool {
        let file = self.settings.in_service_file.as_ref();
        file.and_then(|file| fs::read_to_string(file).ok()).is_some_and(|text| text.trim() == "true")
    }

    fn active_address(&self, view: &ClusterView) -> Option<String> {
        let active = view.layout.target().members().filter_map(|member| view.peer(member));
        let best = active.min_by_key(|peer| (!peer.is_reachable(), peer.is_stopping(), peer.serves().is_empty()))?;
        Some(self.coordinator.replica.state.addresses.get(&best.id)?.client)
    }

    /// Whether clients should take their next request elsewhere.
    pub fn is_shedding(&self) -> bool {
        let replica = &self.coordinator.replica;
        let is_standby = replica.view().is_some_and(|view| view.status.role == Role::Standby);
        replica.state.is_stopping()
            || (is_standby && (!self.coordinator.standby_reads || self.connected_while_active()))
    }

    /// Passes once the member has caught up, in either role.
    pub fn readiness(&self) -> Result<(), ApiError> {
        let (replica, phase) = (&self.coordinator.replica, self.coordinator.view()?.status.phase);
        let problem = match phase {
            _ if replica.state.is_stopping() => "is stopping",
            // Until it is replaced it stays ready, or storage that stalls under every member would stop reads too.
            _ if replica.store.watchdog().is_stalled() && replica.state.has_unsaved_layout() => {
                "cannot take the new layout, since its disk does not answer"
            }
            Phase::Joining => "is not in the layout",
            Phase::Discarding | Phase::Verifying | Phase::CatchingUp => "is catching up",
            Phase::Isolated | Phase::Syncing | Phase::Serving => return Ok(()),
        };
        Err(ApiError::new(code::UNAVAILABLE, format!("{} {problem}", replica.id())))
    }
}
