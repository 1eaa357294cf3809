//! Start-up, wiring and shutdown of a node, which is either a member or a worker.
//!
//! `member` opens or creates a member's data, connects its parts, and runs them until it stops.
//! Its data comes from an earlier run (`recover`), from an etcd member (`adoption`), or from a
//! first start (`bootstrap`). The flags, the TLS files and the ports are all checked before the
//! first change on disk. `worker` runs a node that only gossips, and [`offline`] works on the files
//! of a member that is stopped.
//!
//! This module serves no requests and makes no decisions for Raft. Signals and the log subscriber
//! are left to the program that calls [`run`].

mod adoption;
mod bootstrap;
pub mod client;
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

/// The limit on blocking threads. Reads that need the disk or a long scan wait for one of them.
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

/// The handles to a node that has started. Neither of them keeps the node alive.
#[derive(Clone)]
pub struct Running {
    pub client: Client,
    /// The node's view of its cluster. The channel closes when the node has stopped.
    pub cluster_view: watch::Receiver<ClusterView>,
}

/// Runs a node until `stop` is cancelled, it is removed from its cluster, or it fails. `started` is
/// called once the node has opened its data and its sockets, which may be before it has a quorum.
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
