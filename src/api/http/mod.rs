//! Routing, and everything that is served as plain HTTP: the JSON gateway, the health probes, the
//! metrics and the status page.
//!
//! On a client listener, every plain HTTP request passes the host whitelist, gets CORS headers, and
//! counts against `--max-open-calls`. Only the gateway identifies its callers. The other routes
//! show no keys or values, and need no credentials.

mod about;
mod access;
mod gateway;
mod guard;
mod health;
mod metrics;
mod page;
mod path;
mod response;
mod router;

#[cfg(any(test, fuzzing))]
pub use self::gateway::parse_request as parse_gateway_request;
pub use self::router::{ListenerKind, Router};
