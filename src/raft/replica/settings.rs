//! A replica's configuration.

use crate::raft::limits::Limits;

pub struct Settings {
    pub id: u64,
    /// The election timeout, in ticks. A tick is one heartbeat interval.
    pub election_ticks: usize,
    pub pre_vote: bool,
    /// Whether to skip most of the first election timeout.
    pub initial_election_tick_advance: bool,
    /// How many applied entries are retained for a follower that is disconnected.
    pub catch_up_entries: u64,
    pub limits: Limits,
    /// The source of all randomness. It must differ in each run of the process.
    pub seed: u64,
}
