//! A node's life, as a member or as a worker, and work on a member that is stopped.

pub mod access;
mod adoption;
mod bootstrap;
mod cluster_view;
mod force;
mod history;
mod member;
pub mod offline;
pub mod recover;
mod sockets;
mod worker;
mod worker_registry;

use std::io;
use std::sync::Arc;

use chainfire_client::Client;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::cluster_view::ClusterView;
use crate::config::Config;
use crate::storage::backend::{self, StorageBackend};
use crate::storage::{self, DataDir, Durability};
use crate::{api, etcd, gossip, store};

/// Reads that need the disk or a long walk queue for one of these.
const BLOCKING_THREADS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error(transparent)]
    Network(#[from] sockets::Error),
    #[error(transparent)]
    Api(#[from] api::SetupError),
    #[error(transparent)]
    Bootstrap(#[from] bootstrap::Error),
    #[error(transparent)]
    State(#[from] store::Error),
    #[error(transparent)]
    Export(#[from] etcd::ExportError),
    #[error(transparent)]
    Gossip(#[from] gossip::Error),
    #[error(transparent)]
    Client(#[from] chainfire_client::Error),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
    #[error("{0}")]
    Halted(String),
}

/// The ways into a node that has started. Neither keeps any of it alive.
#[derive(Clone)]
pub struct Running {
    pub client: Client,
    /// Closes when the node has stopped.
    pub cluster_view: watch::Receiver<ClusterView>,
}

/// Runs a node until `stop`, or until it is removed from its cluster or fails.
pub fn run(
    config: Config,
    backend: Option<Arc<dyn StorageBackend>>,
    stop: CancellationToken,
    started: impl FnOnce(Running),
) -> Result<(), Error> {
    match config.is_worker() {
        true => worker::run(&config, stop, started),
        false => member::run(Arc::new(config), backend, stop, started),
    }
}

fn lock_directory(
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

fn runtime() -> io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.thread_name("api").max_blocking_threads(BLOCKING_THREADS).enable_all().build()
}
