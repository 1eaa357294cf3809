//! The id of a lease.

pub type LeaseId = i64;
