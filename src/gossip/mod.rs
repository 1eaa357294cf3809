//! Tracks which workers are alive, by SWIM gossip over UDP.
//!
//! Gossip scales to many more nodes than Raft does, but its view is only eventually consistent, and
//! it can wrongly report a node as failed. So it is only a hint: nothing here changes the
//! membership or the leadership of the Raft cluster.
//!
//! [`protocol`] is a state machine with no socket and no clock. [`socket`] drives it,
//! and [`envelope`] rejects the packets of anyone who lacks the key.

mod envelope;
mod identity;
mod member_table;
mod protocol;
mod record;
#[cfg(test)]
mod simulation;
mod socket;

pub use self::member_table::{GossipView, Presence, Worker};
pub use self::record::{WORKERS_PREFIX, WorkerRecord, recorded_workers};
pub use self::socket::{Error, Gossip, Socket};
