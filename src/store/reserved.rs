//! The reserved keys, in which the server keeps the data of its own services.
//!
//! Clients can read and watch these keys. Only a command that is marked as internal changes them:
//! a client's put is refused, and a client's delete skips them.

/// The prefix of every reserved key.
pub const RESERVED_PREFIX: &str = "/_chainfire/";

/// The folders under the prefix that the server writes.
const FOLDERS: [&str; 6] = ["fs/", "regions/", "settings/", "tenants/", "tso/", "workers/"];

/// Whether a key is reserved, yet lies in no folder that the server writes. Only data that was
/// imported from etcd can hold such a key.
pub fn is_foreign(key: &[u8]) -> bool {
    let is_ours = |rest: &[u8]| FOLDERS.iter().any(|folder| rest.starts_with(folder.as_bytes()));
    key.strip_prefix(RESERVED_PREFIX.as_bytes()).is_some_and(|rest| !is_ours(rest))
}

pub fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX.as_bytes())
}
