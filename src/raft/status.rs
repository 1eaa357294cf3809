//! What the driver publishes, so that other threads can read it without sending a request.

use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;
use tokio::sync::watch;

use super::leader_lease::ValidLeaderLease;
use crate::ids::{MemberId, Term};

/// This member's current term, and the leader of that term.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Leadership {
    pub term: Term,
    /// [`MemberId::NONE`] while no leader is known.
    pub leader: MemberId,
}

/// The driver updates the status before it sends any message that follows from the change.
#[derive(Default)]
pub struct SharedStatus {
    pub leadership: watch::Sender<Leadership>,
    pub commit_index: AtomicU64,
    /// The read index while this member is the leader and the only voter, and otherwise 0.
    pub single_voter_read_index: AtomicU64,
    pub read_lease: RwLock<Option<ValidLeaderLease>>,
    /// Whether [too many](super::Limits::max_unapplied_entries) committed entries wait to be
    /// applied.
    pub is_overloaded: AtomicBool,
    /// The only field that the driver reads rather than writes.
    pub declines_leadership: AtomicBool,
}
