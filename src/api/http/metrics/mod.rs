//! `/metrics`: what the router counts, joined with the rest of the member's and the process's.

mod process;

use std::sync::Arc;

use http::{Response, StatusCode};
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, TextEncoder};
use rustix::process::{Resource, getrlimit};
use tokio::sync::Mutex;
use tonic::body::Body;

use super::response;
use crate::metrics::Registry;
use crate::server::Server;

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub struct Metrics {
    registry: Registry,
    server: Arc<Server>,
    /// Scrapes take turns, so that they cannot fill the threads that reads need.
    turn: Arc<Mutex<()>>,
    scrapes: IntCounterVec,
    open_scrapes: IntGauge,
}

/// Counts a scrape as under way until it is dropped.
struct OpenScrape<'a>(&'a IntGauge);

impl Drop for OpenScrape<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    pub fn new(server: Arc<Server>) -> Self {
        let registry = Registry::default();
        let scrapes =
            Opts::new("promhttp_metric_handler_requests_total", "Scrapes, by their HTTP status.");
        let scrapes = registry.add(IntCounterVec::new(scrapes, &["code"]));
        for code in ["200", "500", "503"] {
            scrapes.with_label_values(&[code]);
        }
        let open_scrapes =
            IntGauge::new("promhttp_metric_handler_requests_in_flight", "Scrapes under way.");
        let open_scrapes = registry.add(open_scrapes);
        Self { registry, server, turn: Arc::default(), scrapes, open_scrapes }
    }

    pub fn register<C: Collector + Clone + 'static>(&self, metric: prometheus::Result<C>) -> C {
        self.registry.add(metric)
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.register(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.register(IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn file_descriptor_limit(&self) -> Option<u64> {
        getrlimit(Resource::Nofile).current
    }

    pub async fn scrape(&self) -> Response<Body> {
        self.open_scrapes.inc();
        let _open = OpenScrape(&self.open_scrapes);
        let response = self.respond().await;
        self.scrapes.with_label_values(&[response.status().as_str()]).inc();
        response
    }

    async fn respond(&self) -> Response<Body> {
        let turn = self.turn.clone().lock_owned().await;
        let (registry, server) = (self.registry.clone(), self.server.clone());
        let text = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            let mut families = process::gather();
            families.extend(registry.gather());
            families.extend(server.scraper.gather());
            // The encoder refuses a family that has no series yet.
            families.retain(|family| !family.get_metric().is_empty());
            families.sort_by(|a, b| a.name().cmp(b.name()));
            TextEncoder::new().encode_to_string(&families)
        });
        match text.await {
            Ok(Ok(text)) => response::typed(StatusCode::OK, CONTENT_TYPE, response::whole(text)),
            Ok(Err(error)) => {
                response::text(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n"))
            }
            Err(_) => response::text(StatusCode::SERVICE_UNAVAILABLE, "the member is stopping\n"),
        }
    }
}
