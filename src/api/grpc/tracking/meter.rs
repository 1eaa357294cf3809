//! The metrics of RPCs. Each method's labels are resolved at start-up, so that counting an RPC
//! takes only atomic additions.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderMap;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec};
use prost_reflect::MethodDescriptor;
use tonic::Code;

use crate::api::traffic_stats::{Latencies, TrafficStats};
use crate::config::Config;
use crate::metrics::{Buckets, Registry};

/// The names of the status codes as Go spells them, indexed by number.
#[rustfmt::skip]
const CODES: [&str; 17] = [
    "OK", "Canceled", "Unknown", "InvalidArgument", "DeadlineExceeded", "NotFound", "AlreadyExists",
    "PermissionDenied", "ResourceExhausted", "FailedPrecondition", "Aborted", "OutOfRange",
    "Unimplemented", "Internal", "Unavailable", "DataLoss", "Unauthenticated",
];

/// The metric families, from which each method takes its series.
pub struct RpcMetrics {
    started: IntCounterVec,
    handled: IntCounterVec,
    handling_time: Option<HistogramVec>,
    request_time: HistogramVec,
    messages_received: IntCounterVec,
    messages_sent: IntCounterVec,
    bytes_received: IntCounter,
    bytes_sent: IntCounter,
    unary_clients: Arc<ClientVersions>,
    stream_clients: Arc<ClientVersions>,
    kv_operations: IntCounterVec,
    ranges: IntCounter,
    txns: IntCounter,
    traffic_stats: Arc<TrafficStats>,
    slow_after: Duration,
}

/// The series of one method.
pub struct MethodMetrics {
    pub(super) method: MethodDescriptor,
    pub(super) received: Traffic,
    pub(super) sent: Traffic,
    /// The duration above which an RPC is logged as slow. It is `None` for a stream, which lasts as
    /// long as its client likes.
    pub(super) slow_after: Option<Duration>,
    started: IntCounter,
    open: AtomicUsize,
    clients: Arc<ClientVersions>,
    handled: [IntCounter; CODES.len()],
    handling_time: Option<Histogram>,
    request_time: Option<RequestTime>,
    /// The further counters that a successful RPC increments.
    on_success: Vec<IntCounter>,
    latencies: Option<Arc<Latencies>>,
}

/// The counters of the messages that go in one direction.
pub struct Traffic {
    pub messages: IntCounter,
    pub bytes: IntCounter,
}

impl RpcMetrics {
    pub fn new(registry: &Registry, config: &Config, traffic_stats: Arc<TrafficStats>) -> Self {
        let labels = ["grpc_type", "grpc_service", "grpc_method"];
        let by_method = |name, help| registry.counters(name, help, &labels);
        let clients = registry.counters(
            "etcd_server_client_requests_total",
            "RPCs, by the API version that the client names.",
            &["type", "client_api_version"],
        );
        Self {
            started: by_method("grpc_server_started_total", "RPCs started."),
            handled: registry.counters(
                "grpc_server_handled_total",
                "RPCs finished, by their code.",
                &[&labels[..], &["grpc_code"]].concat(),
            ),
            handling_time: (config.metrics == "extensive").then(|| {
                let options = HistogramOpts::new("grpc_server_handling_seconds", "Time per RPC.");
                registry.add(HistogramVec::new(options, &labels))
            }),
            request_time: registry.histograms(
                "etcd_server_request_duration_seconds",
                "Time to respond to a request.",
                Buckets(0.001, 14),
                &["type", "success"],
            ),
            messages_received: by_method("grpc_server_msg_received_total", "Messages received."),
            messages_sent: by_method("grpc_server_msg_sent_total", "Messages sent."),
            bytes_received: registry.counter(
                "etcd_network_client_grpc_received_bytes_total",
                "Bytes of gRPC messages from clients.",
            ),
            bytes_sent: registry.counter(
                "etcd_network_client_grpc_sent_bytes_total",
                "Bytes of gRPC messages to clients.",
            ),
            unary_clients: ClientVersions::new(&clients, "unary"),
            stream_clients: ClientVersions::new(&clients, "stream"),
            kv_operations: registry.counters(
                "chainfire_kv_operations_total",
                "Successful requests to this member's KV service.",
                &["operation"],
            ),
            ranges: registry.counter("etcd_mvcc_range_total", "Ranges that this member served."),
            txns: registry.counter("etcd_mvcc_txn_total", "Transactions that this member served."),
            traffic_stats,
            slow_after: config.warning_unary_request_duration,
        }
    }

    /// Creates the series of a method. They all exist from the start, so that a rate shows the
    /// first error too.
    pub fn of(&self, method: MethodDescriptor) -> MethodMetrics {
        let kind = match (method.is_client_streaming(), method.is_server_streaming()) {
            (false, false) => "unary",
            (true, false) => "client_stream",
            (false, true) => "server_stream",
            (true, true) => "bidi_stream",
        };
        let (service, is_unary) = (method.parent_service(), kind == "unary");
        let labels = [kind, service.full_name(), method.name()];
        let traffic = |messages: &IntCounterVec, bytes: &IntCounter| Traffic {
            messages: messages.with_label_values(&labels),
            bytes: bytes.clone(),
        };
        MethodMetrics {
            received: traffic(&self.messages_received, &self.bytes_received),
            sent: traffic(&self.messages_sent, &self.bytes_sent),
            slow_after: is_unary.then_some(self.slow_after),
            started: self.started.with_label_values(&labels),
            open: AtomicUsize::new(0),
            clients: if is_unary { &self.unary_clients } else { &self.stream_clients }.clone(),
            handled: CODES
                .map(|code| self.handled.with_label_values(&[&labels[..], &[code]].concat())),
            handling_time: self.handling_time.as_ref().map(|all| all.with_label_values(&labels)),
            request_time: request_type(&method).map(|kind| RequestTime {
                family: self.request_time.clone(),
                kind,
                by_success: Default::default(),
            }),
            on_success: self.on_success(&method),
            latencies: self.traffic_stats.latencies_of(method.full_name()),
            method,
        }
    }

    fn on_success(&self, method: &MethodDescriptor) -> Vec<IntCounter> {
        let operation = |name| self.kv_operations.with_label_values(&[name]);
        match method.full_name().strip_prefix("etcdserverpb.KV.") {
            Some("Range" | "RangeStream") => vec![operation("range"), self.ranges.clone()],
            Some("Put") => vec![operation("put")],
            Some("DeleteRange") => vec![operation("delete")],
            Some("Txn") => vec![operation("txn"), self.txns.clone()],
            Some("Compact") => vec![operation("compact")],
            _ => Vec::new(),
        }
    }
}

impl MethodMetrics {
    /// Counts an RPC as started, and returns how many of this method were open already.
    pub(super) fn begin(&self, headers: &HeaderMap) -> usize {
        self.started.inc();
        self.clients.count(headers);
        self.open.fetch_add(1, Relaxed)
    }

    pub(super) fn end(&self, code: Code, elapsed: Duration) {
        self.open.fetch_sub(1, Relaxed);
        self.handled[code as usize].inc();
        if code == Code::Ok {
            self.on_success.iter().for_each(IntCounter::inc);
        }
        self.latencies.iter().for_each(|latencies| latencies.record(elapsed));
        if let Some(histogram) = &self.handling_time {
            histogram.observe(elapsed.as_secs_f64());
        }
        self.request_time.iter().for_each(|time| time.observe(code == Code::Ok, elapsed));
    }
}

/// The request durations of one request type, for failure and for success. As in etcd, each series
/// appears with its first request.
struct RequestTime {
    family: HistogramVec,
    kind: String,
    by_success: [OnceLock<Histogram>; 2],
}

impl RequestTime {
    fn observe(&self, success: bool, elapsed: Duration) {
        let series = || self.family.with_label_values(&[&self.kind, &success.to_string()]);
        self.by_success[usize::from(success)].get_or_init(series).observe(elapsed.as_secs_f64());
    }
}

/// The `type` label that etcd's request durations give a method, if they cover it.
fn request_type(method: &MethodDescriptor) -> Option<String> {
    match (method.parent_service().full_name().strip_prefix("etcdserverpb.")?, method.name()) {
        ("KV", "Compact") => Some("Compaction".into()),
        ("KV", name @ ("Range" | "Put" | "DeleteRange" | "Txn"))
        | ("Lease", name @ ("LeaseGrant" | "LeaseRevoke"))
        | ("Maintenance", name @ "Alarm") => Some(name.into()),
        ("Auth", name) if name.starts_with("Auth") => Some(name.into()),
        ("Auth", name) => Some(format!("Auth{name}")),
        _ => None,
    }
}

/// Counts RPCs by the API version that their client names. Only 3.0 to 3.9 get a series of their
/// own, so that clients cannot create series at will.
struct ClientVersions {
    family: IntCounterVec,
    kind: &'static str,
    by_minor: [OnceLock<IntCounter>; 10],
    unknown: IntCounter,
}

impl ClientVersions {
    fn new(family: &IntCounterVec, kind: &'static str) -> Arc<Self> {
        let unknown = family.with_label_values(&[kind, "unknown"]);
        Arc::new(Self { family: family.clone(), kind, by_minor: Default::default(), unknown })
    }

    fn count(&self, headers: &HeaderMap) {
        let counter = match headers.get("client-api-version").map(|value| value.as_bytes()) {
            Some([b'3', b'.', digit @ b'0'..=b'9']) => {
                let minor = usize::from(digit - b'0');
                self.by_minor[minor].get_or_init(|| {
                    self.family.with_label_values(&[self.kind, &format!("3.{minor}")])
                })
            }
            _ => &self.unknown,
        };
        counter.inc();
    }
}
