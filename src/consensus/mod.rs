//! Replication: from a proposed command to its applied result, on every member.
//!
//! ```text
//! handlers ──► driver ──► log writer      one write and one sync for whatever has queued
//!    ▲         │  ▲ └───► peers           sent while the leader's own sync is under way
//!    │         ▼  └────── "durable"
//!    └──── applier ─────► flusher         the backend, written behind
//! ```
//!
//! [`replica`] holds the decisions, with no I/O and no clock. The driver feeds it and carries
//! out what it asks, on a thread that it shares only with the peer connections, so that neither
//! client load nor a disk can delay a heartbeat. The log writer, the log reader, the applier and
//! the flusher each have a thread too. Everyone else goes through [`Consensus`].
//!
//! Only [`threads`], [`transport`], [`corruption`] and [`space`] know of threads or sockets. The rest are
//! [`parts`], which reach the world through [`Peers`], [`clock`] and the storage traits, and which
//! the simulation runs as they are.

pub mod applier;
mod bounds;
pub mod clock;
mod corruption;
pub mod driver;
mod errands;
mod error;
pub mod flusher;
mod handle;
mod leader_lease;
mod leases;
pub mod log_reader;
pub mod log_writer;
mod membership;
pub mod metrics;
pub mod parts;
mod peers;
mod quota;
mod raft_logger;
mod reads;
mod replica;
pub mod snapshot;
mod space;
mod threads;
mod transport;
mod vitals;

pub use bounds::Bounds;
pub use errands::{Desk, Errand};
pub use error::{Error, Result};
pub use handle::Consensus;
pub use leader_lease::SETTING_KEY as LEADER_LEASE_KEY;
pub use parts::Recovered;
pub use peers::Peers;
pub use quota::is_nearly_full;
pub use reads::ReadConsistency;
pub use replica::{Applied, Leadership};
#[cfg(any(test, fuzzing))]
pub use replica::{Replica, Settings};
pub use transport::describe;
