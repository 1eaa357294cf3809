//! Tracks which workers are alive, by SWIM gossip over UDP.
//!
//! Gossip scales to many more nodes than Raft does, but its view is only eventually consistent, and
//! it can wrongly report a node as failed. So it is only a hint: nothing here changes the
//! membership or the leadership of the Raft cluster.
//!
//! [`swarm`] is the protocol, as a state machine with no socket and no clock. [`socket`] drives it,
//! and [`envelope`] rejects the packets of anyone who lacks the key.

mod envelope;
mod record;
mod roll;
#[cfg(test)]
mod simulation;
mod socket;
mod swarm;

pub use self::record::{WORKERS_PREFIX, WorkerRecord, recorded_workers};
pub use self::roll::{GossipView, Presence, Worker};
pub use self::socket::{Error, Gossip, Socket};
