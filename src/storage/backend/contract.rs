//! The traits that a storage engine implements. They are public, so that a program can supply its
//! own engine.

use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::{fs, io};

use bytes::Bytes;

use super::{Batch, Table};
use crate::storage::files;

/// A storage engine, which creates and opens the [`Store`]s that hold a member's applied state. The
/// log is never kept in a store.
///
/// Each store has a path, which by default names an ordinary file. An error of the kind
/// `InvalidData` is reported as damage. Any error from the live store stops the member.
pub trait StorageBackend: Send + Sync {
    /// Returns the engine's name. A data directory records the name, and cannot be opened with
    /// another engine.
    fn name(&self) -> &str;

    /// Creates an empty store, which replaces any store at that path.
    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>>;

    /// Opens a store as of its last commit.
    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>>;

    /// Returns the names of the stores in a directory. The list may include other files.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        files::list(folder)
    }

    /// Renames a store atomically and durably, replacing any store at `to`. Both stores may be
    /// open, and must remain usable.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        files::rename(from, to)
    }

    /// Removes a store. It may be open, and must remain usable.
    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

/// Ordered tables of bytes, written in atomic batches.
pub trait Store: Send {
    /// Applies all of the changes or none of them, and returns once they would survive a power cut.
    fn commit(&mut self, batch: &Batch) -> io::Result<()>;

    /// Returns the size of the largest batch that the store commits in well under a second.
    ///
    /// An engine overrides this if the member's own limit of 64 MiB is too large for it. Writes
    /// then wait for the store, so that a restart has little to replay.
    fn max_batch_bytes(&self) -> usize {
        usize::MAX
    }

    /// Returns the tables as of the last commit. Later commits must not change the snapshot, and it
    /// must remain usable after the store is dropped.
    fn snapshot(&self) -> io::Result<Box<dyn Snapshot>>;

    /// Is called when the member has checked a store that it opened, and is about to commit to it.
    /// Until then, the store should change nothing on disk, so that a directory that the member
    /// refuses stays as it was.
    fn accept(&self) -> io::Result<()> {
        Ok(())
    }

    /// Checks the engine's own structures, for `chainfire verify`. It is called before any snapshot
    /// is taken.
    fn verify(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Closes a store that has been replaced or removed. Snapshots of it may still be in use.
    fn retire(self: Box<Self>) {}
}

/// A read-only view of a store's tables at one moment.
pub trait Snapshot: Send + Sync {
    /// Returns the value of one row, if the row exists.
    fn get(&self, table: Table, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Calls `visit` with each row from `from` on, in key order, until `visit` breaks.
    fn scan(&self, table: Table, from: Bound<&[u8]>, visit: &mut Visitor) -> io::Result<()>;
}

/// A function that receives the key and the value of each row of a scan.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// Returns an error that is reported as damage.
pub(super) fn damage(detail: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, detail.to_string())
}
