//! A member's files: the data directory, the write-ahead log and the backend.
//!
//! The [`wal`] makes a write durable. The [`backend`] holds the applied state, and is written
//! later, in large batches. Every frame of the log and every row of the backend has a checksum, so
//! damage is reported as an error that names the file.
//!
//! Opening the log and the backend changes nothing on disk. They are written only after the caller
//! has validated both. A member can therefore refuse a bad directory and leave it as it was found.
//! The exception is sled, which rewrites its own files as it opens.
//!
//! This module does not interpret commands or rows, and it blocks on the disk.
//! `docs/internals/storage-format.md` describes the formats.

pub mod backend;
mod data_dir;
pub mod disk;
mod envelope;
mod error;
pub mod files;
mod pending_file;
mod state_files;
pub mod wal;

pub use data_dir::{DataDir, DirContents, DiskUse, Footprint};
pub use error::{Context, Error, Result};
pub use pending_file::PendingFile;
pub use state_files::{Scratch, StateFiles};

/// The format version that every file carries. A file of any other version is refused.
const FORMAT: u32 = 1;

/// Whether a sync reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    Synced,
    /// Syncs are skipped, as `--unsafe-no-fsync` asks. Data survives a crash of the process, but
    /// not of the machine.
    Unsynced,
}
