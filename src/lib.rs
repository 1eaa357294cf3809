//! Chainfire: a replicated control-plane store that stands wherever etcd v3 stands.
//!
//! A program can run a node inside itself, and use the store without a socket:
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let cluster = chainfire::ClusterBuilder::new(1).data_dir(&folder).build().await?;
//! cluster.kv().put("greeting", "hello").await?;
//! cluster.shutdown().await?;
//! # Ok(())
//! # }
//! ```

// `docs/internals/architecture.md` is the map. Each module uses only those named after it here: cli, embed,
// node, api, backup, namespaces, status, gossip, consensus, watch, state, storage, net, config.
// `halt`, `progress` and `version` use none.

#![warn(missing_docs)]

mod api;
mod archive;
mod cli;
mod config;
mod consensus;
mod embed;
mod etcd;
#[cfg(any(test, fuzzing))]
#[allow(missing_docs)]
pub mod fuzz;
mod gossip;
mod halt;
mod net;
mod node;
mod progress;
mod services;
#[cfg(test)]
mod simulation;
mod status;
mod storage;
mod store;
mod version;
mod watch;

/// The engines that a member can keep its state in, and how to write another.
pub mod backend {
    pub use crate::storage::backend::{
        Batch, Memory, Redb, Sled, Snapshot, StorageBackend, Store, Table, Visitor,
    };
}

pub use chainfire_client as client;

pub use self::cli::main;
pub use self::config::Role;
pub use self::embed::{
    Cluster, ClusterBuilder, ClusterEventHandler, Error, KvEventHandler, LeaveReason, NodeInfo,
};
