//! The connections between members, which use gRPC on the peer URLs.
//!
//! Each member keeps one ordered stream to each of the others. A message may be dropped, as Raft
//! allows, but is never duplicated. A snapshot has a connection of its own, so it delays no
//! heartbeat. Every request names its protocol level, cluster, sender and receiver, and nothing
//! reaches Raft before those have been checked.
//!
//! A link may instead be carried by a [`ForeignProtocol`], which is how a member talks to etcd.

mod endpoint;
mod inbound;
mod link;
mod outbound;
mod snapshot;

pub use self::endpoint::{CLUSTER_MISMATCH, Endpoint, REMOVED};
pub use self::inbound::{Inbound, stopping_error};
pub use self::link::{ForeignProtocol, Link};
pub use self::outbound::{Transport, describe};
pub use self::snapshot::STALL_LIMIT;
