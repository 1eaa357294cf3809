//! The settings of distributed tracing: which requests are sampled, and where their spans are sent.

use super::source::Given;
use super::{Error, Url};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceConfig {
    /// The URL of the OpenTelemetry collector. It never uses TLS.
    pub collector: Url,
    pub service_name: String,
    /// The spans' `service.instance.id`. It may be empty.
    pub instance_id: String,
    /// The number of requests to sample out of every `OUT_OF` that have no parent span.
    pub sampling_rate: u32,
}

impl TraceConfig {
    pub const OUT_OF: u32 = 1_000_000;
}

/// The tracing flags as they were given. As in etcd, they are checked only if tracing is enabled.
#[derive(Default)]
pub struct TraceFlags {
    pub enabled: bool,
    pub address: String,
    pub service_name: String,
    pub instance_id: String,
    pub sampling_rate: i64,
}

impl TraceFlags {
    pub fn resolve(self, given: &Given) -> Result<Option<TraceConfig>, Error> {
        let Self { enabled, address, service_name, instance_id, sampling_rate } = self;
        if !enabled {
            return Ok(None);
        }
        let scheme = if address.starts_with("unix:") { "" } else { "http://" };
        let Ok(collector) = format!("{scheme}{address}").parse() else {
            let problem = format!("must be host:port or unix:///path, not {address:?}");
            return Err(given.broken("distributed-tracing-address", problem));
        };
        let Ok(sampling_rate @ ..=TraceConfig::OUT_OF) = u32::try_from(sampling_rate) else {
            let problem = format!("must be from 0 to {}", TraceConfig::OUT_OF);
            return Err(given.broken("distributed-tracing-sampling-rate", problem));
        };
        Ok(Some(TraceConfig { collector, service_name, instance_id, sampling_rate }))
    }
}
