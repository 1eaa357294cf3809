//! Sharing a running cluster with etcd 3.5, 3.6 or 3.7, so that its members can move to Chainfire,
//! and back, one at a time. [`store::mixed`](crate::store::mixed) has the log entries of this mode.
//!
//! ```text
//! entering    decides, before any file changes, whether a member enters the mode
//! transport   carries the links to etcd members, which `peers` lists
//! client      calls etcd's routes
//! routes      serves etcd's routes on the peer URLs
//! requests    sends the server's requests for the leader to an etcd leader
//! wire        converts Raft messages, and `snapshot` sends and receives Raft snapshots
//! hash_check  compares this member's data with etcd's
//! rollback    returns a stopped member to etcd
//! finalize    ends the mode
//! ```
//!
//! Chainfire members talk to each other in their own protocol throughout, so finalizing changes no
//! connection. This module guarantees that:
//!
//! - no Raft message is exchanged with a release of etcd whose apply rules Chainfire does not match;
//! - a proposal is sent to etcd at most once, and only to the leader of the term that it names;
//! - only a member that has been removed is told so, since etcd stops when it is;
//! - a member that was rolled back is never part of a cluster that has been finalized.
//!
//! It leaves out etcd's `msgappv2` encoding, which etcd uses only if asked, and upgrades or
//! downgrades of etcd while the mode lasts.

mod client;
pub mod entering;
pub mod finalize;
mod hash_check;
mod peers;
mod protocol;
mod requests;
mod rollback;
mod routes;
mod snapshot;
mod transport;
mod v2_store;
mod wire;

pub use self::hash_check::HashChecker;
pub use self::peers::EtcdPeers;
pub use self::rollback::{RollbackError, roll_back};
pub use self::transport::EtcdTransport;
#[cfg(any(test, fuzzing))]
pub use self::wire::{from_etcd, read_frame};
