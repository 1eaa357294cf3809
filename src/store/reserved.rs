//! The reserved keys, in which the server keeps the data of its own services.
//!
//! Clients can read and watch these keys. Only a command that is marked as internal changes them:
//! a client's put is refused, and a client's delete skips them.

/// The prefix of every reserved key.
pub const RESERVED_PREFIX: &str = "/_chainfire/";

pub fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX.as_bytes())
}
