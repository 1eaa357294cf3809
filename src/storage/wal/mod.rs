//! The write-ahead log, which holds Raft's entries and hard state in a sequence of segment files.
//!
//! [`Wal::append`] makes a group of records durable with one write and one sync. They survive a
//! crash together or not at all. When the log is read back, a torn last write is dropped, and any
//! other damage is an error. A log can start at any index and term.
//!
//! Records are only ever appended. An entry is overwritten by a later record with the same index,
//! which [`Replay`] and [`Reader`] both take into account. The log does not interpret entries.

mod frame;
mod log;
mod reader;
mod replay;
mod segment;
#[cfg(test)]
mod tests;
mod writer;

pub use self::log::Log;
pub use self::reader::Reader;
pub use self::replay::{Replay, read_all};
pub(super) use self::segment::segment_sequence;
pub use self::writer::{Options, Wal};
