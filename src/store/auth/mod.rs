//! Users, roles and simple tokens, and etcd's rules for what they permit.
//!
//! A write is checked when it is applied, against the state at its place in the log, so every
//! member decides alike. Users and roles are stored as etcd stores them: as `authpb` messages, by
//! name.
//!
//! Identifying a caller is left to the API, which checks passwords, tokens and certificates. No
//! password or usable token ever reaches this module.

mod access;
mod change;
mod go_sort;
mod rights;
mod rows;
mod spans;
mod state;
#[cfg(test)]
mod tests;

pub use self::access::Access;
pub use self::change::AuthWriter;
pub use self::rights::{ROOT, Right};
pub use self::state::{Auth, MAX_TOKENS};
