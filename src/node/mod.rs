//! Start-up, wiring and shutdown of a node, which is either a member or a worker.
//!
//! `member` opens or creates a member's data, connects its parts, and runs them until it stops.
//! Its data comes from an earlier run (`recover`), from an etcd member (`adoption`), or from a
//! first start (`bootstrap`). The flags, the TLS files and the ports are all checked before the
//! first change on disk. [`preflight`] runs an adoption's checks alone. `worker` runs a node that
//! only gossips, and [`offline`] works on the files of a member that is stopped.
//!
//! This module serves no requests and makes no decisions for Raft. Signals and the log subscriber
//! are left to the program that calls [`run`].

mod adoption;
mod bootstrap;
pub mod client;
mod cluster_view;
mod destinations;
mod error;
mod force;
mod history;
mod member;
mod migration;
pub mod offline;
pub mod preflight;
pub mod recover;
mod running;
mod setup;
mod sockets;
mod worker;
mod worker_registry;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

pub use self::cluster_view::ClusterView;
pub use self::error::Error;
pub use self::running::Running;
use crate::config::Config;
use crate::storage::backend::StorageBackend;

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
