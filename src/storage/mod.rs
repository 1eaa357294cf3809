//! Everything on disk: the data directory, the write-ahead log and the backend.
//!
//! The log makes a write durable; the backend holds the applied state and is written behind, in
//! large batches. Opening either changes nothing on disk until the caller has checked both and
//! says so, which lets a member refuse a bad directory and leave it as it was found. The
//! exception is sled, which tidies its own files as it opens.
//!
//! `docs/internals/storage-format.md` gives the bytes.

pub mod backend;
mod data_dir;
pub mod disk;
mod envelope;
mod error;
pub mod files;
mod state_files;
pub mod wal;

pub use data_dir::{DataDir, DiskUse, Footprint, Occupant};
pub use error::{Context, Error, Result};
pub use state_files::{Scratch, StateFiles};

/// The version that every file carries. A file of any other version is refused.
const FORMAT: u32 = 1;

/// Whether a sync reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    Synced,
    /// `--unsafe-no-fsync`: data survives the process, but not the machine.
    Unsynced,
}
