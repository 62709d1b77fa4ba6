//! The counters and histograms that a node keeps as it works. Gauges are read when scraped: see `http::monitoring`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, core::Collector};
use understudy_cluster::Entry;

pub const NAMESPACE: &str = "understudy";
const SECONDS_BUCKETS: &[f64] =
    &[0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

pub struct Metrics {
    pub registry: Registry,
    pub requests: IntCounterVec,
    pub request_duration: HistogramVec,
    pub log_sync_duration: Histogram,
    pub snapshots: IntCounter,
    pub conflicts: IntCounter,
    pub peer_messages: IntCounterVec,
    pub peer_bytes: IntCounterVec,
    pub repaired_entries: IntCounterVec,
    pub purged_entries: IntCounter,
    pub expired_values_freed: IntCounter,
    pub promotions: IntCounter,
    pub linearizable_rounds: IntCounter,
    pub linearizable_conflicts: IntCounter,
    pub linearizable_fast_reads: IntCounter,
    pub linearizable_unknown: IntCounter,
    pub watch_events: IntCounter,
    pub watch_resets: IntCounter,
    pub slow_watchers: IntCounter,
    /// For `NodeStatus`. Unlike the labels of `requests`, these tell a standby's 503 from a failure.
    pub data_requests: AtomicU64,
    pub failed_data_requests: AtomicU64,
    last_timestamp_received: AtomicU64,
}

/// Why entries were pulled from a peer: the `cause` label of `repaired_entries_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PullCause {
    Log,
    Transfer,
    Digest,
    Read,
}

impl PullCause {
    pub fn label(self) -> &'static str {
        match self {
            PullCause::Log => "log",
            PullCause::Transfer => "transfer",
            PullCause::Digest => "digest",
            PullCause::Read => "read",
        }
    }
}

impl Metrics {
    /// For entries that were stamped elsewhere.
    pub fn note_received<'a>(&self, entries: impl Iterator<Item = &'a Entry>) {
        self.last_timestamp_received.fetch_max(entries.map(|entry| entry.stamp.millis).max().unwrap_or(0), Relaxed);
    }

    pub fn last_timestamp_received(&self) -> Option<u64> {
        Some(self.last_timestamp_received.load(Relaxed)).filter(|millis| *millis > 0)
    }
}

impl Default for Metrics {
    fn default() -> Self {
        let registry = Registry::new();
        let options = |name: &str, help: &str| Opts::new(name, help).namespace(NAMESPACE);
        let seconds = |name, help| HistogramOpts::from(options(name, help)).buckets(SECONDS_BUCKETS.into());
        let counter = |name, help| register(&registry, IntCounter::with_opts(options(name, help)));
        let counters = |name, help, labels| register(&registry, IntCounterVec::new(options(name, help), labels));
        let request_duration = seconds("request_duration_seconds", "Time to answer a client request.");
        let log_sync_duration = seconds("log_sync_duration_seconds", "Time to sync a batch of the log to disk.");
        let metrics = Self {
            requests: counters("requests_total", "Client requests answered.", &["operation", "status"]),
            request_duration: register(&registry, HistogramVec::new(request_duration, &["operation"])),
            log_sync_duration: register(&registry, Histogram::with_opts(log_sync_duration)),
            snapshots: counter("snapshots_total", "Snapshots taken."),
            conflicts: counter("conflicts_total", "Entries from peers that lost to a higher stamp held here."),
            peer_messages: counters("peer_messages_total", "Requests sent to peers.", &["kind"]),
            peer_bytes: counters(
                "peer_bytes_total",
                "Bytes of the requests sent to peers and of their answers.",
                &["kind"],
            ),
            repaired_entries: counters("repaired_entries_total", "Entries pulled from peers and stored.", &["cause"]),
            purged_entries: counter("purged_entries_total", "Tombstones and expired values purged."),
            expired_values_freed: counter(
                "expired_values_freed_total",
                "Expired values that became tombstones since the purge was late.",
            ),
            promotions: counter("promotions_total", "Times that this node took over a slot."),
            linearizable_rounds: counter("linearizable_rounds_total", "Rounds that this node began as a proposer."),
            linearizable_conflicts: counter("linearizable_conflicts_total", "Those of them that met a higher ballot."),
            linearizable_fast_reads: counter(
                "linearizable_fast_reads_total",
                "Linearizable reads and false conditions that needed no round.",
            ),
            linearizable_unknown: counter(
                "linearizable_unknown_total",
                "Linearizable writes of this node's clients whose outcome is unknown.",
            ),
            watch_events: counter("watch_events_total", "Events sent to watchers."),
            watch_resets: counter("watch_resets_total", "Times that a watcher was told to start over."),
            slow_watchers: counter(
                "watch_overflows_total",
                "Watchers, and peers' links for theirs, that were ended for being slow.",
            ),
            data_requests: AtomicU64::new(0),
            failed_data_requests: AtomicU64::new(0),
            last_timestamp_received: AtomicU64::new(0),
            registry,
        };
        // A series that begins at zero shows its first increase.
        for cause in [PullCause::Log, PullCause::Transfer, PullCause::Digest, PullCause::Read] {
            metrics.repaired_entries.with_label_values(&[cause.label()]);
        }
        metrics
    }
}

pub fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> C {
    let collector = collector.expect("metric names and labels are constants");
    registry.register(Box::new(collector.clone())).expect("each metric is registered once");
    collector
}
