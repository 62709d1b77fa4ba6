//! Gives each background loop the parts that it needs, and starts them. The same structs answer peers' requests.

use std::{sync::Arc, time::Duration};

use futures::future::{join3, join4, join5};
use tokio::time::sleep;
use understudy_cluster::PartitionSet;

use super::{
    Peer, Replica,
    gc::{Cleaner, Expirer, Purger},
    peer::{ExitWatcher, Prober},
    pull::{AntiEntropy, Follower, PullSource, Puller, Settler},
    push::{Receiver, Shipper},
    state::LayoutManager,
};
use crate::storage::Peers;

const MIN_PAUSE_BETWEEN_ANNOUNCEMENTS: Duration = Duration::from_millis(100);

impl Replica {
    pub(super) fn start_workers(self: &Arc<Self>) {
        self.layout_manager().resume();
        // Not ended by `halt`, since closing the store can stall too.
        let this = self.clone();
        self.executor.spawn(async move { this.store.run_watchdog(this.settings.stall_timeout).await });
        let this = self.clone();
        self.spawn(async move {
            let Replica { state, store, settings, clock, metrics, .. } = &*this;
            let expirer = Expirer { state, store, clock: &**clock, metrics, grace: settings.tombstone_grace };
            let storage = join5(
                this.announce_pressure(),
                store.run_flusher(),
                store.run_merger(),
                store.run_compactor(|| this.peers_of_the_log()),
                store.run_interval_sync(),
            );
            join5(
                this.layout_manager().run(),
                Cleaner { state, store }.run(),
                join3(this.purger().run(), expirer.run(), this.settler().run()),
                this.anti_entropy().run(settings.repair_interval),
                storage,
            )
            .await;
        });
    }

    /// Its loops end when it leaves the layout.
    fn start_peer(self: &Arc<Self>, peer: Arc<Peer>) {
        let this = self.clone();
        self.spawn(async move {
            // The follower comes first, so that it is listening before the prober sets the first target.
            let loops = join4(
                Follower(this.puller()).run(&peer),
                this.prober().run(&peer),
                this.shipper().run(&peer),
                this.exit_watcher().run(&peer),
            );
            peer.removed.run_until_cancelled(loops).await;
        });
    }

    fn peers_of_the_log(&self) -> Peers {
        let Some(view) = self.view() else { return Peers { slowest_cursor: u64::MAX, could_refill: false } };
        let read_by =
            |(peer, held): &(Arc<Peer>, PartitionSet)| peer.info.lock().cursors.slowest(*held & view.status.held);
        Peers {
            slowest_cursor: view.peers.values().map(read_by).min().unwrap_or(u64::MAX),
            could_refill: view.layout.placements().all(|placement| placement.replication_factor > 1),
        }
    }

    /// Peers route around a full member and hurry their purges for it, so they hear of a change at once.
    async fn announce_pressure(&self) {
        let mut pressure = self.store.watch_pressure();
        while pressure.changed().await.is_ok() {
            self.state.probe_all();
            sleep(MIN_PAUSE_BETWEEN_ANNOUNCEMENTS).await;
        }
    }

    fn layout_manager(self: &Arc<Self>) -> LayoutManager<'_, impl Fn(Arc<Peer>)> {
        LayoutManager {
            state: &self.state,
            metrics: &self.metrics,
            clock: &*self.clock,
            start_peer: |peer| self.start_peer(peer),
        }
    }

    pub(crate) fn prober(&self) -> Prober<'_> {
        let Self { state, store, rpc, clock, clocks, transfers, settings, .. } = self;
        Prober { state, store, rpc, clock: &**clock, clocks, transfers, settings }
    }

    pub(crate) fn exit_watcher(&self) -> ExitWatcher<'_> {
        ExitWatcher { state: &self.state, rpc: &self.rpc, halted: &self.halted }
    }

    fn shipper(&self) -> Shipper<'_> {
        let Self { state, rpc, settings, .. } = self;
        Shipper { state, rpc, batch_window: settings.batch_window, request_timeout: settings.request_timeout }
    }

    pub(crate) fn receiver(&self) -> Receiver<'_> {
        Receiver { state: &self.state, store: &self.store, metrics: &self.metrics }
    }

    fn puller(&self) -> Puller<'_> {
        let Self { state, store, rpc, metrics, transfers, settings, .. } = self;
        Puller { state, store, rpc, metrics, transfers, bytes_per_second: settings.transfer_bytes_per_second }
    }

    pub(crate) fn pull_source(&self) -> PullSource<'_> {
        PullSource { state: &self.state, store: &self.store }
    }

    pub(crate) fn anti_entropy(&self) -> AntiEntropy<'_> {
        AntiEntropy(self.puller())
    }

    pub(crate) fn settler(&self) -> Settler<'_> {
        let Self { state, store, rpc, clock, settings, .. } = self;
        Settler { state, store, rpc, clock: &**clock, request_timeout: settings.request_timeout }
    }

    pub(crate) fn purger(&self) -> Purger<'_> {
        let Self { state, store, rpc, clock, metrics, settings, .. } = self;
        let (grace, request_timeout) = (settings.tombstone_grace, settings.request_timeout);
        Purger { state, store, rpc, clock: &**clock, metrics, grace, request_timeout }
    }
}
