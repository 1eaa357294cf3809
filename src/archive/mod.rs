//! Scheduled backups.
//!
//! A backup is a whole snapshot in etcd's format, so both Chainfire and etcd can restore it.
//! Backups are written to a local directory; copying them elsewhere is left to the operator.

pub mod backups;
