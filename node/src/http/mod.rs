//! Both ports: the client API, and the routes that peers call.

mod admin;
mod auth;
mod batch;
mod body;
mod budget;
mod connections;
mod discovery;
mod error;
mod keys;
mod listing;
mod middleware;
mod monitoring;
mod openapi;
mod params;
mod peer;
mod reload;
mod routes;
mod server;
pub mod tls;
mod transport;
mod ui;

use std::{fs, path::PathBuf, sync::Arc, time::Duration};

pub use auth::{Access, Tokens};
pub use peer::peer_router;
pub use reload::Reloading;
pub use routes::{ClientPort, Route, routes};
pub use server::{MAX_BACKLOG, Server};
pub use transport::HttpTransport;
use understudy_cluster::{
    Role,
    api::{ApiError, Consistency, code},
};

use self::budget::Budget;
use crate::{coordinator::Coordinator, membership::Membership, memory::MemoryPlan, replication::ClusterView};

pub struct Settings {
    pub consistency: Consistency,
    pub drain_period: Duration,
    /// It says `true` while a load balancer sends clients here.
    pub in_service_file: Option<PathBuf>,
    /// `None` lets everyone do everything.
    pub tokens: Option<Arc<Reloading<Tokens>>>,
    pub memory: MemoryPlan,
}

/// What every handler has.
pub struct Api {
    pub coordinator: Arc<Coordinator>,
    pub membership: Membership,
    settings: Settings,
    budget: Budget,
}

impl Api {
    pub fn new(coordinator: Arc<Coordinator>, membership: Membership, settings: Settings) -> Self {
        Self { coordinator, membership, budget: Budget::new(settings.memory.body_bytes), settings }
    }

    /// Turns a request for data away from a standby. One that was active a moment ago still passes it on.
    fn admit(&self, only_reads: bool) -> Result<(), ApiError> {
        let (view, replica) = (self.coordinator.view()?, &self.coordinator.replica);
        let was_just_active =
            replica.demoted_at().is_some_and(|at| replica.is_stopping() || at.elapsed() < self.settings.drain_period);
        if view.status.role == Role::Active || was_just_active || (only_reads && self.coordinator.standby_reads) {
            return Ok(());
        }
        if self.coordinator.is_stranded(&view) || self.is_in_service() {
            return Ok(());
        }
        let active = self.active_address(&view);
        let advice =
            active.as_ref().map_or("an active member".into(), |address| format!("an active member, such as {address}"));
        Err(ApiError { active, ..ApiError::new(code::STANDBY, format!("{} is a standby; ask {advice}", replica.id)) })
    }

    /// A pod starts out in the Service, so that the Service has endpoints even with no operator to label them.
    fn is_in_service(&self) -> bool {
        let file = self.settings.in_service_file.as_ref();
        file.and_then(|file| fs::read_to_string(file).ok()).is_some_and(|text| text.trim() == "true")
    }

    fn active_address(&self, view: &ClusterView) -> Option<String> {
        let active = view.layout.target().members().filter_map(|member| view.peer(member));
        let best = active.min_by_key(|peer| (!peer.is_reachable(), peer.is_stopping(), peer.serves().is_empty()))?;
        Some(self.coordinator.replica.addresses_of(&best.id)?.client)
    }

    /// Whether clients should take their next request elsewhere.
    fn is_shedding(&self) -> bool {
        let replica = &self.coordinator.replica;
        let is_standby = replica.view().is_some_and(|view| view.status.role == Role::Standby);
        let is_draining = || replica.demoted_at().is_some_and(|at| at.elapsed() < self.settings.drain_period);
        replica.is_stopping() || (is_standby && (!self.coordinator.standby_reads || is_draining()))
    }
}
