//! Who is alive among many workers, by SWIM gossip over UDP. It is only ever a hint: nothing here
//! touches the voters or the leadership.
//!
//! [`swarm`] holds the decisions, with no socket and no clock. [`socket`] runs it, and [`envelope`]
//! keeps out whoever lacks the key.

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
