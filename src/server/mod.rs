//! A running member, without its client API: the Raft group, the thread that applies its entries to
//! the store, and the work that etcd's server does around them.
//!
//! ```text
//! Proposer ──► raft::Group ──► Applier ──► Store, Hub     the new view, and its changes
//!    ▲                           │  └────► Flusher        writes the backend in the background
//!    └───────── the output ──────┘
//! ```
//!
//! [`Server`] holds a handle to each component, and callers clone the handles that they need. This
//! module guarantees that:
//!
//! - a command's result is returned only after a quorum has the command on disk, and the view
//!   that includes it is published;
//! - a linearizable view includes every write that any member acknowledged before it was requested;
//! - every request ends within the request timeout;
//! - a local error, such as a disk failure, stops this member, so that it cannot diverge from the
//!   others.
//!
//! It leaves validation, identity and tenants to the API.
//!
//! Only the submodules [`threads`], [`peer_service`], [`corruption`], [`compaction`] and [`space`]
//! use threads or sockets. The others do I/O only through [`raft::Peers`](crate::raft::Peers),
//! [`peer_client::PeerRequests`], [`clock`](crate::clock) and the storage traits, so the simulation
//! runs them unchanged.

pub mod applier;
mod apply_metrics;
mod command;
mod compaction;
mod components;
mod corruption;
mod divergence;
mod error;
mod expiry_queue;
pub mod flusher;
mod foreign_peers;
mod grpc_status;
mod handles;
mod leader_client;
mod leader_handler;
mod lessor;
mod limits;
mod membership;
mod metrics;
mod peer_client;
mod peer_service;
mod proposer;
mod quota;
mod reads;
mod scrape;
mod service_calls;
mod snapshot;
mod space;
mod state_machine;
mod status;
mod threads;
mod timeout;
mod unapplied_leases;

pub use self::applier::Applied;
pub use self::command::Command;
pub use self::components::Recovered;
pub use self::divergence::Divergence;
pub use self::error::{Error, Result};
pub use self::foreign_peers::{ForeignPeers, ForeignRoutes};
pub use self::grpc_status::etcd_status;
pub use self::handles::Server;
pub use self::leader_client::verdict;
pub use self::lessor::Lessor;
pub use self::membership::MembershipManager;
pub use self::peer_client::PeerRequests;
pub use self::peer_service::max_peer_message_bytes;
pub use self::proposer::Proposer;
pub use self::quota::{StorageQuota, is_nearly_full};
pub use self::reads::{ReadConsistency, Reads};
pub use self::scrape::Scraper;
pub use self::service_calls::{CallQueue, LeaderCall};
pub use self::snapshot::{IncomingSnapshot, SnapshotReceiver, write_rows};
pub use self::space::Space;
#[cfg(any(test, fuzzing))]
pub use self::state_machine::{ApplierHandle, applied_state};
pub use self::state_machine::{LEADER_LEASE_KEY, RaftGroup};
pub use self::status::StatusReporter;
pub use self::threads::start;
pub use self::timeout::request_timeout;
#[cfg(test)]
pub use self::{
    applier::ApplyResult,
    components::{Components, Deps},
    limits::Limits,
    metrics::Metrics,
};
