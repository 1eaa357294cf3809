//! Multi-version keys and values, with etcd's semantics for revisions, ranges and transactions.
//!
//! A command that changes keys gets one new revision, and is either refused before its first change
//! or applied whole. Every version stays readable until it is compacted. The result of a read never
//! depends on what has been flushed, cached or pruned.
//!
//! Keys and their metadata are in memory, in the `index`. Values are in the backend, behind a
//! cache. [`Mvcc`] holds both, and each kind of request is a type that borrows it: [`RangeRead`],
//! [`Plan`], [`WriteTxn`], [`HistorySlice`] and [`SizeEstimator`].
//!
//! This module knows nothing of users, members or alarms. It uses the lease table only to check
//! that a put's lease exists, and to attach the key to it.

mod estimate;
mod hash;
mod history;
mod index;
mod range;
mod revision;
mod rows;
mod state;
mod txn;
mod values;
mod write;

pub use self::estimate::{SizeEstimate, SizeEstimator};
pub use self::hash::{
    CompactionHash, CompactionHashes, KvHash, etcd_revision, etcd_row, hash_history,
};
pub use self::history::{Change, HistorySlice, PrevKv};
pub use self::index::Version;
pub use self::range::RangeRead;
pub use self::revision::{FullRevision, Revision};
pub use self::rows::{entry_index, put_version_rows};
pub use self::state::Mvcc;
pub use self::txn::{Plan, read_txn};
pub use self::values::ReadMode;
pub use self::write::WriteTxn;
