//! The settings of distributed tracing: which requests are sampled, and where their spans are sent.

use super::url::Url;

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
