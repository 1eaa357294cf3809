//! The replicated state machine: keys and their history, leases, users, members and alarms.
//!
//! One [`Machine`] applies committed log entries to its own [`View`], and readers get clones of
//! that view. A clone costs a few reference counts and never changes, so a reader sees exactly one
//! revision, and holds no lock for the duration of its read.
//!
//! Applying is deterministic. Given the same entries, every member reaches the same state and
//! returns the same [`Refusal`]s. Any other error is local to one member, and must stop it.
//!
//! The store has no socket, runtime or clock. It does not decide when a lease expires, when to
//! compact or when to flush, and it does not write to the backend: it returns batches of rows for
//! its caller to commit.
//!
//! The parts of the state are `lease`, `mvcc`, `auth`, `members` and `alarms`. Each of these may
//! use only the ones listed before it. [`View`] holds all of them, and [`Machine`] applies commands
//! to them.

mod alarms;
mod auth;
mod command;
mod confined;
mod describe;
mod error;
mod import;
mod key_range;
mod lease;
mod machine;
mod members;
pub mod mixed;
mod mvcc;
pub mod ops;
mod published;
mod reserved;
mod rows;
#[cfg(test)]
mod step_count;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
pub mod tree;
mod view;

pub use self::auth::{Access, MAX_TOKENS, ROOT, Right};
pub use self::command::{
    both_branches, is_conf_change, is_read_only, is_valid_proposal, may_write, quota_cost,
};
pub use self::describe::{describe_command, describe_keys, describe_txn, operation_name};
pub use self::error::{Error, Refusal, Result};
pub use self::import::Import;
pub use self::key_range::{End, KeyRange, Prefix};
pub use self::lease::LeaseId;
pub use self::machine::{Effects, Machine, Output};
pub use self::members::{Members, cluster_id, member_id};
pub use self::mvcc::{
    Change, KvHash, PrevKv, ReadMode, Revision, SizeEstimate, etcd_revision, etcd_row,
};
pub use self::published::Store;
pub use self::reserved::{RESERVED_PREFIX, is_foreign};
pub use self::rows::{applied, first_batch};
pub use self::view::{FlushedState, View};
