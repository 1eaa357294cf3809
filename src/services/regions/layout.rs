//! The keys in which stores and regions are kept.

use crate::store::{Access, KeyRange, Refusal, Right};

pub const PREFIX: &str = "/_chainfire/regions/";
pub const JOURNAL: &str = "/_chainfire/regions/journal";

/// Checks that the caller has `right` on all of the service's keys.
pub fn allow(access: Access, right: Right) -> Result<(), Refusal> {
    access.check_keys(right, KeyRange::new(PREFIX.as_bytes(), b"/_chainfire/regions0"))
}

/// Returns the key of a record in one of the tables that are keyed by id.
pub fn key(table: &str, id: u64) -> Vec<u8> {
    format!("{PREFIX}{table}/{id:016x}").into()
}
