//! The operator's metrics. Each cluster has its own set, which goes when the cluster does.

use std::{
    collections::{BTreeSet, HashMap},
    sync::atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use prometheus::{
    Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
    core::Collector,
};
use understudy_cluster::{
    Layout, Role,
    controller::Report,
    failure_domain::FailureDomain,
    layout::{Reason, Slot},
    planner::HoldKind,
    process::unix_millis,
};

const FAILOVER_BUCKETS_SECONDS: [f64; 12] = [0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 120.0, 600.0];

#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    pub leader: IntGauge,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("understudy_operator".into()), None)?;
        let leader = IntGauge::new("leader", "Whether this process is the one that acts.")?;
        registry.register(Box::new(leader.clone()))?;
        Ok(Self { registry, leader })
    }

    /// Every replica follows every cluster, but only the leader shows their series, so that sums count each once.
    pub fn render(&self) -> prometheus::Result<String> {
        let mut families = self.registry.gather();
        families.retain(|family| self.leader.get() == 1 || family.name() == "understudy_operator_leader");
        TextEncoder::new().encode_to_string(&families)
    }

    pub fn for_cluster(&self, namespace: &str, name: &str) -> prometheus::Result<ClusterMetrics> {
        ClusterMetrics::new(self.registration(namespace, name))
    }

    pub fn for_resource(&self, namespace: &str, name: &str) -> prometheus::Result<ResourceMetrics> {
        let mut set = self.registration(namespace, name);
        Ok(ResourceMetrics {
            ready: set.gauge("ready", "Whether the KvCluster is Ready.")?,
            stopped: set.gauge("stopped", "Whether the KvCluster was told to stop.")?,
            reconcile_errors: set.add(IntCounter::with_opts, "reconcile_errors_total", "Reconciles that failed.")?,
            backup_failing: set.gauge("backup_failing", "Whether the latest scheduled backup failed or is blocked.")?,
            last_backup: set.gauge("last_backup_timestamp_seconds", "When a scheduled backup last succeeded, or 0.")?,
            backup_due: set
                .gauge("backup_due_timestamp_seconds", "When the next backup should have succeeded, or 0.")?,
            zookeeper_at_risk: set
                .by_domain("zookeeper_single_point_of_failure", "Whether losing it would cost ZooKeeper its quorum.")?,
            _registration: set,
        })
    }

    /// The labels are not `namespace` and `cluster`, which Prometheus setups put on every target.
    fn registration(&self, namespace: &str, name: &str) -> Registration {
        let labels = [("kvcluster_namespace", namespace), ("kvcluster", name)];
        let labels = HashMap::from(labels.map(|(label, value)| (label.to_owned(), value.to_owned())));
        Registration { registry: self.registry.clone(), labels, removals: Vec::new() }
    }
}

type Removal = Box<dyn FnOnce(&Registry) + Send + Sync>;

/// Takes its metrics out of the registry when it is dropped.
struct Registration {
    registry: Registry,
    labels: HashMap<String, String>,
    removals: Vec<Removal>,
}

impl Registration {
    fn add<C: Collector + Clone + 'static>(
        &mut self,
        make: impl FnOnce(Opts) -> prometheus::Result<C>,
        name: &str,
        help: &str,
    ) -> prometheus::Result<C> {
        let collector = make(Opts::new(name, help).const_labels(self.labels.clone()))?;
        self.registry.register(Box::new(collector.clone()))?;
        let registered = Box::new(collector.clone());
        self.removals.push(Box::new(|registry| drop(registry.unregister(registered))));
        Ok(collector)
    }

    fn gauge(&mut self, name: &str, help: &str) -> prometheus::Result<IntGauge> {
        self.add(IntGauge::with_opts, name, help)
    }

    fn by_domain(&mut self, name: &str, help: &str) -> prometheus::Result<DomainGauges> {
        let gauges = self.add(|opts| IntGaugeVec::new(opts, &["kind", "name"]), name, help)?;
        Ok(DomainGauges { gauges, shown: Mutex::default() })
    }
}

/// A series for each machine and zone that is in use.
pub struct DomainGauges {
    gauges: IntGaugeVec,
    shown: Mutex<BTreeSet<FailureDomain>>,
}

impl DomainGauges {
    /// Series are removed one by one, since a scrape that found none would restart an alert's timer.
    pub fn show(&self, in_use: impl Iterator<Item = FailureDomain>, vital: &[FailureDomain]) {
        let (in_use, mut shown): (BTreeSet<_>, _) = (in_use.collect(), self.shown.lock());
        for domain in shown.difference(&in_use) {
            self.gauges.remove_label_values(&[domain.kind.as_str(), &domain.name]).ok();
        }
        for domain in &in_use {
            self.gauges.with_label_values(&[domain.kind.as_str(), &domain.name]).set(vital.contains(domain).into());
        }
        *shown = in_use;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.removals.drain(..).for_each(|remove| remove(&self.registry));
    }
}

/// What only a cluster on Kubernetes has.
pub struct ResourceMetrics {
    pub ready: IntGauge,
    pub stopped: IntGauge,
    pub reconcile_errors: IntCounter,
    pub backup_failing: IntGauge,
    pub last_backup: IntGauge,
    pub backup_due: IntGauge,
    pub zookeeper_at_risk: DomainGauges,
    _registration: Registration,
}

/// What the planner's reports tell.
pub struct ClusterMetrics {
    failovers: IntCounterVec,
    failover_duration: Histogram,
    zookeeper_connected: IntGauge,
    members_down: IntGauge,
    standbys_ready: IntGauge,
    undersized_standbys: IntGauge,
    quorum_lost: IntGauge,
    move_progress: Gauge,
    members_at_risk: DomainGauges,
    /// Handovers that ended before this time were an earlier controller's to count.
    since_ms: u64,
    counted_version: AtomicU64,
    _registration: Registration,
}

impl ClusterMetrics {
    fn new(mut set: Registration) -> prometheus::Result<Self> {
        let by_reason = |opts| IntCounterVec::new(opts, &["reason"]);
        let timed = |opts| Histogram::with_opts(HistogramOpts::from(opts).buckets(FAILOVER_BUCKETS_SECONDS.into()));
        let metrics = Self {
            failovers: set.add(by_reason, "failovers_total", "Failovers that were completed.")?,
            failover_duration: set.add(
                timed,
                "failover_duration_seconds",
                "Time from the order to promote a standby until it had caught up.",
            )?,
            zookeeper_connected: set.gauge("zookeeper_connected", "Whether the controller has a session.")?,
            members_down: set.gauge("members_down", "Members of the layout that are down.")?,
            standbys_ready: set.gauge("standbys_ready", "Standbys that are up and have caught up.")?,
            undersized_standbys: set.gauge("undersized_standbys", "Standbys about to outgrow their volume.")?,
            quorum_lost: set.gauge("quorum_lost", "Whether some partitions have too few owners with their data.")?,
            move_progress: set.add(Gauge::with_opts, "move_progress_ratio", "Progress of a layout change, or 1.")?,
            members_at_risk: set
                .by_domain("single_point_of_failure", "Whether losing it would cost some partition its quorum.")?,
            since_ms: unix_millis(),
            counted_version: AtomicU64::new(0),
            _registration: set,
        };
        // A counter that first appears at 1 has no increase.
        for reason in Reason::FAILURES {
            metrics.failovers.with_label_values(&[reason.to_string()]);
        }
        metrics.move_progress.set(1.0);
        Ok(metrics)
    }

    pub fn observe(&self, report: &Report) {
        let listed = || report.members.values().filter(|member| member.role.is_some());
        let standbys = listed().filter(|member| member.role == Some(Role::Standby) && member.caught_up);
        self.zookeeper_connected.set(report.connected.into());
        self.members_down.set(listed().filter(|member| member.down.is_some()).count() as i64);
        self.standbys_ready.set(standbys.count() as i64);
        self.undersized_standbys.set(report.undersized_standbys.len() as i64);
        self.quorum_lost.set(report.hold.as_ref().is_some_and(|hold| hold.kind == HoldKind::TooFewOwners).into());
        self.move_progress.set(f64::from(report.progress_percent.unwrap_or(100)) / 100.0);
        if let Some(layout) = &report.layout {
            let locations: Vec<_> = layout.target().slots.iter().map(Slot::location).collect();
            let in_use = locations.iter().flat_map(|location| location.domains());
            self.members_at_risk.show(in_use, &layout.target().single_points_of_failure());
            self.count_failovers(layout);
        }
    }

    fn count_failovers(&self, layout: &Layout) {
        for handover in layout.handovers.iter().filter(|handover| handover.reason.is_failure()) {
            let Some(completed_at) = handover.completed_at.filter(|at| *at >= self.since_ms) else { continue };
            if self.counted_version.fetch_max(handover.layout_version, Ordering::Relaxed) < handover.layout_version {
                self.failovers.with_label_values(&[handover.reason.to_string()]).inc();
                self.failover_duration.observe(completed_at.saturating_sub(handover.started_at) as f64 / 1000.0);
            }
        }
    }
}
