//! Whether this node takes clients' requests, and whether they should be sent here.

use std::fs;

use understudy_cluster::{
    Role,
    api::{ApiError, code},
};

use super::Service;
use crate::replication::{ClusterView, Phase};

impl Service {
    /// Turns a request for data away from a standby. One that was active a moment ago still passes it on.
    pub fn admit(&self, only_reads: bool) -> Result<(), ApiError> {
        let (view, replica) = (self.coordinator.view()?, &self.coordinator.replica);
        let was_just_active = replica
            .state
            .demoted_at()
            .is_some_and(|at| replica.state.is_stopping() || at.elapsed() < self.settings.drain_period);
        if view.status.role == Role::Active || was_just_active || (only_reads && self.coordinator.standby_reads) {
            return Ok(());
        }
        if self.coordinator.is_stranded(&view) || self.is_in_service() {
            return Ok(());
        }
        let active = self.active_address(&view);
        let advice =
            active.as_ref().map_or("an active member".into(), |address| format!("an active member, such as {address}"));
        Err(ApiError { active, ..ApiError::new(code::STANDBY, format!("{} is a standby; ask {advice}", replica.id())) })
    }

    /// With no operator to label pods, a standby may be an endpoint of the Kubernetes Service, and must then forward.
    fn is_in_service(&self) -> bool {
        let file = self.settings.in_service_file.as_ref();
        file.and_then(|file| fs::read_to_string(file).ok()).is_some_and(|text| text.trim() == "true")
    }

    fn active_address(&self, view: &ClusterView) -> Option<String> {
        let active = view.layout.target().members().filter_map(|member| view.peer(member));
        let best = active.min_by_key(|peer| (!peer.is_reachable(), peer.is_stopping(), peer.serves().is_empty()))?;
        Some(self.coordinator.replica.state.addresses_of(&best.id)?.client)
    }

    /// Whether clients should take their next request elsewhere.
    pub fn is_shedding(&self) -> bool {
        let replica = &self.coordinator.replica;
        let is_standby = replica.view().is_some_and(|view| view.status.role == Role::Standby);
        let is_draining = || replica.state.demoted_at().is_some_and(|at| at.elapsed() < self.settings.drain_period);
        replica.state.is_stopping() || (is_standby && (!self.coordinator.standby_reads || is_draining()))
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
