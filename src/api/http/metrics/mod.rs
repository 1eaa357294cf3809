//! `/metrics`: the metrics of the API, the server and the process, in Prometheus's text format.

mod endpoint;
mod process;

pub use self::endpoint::MetricsEndpoint;
