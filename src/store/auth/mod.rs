//! Users, roles and simple tokens, and what they let a caller do.
//!
//! Users and roles are stored as etcd stores them: `authpb` messages, by name.

mod access;
mod change;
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
