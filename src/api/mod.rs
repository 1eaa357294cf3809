//! The client API: etcd's gRPC services, Chainfire's own, and the HTTP routes.
//!
//! For everything that etcd has, this module makes etcd's checks in etcd's order, and returns
//! etcd's status codes and error messages. No key is read or written before the caller's tenant is
//! known, and the memory of large responses is bounded. The module keeps no replicated state and
//! opens no sockets: it reads views and proposes commands through [`crate::server`], and
//! [`crate::net`] hands it requests.
//!
//! A gRPC request passes through these steps:
//!
//! 1. The router in [`http`] recognises it as gRPC.
//! 2. [`grpc`] finds its method in the table that [`rpcs`] lists, and decodes it.
//! 3. A handler in [`etcd`] or [`chainfire`] gets the message and its [`context`]. The handler
//!    uses the shared [`components`] to check permissions, and to read or write.
//! 4. [`grpc`] encodes the response.

mod auth;
mod chainfire;
mod client_proposer;
mod components;
mod consistency;
mod context;
mod etcd;
mod events;
mod grpc;
mod http;
mod member;
mod pool;
mod reader;
mod rpcs;
mod setup;
mod tenancy;
mod traffic_stats;

pub use self::auth::SetupError;
pub use self::components::Deps;
pub use self::http::ListenerKind;
#[cfg(any(test, fuzzing))]
pub use self::http::parse_gateway_request;
pub use self::setup::Setup;
