//! What a storage engine must do. This is public, so that a program can bring its own.

use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::{fs, io};

use bytes::Bytes;

use super::{Batch, Table};
use crate::storage::files;

/// A kind of [`Store`], which keeps a member's applied state. The log is never kept in one.
///
/// An error of the kind `InvalidData` is reported as damage. Any error from the live store stops
/// the member. Each store lives at a path, which by default is that of an ordinary file.
pub trait StorageBackend: Send + Sync {
    /// A data directory records it, and is not opened with another.
    fn name(&self) -> &str;

    /// Makes an empty store, in place of any that is there.
    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>>;

    /// Opens a store as of its last commit.
    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>>;

    /// The names of the stores in a folder. Others may be among them.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        files::list(folder)
    }

    /// Moves a store over any other, atomically and durably. Both may be open, and stay usable.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        files::rename(from, to)
    }

    /// Removes a store. It may be open, and stays usable.
    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

/// Ordered tables of bytes, written in atomic batches.
pub trait Store: Send {
    /// Makes all of the changes or none, and returns once they would survive a power cut.
    fn commit(&mut self, batch: &Batch) -> io::Result<()>;

    /// How large a batch the store commits in well under a second, if the member's own limit of
    /// 64 MiB is too much. Writes then wait for the store, so a restart has little to replay.
    fn max_batch_bytes(&self) -> usize {
        usize::MAX
    }

    /// The tables as of the last commit. Later ones leave it as it is, and it outlives the store.
    fn snapshot(&self) -> io::Result<Box<dyn Snapshot>>;

    /// The member has checked a store that it opened, and will now commit to it. Until then, the
    /// store should change nothing on disk, so that a refused directory stays as it was.
    fn accept(&self) -> io::Result<()> {
        Ok(())
    }

    /// Checks the engine's own structures, for `chainfire verify`. No snapshot exists yet.
    fn verify(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Closes a store that has been replaced or removed. Snapshots of it may still be in use.
    fn retire(self: Box<Self>) {}
}

/// A store's tables at one moment.
pub trait Snapshot: Send + Sync {
    /// The value of one row.
    fn get(&self, table: Table, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Shows `visit` the rows from `from` on, in the order of their keys, until it breaks.
    fn scan(&self, table: Table, from: Bound<&[u8]>, visit: &mut Visitor) -> io::Result<()>;
}

/// Takes the key and the value of a row.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;
