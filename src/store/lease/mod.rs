//! The replicated part of leases: which leases exist, and which keys are attached to each.
//!
//! Time is left out. The leader's lessor decides when a lease expires and proposes that through
//! the log, so every member deletes the lease's keys at the same revision.

mod id;
mod table;

pub use self::id::LeaseId;
pub use self::table::{LEASE_BYTES, LeaseTable, MAX_TTL_SECONDS};
