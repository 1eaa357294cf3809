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
mod error;
mod etcd_rows;
mod hash;
mod history;
mod index;
mod key_range;
mod lease_clock;
mod leases;
mod load;
mod lookup;
mod machine;
mod members;
mod operation;
pub mod ops;
mod range;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
pub mod tree;
mod txn;
mod values;
mod view;
mod weight;
mod write;

pub use self::auth::{Access, MAX_TOKENS, ROOT, Right};
pub use self::command::{changes_members, is_known};
pub use self::error::{Error, Refusal, Result};
pub use self::etcd_rows::{EtcdRow, Import, etcd_revision};
pub use self::hash::{CompactionHash, KvHash};
pub use self::history::{Change, Previous};
pub use self::key_range::{End, KeyRange, Prefix};
pub use self::lease_clock::{LeaseClock, Renewal};
pub use self::load::{applied, first_batch};
pub use self::machine::{Effects, Machine, Output};
pub use self::members::{Members, cluster_id, member_id};
pub use self::operation::{describe_command, describe_keys, describe_txn};
pub use self::txn::{both_branches, is_read_only, quota_cost};
pub use self::values::ReadMode;
pub use self::view::{FlushedState, View};
pub use self::weight::SizeEstimate;
pub use self::write::RESERVED_PREFIX;
