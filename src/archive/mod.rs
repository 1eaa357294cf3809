//! Copies of the store that outlive a member.

pub mod backups;
