//! etcd's files, as containers: its bbolt database, its write-ahead log and its `.snap` files.
//!
//! The readers do not trust their input. Whatever a file holds, they finish in time linear in its
//! size, and an error names what is wrong. The database is read in bounded memory. The meaning of
//! rows and entries is left to the parent module.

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
pub use self::wal::{Tail, WalRecord, encode_log, read_log};
