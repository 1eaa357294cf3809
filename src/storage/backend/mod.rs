//! The applied state on disk, as a few ordered tables that are written in atomic batches.
//!
//! An engine only stores bytes, through the traits in [`contract`]. This layer adds a checksum to
//! every row and verifies it on every read, so a damaged row is never returned. It also keeps a
//! slow reader from holding on to an engine's old pages, as [`open_readers`] explains.
//!
//! The meaning of the rows, and the decision when to commit, are left to the callers.

mod batch;
mod closing;
mod contract;
mod copy;
mod handle;
mod held_file;
mod memory;
mod open_readers;
mod overlay;
mod redb;
#[cfg(feature = "sled")]
mod sled;
mod spill;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use self::batch::Write;
pub use self::batch::{Batch, Table};
pub use self::contract::{Snapshot, StorageBackend, Store, Visitor};
pub use self::copy::Cursor;
pub use self::handle::{Backend, Reader};
pub use self::memory::Memory;
pub use self::redb::{Redb, is_guarding};
#[cfg(feature = "sled")]
pub use self::sled::Sled;
use super::{Durability, Result};

/// Returns the built-in engine of this name, among those that keep their data on disk.
pub fn built_in(name: &str, durability: Durability) -> Result<Option<Arc<dyn StorageBackend>>> {
    match name {
        "redb" => Ok(Some(Arc::new(Redb(durability)))),
        #[cfg(feature = "sled")]
        "sled" => Ok(Some(Arc::new(Sled(durability)))),
        #[cfg(not(feature = "sled"))]
        "sled" => Err(super::Error::BuiltWithoutSled),
        _ => Ok(None),
    }
}
