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
pub mod compaction;
pub mod components;
pub mod corruption;
pub mod error;
pub mod flusher;
pub mod handle;
pub mod lessor;
pub mod membership;
pub mod metrics;
pub mod quota;
pub mod reads;
pub mod service_calls;
pub mod snapshot;
pub mod space;
pub mod status;
pub mod threads;

pub use self::components::Recovered;
pub use self::error::{Error, Result};
pub use self::handle::Consensus;
pub use self::quota::is_nearly_full;
pub use self::reads::ReadConsistency;
pub use self::service_calls::{Desk, Errand};
pub use crate::raft::bounds::Bounds;
pub use crate::raft::leader_lease::SETTING_KEY as LEADER_LEASE_KEY;
pub use crate::raft::peers::Peers;
pub use crate::raft::replica::{Applied, Leadership};
#[cfg(any(test, fuzzing))]
pub use crate::raft::replica::{Replica, Settings};
pub use crate::raft::transport::describe;
