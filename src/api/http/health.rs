//! The health probes: `/livez` and `/readyz` with their named checks, and etcd's older `/health`.

use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{AlarmType, RangeRequest};
use http::{Response, StatusCode};
use prometheus::{IntCounter, IntCounterVec, IntGaugeVec};
use serde_json::json;
use tonic::Status;
use tonic::body::Body;
use tracing::warn;

use super::response;
use crate::api::components::Components;
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::server::{ReadConsistency, Reads};
use crate::store::Store;

const DIVERGED: &str = "the member's data differs from etcd's";

const GROUPS: [(&str, &[Check]); 2] = [
    ("livez", &[Check::SerializableRead]),
    (
        "readyz",
        &[
            Check::DataCorruption,
            Check::SerializableRead,
            Check::LinearizableRead,
            Check::NonLearner,
        ],
    ),
];

#[derive(Clone, Copy)]
pub enum Check {
    DataCorruption,
    SerializableRead,
    LinearizableRead,
    NonLearner,
}

impl Check {
    fn name(self) -> &'static str {
        match self {
            Self::DataCorruption => "data_corruption",
            Self::SerializableRead => "serializable_read",
            Self::LinearizableRead => "linearizable_read",
            Self::NonLearner => "non_learner",
        }
    }
}

/// What a path asks for: `/health`, or some checks of the group `livez` or `readyz`.
pub enum Probe {
    Health,
    Checks { group: &'static str, checks: &'static [Check] },
}

impl Probe {
    pub fn at(path: &str) -> Option<Self> {
        if path == "/health" {
            return Some(Self::Health);
        }
        GROUPS.into_iter().find_map(|(group, all)| {
            let checks = match path.strip_prefix('/')?.strip_prefix(group)? {
                "" => all,
                rest => {
                    let name = rest.strip_prefix('/')?;
                    slice::from_ref(all.iter().find(|check| check.name() == name)?)
                }
            };
            Some(Self::Checks { group, checks })
        })
    }
}

/// Runs the probes, and counts their results in the metrics.
pub struct Health {
    store: Arc<Store>,
    reads: Arc<Reads>,
    member: Arc<LocalMember>,
    reader: Arc<Reader>,
    /// Whether the member has begun to serve clients.
    is_serving: AtomicBool,
    successes: IntCounter,
    failures: IntCounter,
    last_results: IntGaugeVec,
    results: IntCounterVec,
}

impl Health {
    pub fn new(components: &Components) -> Self {
        let registry = &components.registry;
        Self {
            store: components.server.store.clone(),
            reads: components.server.reads.clone(),
            member: components.member.clone(),
            reader: components.reader.clone(),

            is_serving: AtomicBool::new(false),
            successes: registry.counter("etcd_server_health_success", "Times that /health passed."),
            failures: registry.counter("etcd_server_health_failures", "Times that /health failed."),
            last_results: registry.gauges(
                "etcd_server_healthcheck",
                "1 if a check last passed, or 0.",
                &["type", "name"],
            ),
            results: registry.counters(
                "etcd_server_healthchecks_total",
                "Runs of each check of /livez and /readyz, by result.",
                &["type", "name", "status"],
            ),
        }
    }

    pub fn mark_serving(&self) {
        self.is_serving.store(true, Ordering::Relaxed);
    }

    pub async fn serve(&self, probe: Probe, query: &str) -> Response<Body> {
        match probe {
            Probe::Health => self.health(Query(query)).await,
            Probe::Checks { group, checks } => self.checks(group, checks, Query(query)).await,
        }
    }

    async fn health(&self, query: Query<'_>) -> Response<Body> {
        let Err(reason) = self.diagnose(query).await else {
            self.successes.inc();
            return response::json(StatusCode::OK, r#"{"health":"true","reason":""}"#);
        };
        self.failures.inc();
        warn!(reason, "/health error");
        let body = json!({ "health": "false", "reason": reason });
        response::json(StatusCode::SERVICE_UNAVAILABLE, format!("{body}\n"))
    }

    /// Returns the reason for which `/health` fails, in etcd's words.
    async fn diagnose(&self, query: Query<'_>) -> Result<(), String> {
        let alarms = self.store.view().alarms.clone();
        let mut raised = alarms.iter().map(|raised| match raised.alarm() {
            AlarmType::None => "UNKNOWN",
            known => known.as_str_name(),
        });
        if let Some(alarm) = raised.find(|alarm| !query.has("exclude", alarm)) {
            return Err(format!("ALARM {alarm}"));
        }
        if self.member.has_diverged() {
            return Err(DIVERGED.into());
        }
        let serializable = query.has("serializable", "true");
        if !serializable && !self.member.has_leader() {
            return Err("RAFT NO LEADER".into());
        }
        self.read(serializable).await.map_err(|cause| format!("RANGE ERROR:{cause}"))
    }

    async fn checks(&self, group: &str, checks: &[Check], query: Query<'_>) -> Response<Body> {
        let (mut report, mut all_passed) = (String::new(), true);
        for &check in checks.iter().filter(|check| !query.has("exclude", check.name())) {
            let (name, outcome) = (check.name(), self.run(check).await);
            let status = if outcome.is_ok() { "success" } else { "error" };
            self.results.with_label_values(&[group, name, status]).inc();
            self.last_results.with_label_values(&[group, name]).set(outcome.is_ok().into());
            all_passed &= outcome.is_ok();
            report += &match outcome {
                Ok(()) => format!("[+]{name} ok\n"),
                Err(cause) => format!("[-]{name} failed: {cause}\n"),
            };
        }
        if !all_passed {
            warn!(probe = group, reason = report, "Health check error");
            return response::text(StatusCode::SERVICE_UNAVAILABLE, report + "\n");
        }
        if !query.has_name("verbose") {
            report.clear();
        }
        response::text(StatusCode::OK, report + "ok\n")
    }

    async fn run(&self, check: Check) -> Result<(), String> {
        match check {
            Check::SerializableRead => self.read(true).await,
            Check::LinearizableRead => self.read(false).await,
            Check::DataCorruption if self.store.view().has_alarm(AlarmType::Corrupt) => {
                Err("alarm activated: CORRUPT".into())
            }
            Check::DataCorruption if self.member.has_diverged() => Err(DIVERGED.into()),
            Check::NonLearner if self.member.is_learner() => {
                Err("not supported for learner".into())
            }
            Check::DataCorruption | Check::NonLearner => Ok(()),
        }
    }

    /// Reads a key as a client would. No permission is checked, because the result is not shown.
    async fn read(&self, serializable: bool) -> Result<(), String> {
        if !serializable && !self.is_serving.load(Ordering::Relaxed) {
            return Err("the member has not joined a quorum yet".into());
        }
        let cause = |status: Status| status.message().to_owned();
        let request = RangeRequest { key: Bytes::from_static(b"\0"), ..Default::default() };
        let consistency = ReadConsistency::from_serializable_flag(serializable);
        let view = self.reads.view(consistency).await.map_err(|error| cause(error.into()))?;
        let read = self.reader.read(view, move |view, mode| view.range(&request, mode));
        read.await.map(drop).map_err(cause)
    }
}

/// The query string of a probe's URL.
#[derive(Clone, Copy)]
struct Query<'a>(&'a str);

impl Query<'_> {
    fn has(self, name: &str, value: &str) -> bool {
        form_urlencoded::parse(self.0.as_bytes()).any(|pair| pair.0 == name && pair.1 == value)
    }

    fn has_name(self, name: &str) -> bool {
        form_urlencoded::parse(self.0.as_bytes()).any(|pair| pair.0 == name)
    }
}
