//! HashKV, by which members compare their data. It equals etcd's hash of the same history.
//!
//! The hash is a CRC of etcd's rows in revision order. The hash of a compaction is joined from the
//! remembered CRCs of the rows that the previous compaction left and the CRCs of the changes
//! since, so it reads only the changed values. The first compaction after a start reads every live
//! value. So does a hash at any other revision, which lets an operator check the disk with it.

mod compactions;
mod crc;
mod etcd_row;
mod full;
mod live_rows;
#[cfg(test)]
mod tests;

pub use self::compactions::{CompactionHash, CompactionHashes};
pub use self::etcd_row::{etcd_revision, etcd_row};
pub use self::full::{KvHash, hash_history};
