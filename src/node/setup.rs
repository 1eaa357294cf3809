//! The first steps of running a member, which the offline operations need too.

use std::io;
use std::sync::Arc;

use tokio::runtime::Runtime;

use crate::config::Config;
use crate::storage::backend::{self, StorageBackend};
use crate::storage::{self, DataDir, Durability};

/// The limit on blocking threads. Reads that need the disk or a long scan wait for one of them.
const BLOCKING_THREADS: usize = 64;

/// Locks the data directory. Without a `backend`, the engine is the one that the flags name.
pub fn lock_directory(
    config: &Config,
    backend: Option<Arc<dyn StorageBackend>>,
) -> storage::Result<DataDir> {
    let durability = if config.unsafe_no_fsync { Durability::Unsynced } else { Durability::Synced };
    let backend = match backend {
        None => backend::built_in(&config.backend, durability)?,
        chosen => chosen,
    };
    DataDir::lock(&config.data_dir, config.wal_dir.as_deref(), durability, backend)
}

/// Builds the runtime that serves clients.
pub fn runtime() -> io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.thread_name("api").max_blocking_threads(BLOCKING_THREADS).enable_all().build()
}
