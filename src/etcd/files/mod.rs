//! etcd's own files, as containers: its bbolt database, its write-ahead log and its `.snap` files.
//!
//! The readers trust nothing: whatever a file holds, they end in time linear in its size, and name
//! what is wrong. The database is read in bounded memory.

mod bolt;
mod bolt_reader;
mod bolt_writer;
mod snap;
#[cfg(test)]
mod tests;
mod wal;

pub use self::bolt_reader::{Database, Trailer};
pub use self::bolt_writer::{Layout, Writer};
pub use self::snap::RaftSnapshot;
pub use self::wal::{Tail, WalRecord, read_log};
