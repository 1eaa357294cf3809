//! The deterministic state machine: keys and their history, leases, users, members and alarms.
//!
//! One [`Machine`] applies committed commands to its own [`View`], and hands out copies of that
//! view. A copy costs a few reference counts and never changes, so readers take no lock and see
//! one revision however long they run.
//!
//! Nothing here has a socket, a runtime or a clock. Given the same commands, every member reaches
//! the same state and the same [`Refusal`]s; any other error must stop the member that meets it.

mod auth;
mod command;
mod confined;
mod describe;
mod error;
mod key_range;
mod lease;
mod lease_clock;
mod machine;
mod members;
mod mvcc;
pub mod ops;
mod rows;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
pub mod tree;
mod view;

pub use self::auth::{Access, MAX_TOKENS, ROOT, Right};
pub use self::command::{changes_members, is_known};
pub use self::describe::{describe_command, describe_keys, describe_txn};
pub use self::error::{Error, Refusal, Result};
pub use self::key_range::{End, KeyRange, Prefix};
pub use self::lease_clock::{LeaseClock, Renewal};
pub use self::machine::{Effects, Machine, Output};
pub use self::members::{Members, cluster_id, member_id};
pub use self::mvcc::estimate::SizeEstimate;
pub use self::mvcc::etcd_rows::{EtcdRow, Import, etcd_revision};
pub use self::mvcc::hash::{CompactionHash, KvHash};
pub use self::mvcc::history::{Change, Previous};
pub use self::mvcc::txn::{both_branches, is_read_only, quota_cost};
pub use self::mvcc::values::ReadMode;
pub use self::mvcc::write::RESERVED_PREFIX;
pub use self::rows::{applied, first_batch};
pub use self::view::{FlushedState, View};
