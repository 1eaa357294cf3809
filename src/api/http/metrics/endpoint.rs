//! Serves a scrape.

use std::sync::Arc;

use http::{Response, StatusCode};
use prometheus::{IntCounterVec, IntGauge, TextEncoder};
use tokio::sync::Mutex;
use tonic::body::Body;

use super::process;
use crate::api::components::Components;
use crate::api::http::response;
use crate::metrics::Registry;
use crate::server::Scraper;

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub struct MetricsEndpoint {
    registry: Registry,
    scraper: Arc<Scraper>,
    /// Lets one scrape run at a time, so that scrapes cannot use up the threads that reads need.
    gathering: Arc<Mutex<()>>,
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

impl MetricsEndpoint {
    pub fn new(components: &Components) -> Self {
        let registry = components.registry.clone();
        let scrapes = registry.counters(
            "promhttp_metric_handler_requests_total",
            "Scrapes, by their HTTP status.",
            &["code"],
        );
        for code in ["200", "500", "503"] {
            scrapes.with_label_values(&[code]);
        }
        let open_scrapes =
            registry.gauge("promhttp_metric_handler_requests_in_flight", "Scrapes under way.");
        Self {
            registry,
            scraper: components.server.scraper.clone(),
            gathering: Arc::default(),
            scrapes,
            open_scrapes,
        }
    }

    pub async fn serve(&self) -> Response<Body> {
        self.open_scrapes.inc();
        let _open = OpenScrape(&self.open_scrapes);
        let response = self.respond().await;
        self.scrapes.with_label_values(&[response.status().as_str()]).inc();
        response
    }

    async fn respond(&self) -> Response<Body> {
        let gathering = self.gathering.clone().lock_owned().await;
        let (registry, scraper) = (self.registry.clone(), self.scraper.clone());
        let text = tokio::task::spawn_blocking(move || {
            let _gathering = gathering;
            let mut families = process::gather();
            families.extend(registry.gather());
            families.extend(scraper.gather());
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
