//! The metrics of the traffic between members. Each series is labelled with a peer's id.

use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

use crate::clock;
use crate::ids::MemberId;
use crate::metrics::{Buckets, Registry};

pub struct PeerFamilies {
    sent_bytes: IntCounterVec,
    received_bytes: IntCounterVec,
    send_failures: IntCounterVec,
    receive_failures: IntCounterVec,
    disconnections: IntCounterVec,
    round_trip: HistogramVec,
    snapshots_sent: TransferFamilies,
    snapshots_received: TransferFamilies,
}

/// The series about one peer.
#[derive(Clone)]
pub struct PeerMetrics {
    pub sent_bytes: IntCounter,
    pub received_bytes: IntCounter,
    pub send_failures: IntCounter,
    pub receive_failures: IntCounter,
    pub disconnections: IntCounter,
    pub round_trip: Histogram,
    pub snapshots_sent: TransferMetrics,
    pub snapshots_received: TransferMetrics,
}

impl PeerFamilies {
    #[rustfmt::skip]
    pub(super) fn new(registry: &Registry) -> Self {
        let counters = |name, help, labels: &[&str]| registry.counters(name, help, labels);
        Self {
            sent_bytes: counters("etcd_network_peer_sent_bytes_total", "Bytes of messages and snapshots sent.", &["To"]),
            received_bytes: counters("etcd_network_peer_received_bytes_total", "Bytes of messages and snapshots received.", &["From"]),
            send_failures: counters("etcd_network_peer_sent_failures_total", "Messages dropped unsent.", &["To"]),
            receive_failures: counters("etcd_network_peer_received_failures_total", "Streams of messages that ended in an error.", &["From"]),
            disconnections: counters("etcd_network_disconnected_peers_total", "Connections to a peer that were lost.", &["Local", "Remote"]),
            round_trip: registry.histograms("etcd_network_peer_round_trip_time_seconds", "Time for a peer to respond to a probe.", Buckets(0.0001, 16), &["To"]),
            snapshots_sent: TransferFamilies::new(registry, "send", "To"),
            snapshots_received: TransferFamilies::new(registry, "receive", "From"),
        }
    }

    pub fn between(&self, local: MemberId, peer: MemberId) -> PeerMetrics {
        let ends = [local, peer].map(|id| id.to_string());
        let peer = &ends[1..];
        PeerMetrics {
            sent_bytes: self.sent_bytes.with_label_values(peer),
            received_bytes: self.received_bytes.with_label_values(peer),
            send_failures: self.send_failures.with_label_values(peer),
            receive_failures: self.receive_failures.with_label_values(peer),
            disconnections: self.disconnections.with_label_values(&ends),
            round_trip: self.round_trip.with_label_values(peer),
            snapshots_sent: self.snapshots_sent.of(peer),
            snapshots_received: self.snapshots_received.of(peer),
        }
    }
}

struct TransferFamilies {
    in_flight: IntGaugeVec,
    successes: IntCounterVec,
    failures: IntCounterVec,
    duration: HistogramVec,
}

impl TransferFamilies {
    #[rustfmt::skip]
    fn new(registry: &Registry, direction: &str, label: &str) -> Self {
        let name = |suffix| format!("etcd_network_snapshot_{direction}_{suffix}");
        let counters = |suffix, help| registry.counters(&name(suffix), help, &[label]);
        Self {
            in_flight: registry.gauges(&name("inflights_total"), "Snapshots under way.", &[label]),
            successes: counters("success", "Snapshots that arrived."),
            failures: counters("failures", "Snapshots that did not arrive."),
            duration: registry.histograms(&name("total_duration_seconds"), "Time for a snapshot that arrived.", Buckets(0.1, 10), &[label]),
        }
    }

    fn of(&self, peer: &[String]) -> TransferMetrics {
        TransferMetrics {
            in_flight: self.in_flight.with_label_values(peer),
            successes: self.successes.with_label_values(peer),
            failures: self.failures.with_label_values(peer),
            duration: self.duration.with_label_values(peer),
        }
    }
}

/// The series about the snapshots that go to one peer, or that come from it.
#[derive(Clone)]
pub struct TransferMetrics {
    in_flight: IntGauge,
    successes: IntCounter,
    failures: IntCounter,
    duration: Histogram,
}

impl TransferMetrics {
    /// Runs a transfer. One that is dropped before its end counts as a failure.
    pub async fn measure<T, E>(
        &self,
        transfer: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.in_flight.inc();
        let (began, mut record) = (clock::now(), Transfer { metrics: self, has_arrived: false });
        transfer.await.inspect(|_| {
            record.has_arrived = true;
            self.duration.observe((clock::now() - began).as_secs_f64());
        })
    }
}

struct Transfer<'a> {
    metrics: &'a TransferMetrics,
    has_arrived: bool,
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.metrics.in_flight.dec();
        if self.has_arrived { &self.metrics.successes } else { &self.metrics.failures }.inc();
    }
}
