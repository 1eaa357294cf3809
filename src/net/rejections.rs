//! Counts and logs the connections and requests that are rejected before they reach a service.
//!
//! Every rejection is counted. Each cause is logged at most once in ten seconds for each host, and
//! the total number of lines is bounded too, so a client that retries in a loop cannot flood the
//! log.

use std::collections::HashSet;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::{IntCounterVec, Opts};
use tracing::warn;

const LOG_PERIOD: Duration = Duration::from_secs(10);
const MAX_LINES_PER_PERIOD: usize = 100;

/// The protocol whose rules a client broke.
#[derive(Clone, Copy)]
pub enum Protocol {
    Tls,
    Http1,
    Http2,
}

/// The rejections at one kind of endpoint: `client`, `peer` or `metrics`.
pub struct Rejections {
    endpoint: &'static str,
    counters: IntCounterVec,
    logged: Mutex<Logged>,
}

/// The rejections that have been logged in the current period.
struct Logged {
    since: Instant,
    causes: HashSet<(Option<IpAddr>, String)>,
}

impl Rejections {
    /// Creates the metric that all of a member's endpoints share.
    pub fn counters() -> IntCounterVec {
        let help = "Connections and requests that were rejected before they reached a service.";
        IntCounterVec::new(Opts::new("chainfire_rejected_total", help), &["endpoint", "protocol"])
            .expect("the names are valid")
    }

    pub fn new(endpoint: &'static str, counters: &IntCounterVec) -> Arc<Self> {
        // A series that begins at zero lets an alert see its first increase.
        for protocol in [Protocol::Tls, Protocol::Http1, Protocol::Http2] {
            counters.with_label_values(&[endpoint, protocol.name()]);
        }
        let logged = Mutex::new(Logged { since: Instant::now(), causes: HashSet::new() });
        Arc::new(Self { endpoint, counters: counters.clone(), logged })
    }

    pub fn record(&self, protocol: Protocol, from: Option<SocketAddr>, cause: impl Display) {
        let (endpoint, error) = (self.endpoint, cause.to_string());
        self.counters.with_label_values(&[endpoint, protocol.name()]).inc();
        if !self.logged.lock().admit(from.map(|from| from.ip()), &error, Instant::now()) {
            return;
        }
        let remote_addr = from.map(|from| from.to_string()).unwrap_or_default();
        match protocol {
            Protocol::Tls => {
                warn!(remote_addr, error, "rejected connection on {endpoint} endpoint")
            }
            _ => warn!(remote_addr, error, "rejected request on {endpoint} endpoint"),
        }
    }
}

impl Protocol {
    fn name(self) -> &'static str {
        match self {
            Self::Tls => "tls",
            Self::Http1 => "http1",
            Self::Http2 => "http2",
        }
    }
}

impl Logged {
    /// Whether this rejection should be logged. If so, it is recorded as logged.
    fn admit(&mut self, host: Option<IpAddr>, cause: &str, now: Instant) -> bool {
        if now >= self.since + LOG_PERIOD {
            self.since = now;
            self.causes.clear();
        }
        self.causes.len() < MAX_LINES_PER_PERIOD && self.causes.insert((host, cause.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_gets_each_cause_once_in_a_period_and_a_bounded_number_in_all() {
        let start = Instant::now();
        let mut logged = Logged { since: start, causes: HashSet::new() };
        let host = Some(IpAddr::from([127, 0, 0, 1]));
        assert!(logged.admit(host, "a", start));
        assert!(!logged.admit(host, "a", start + LOG_PERIOD / 2));
        assert!(logged.admit(None, "a", start));

        let others = (0..1000).filter(|cause| logged.admit(host, &cause.to_string(), start));
        assert_eq!(others.count(), MAX_LINES_PER_PERIOD - 2);
        assert!(logged.admit(host, "a", start + LOG_PERIOD));
    }
}
