//! Chainfire is a replicated key-value store that can replace etcd v3.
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
//!
//! # Features
//!
//! Both features are on by default. A program that only embeds a node can turn them off.
//!
//! - `cli` is the `chainfire` program and the function `main`, with the subcommands.
//! - `sled` is the sled backend. A build without it refuses a sled data directory.

// `tests/layers.rs` gives the order of the modules, each of which uses only those after it.

#![warn(missing_docs)]
// Some code in the lower modules serves only a feature. The default build finds what is unused.
#![cfg_attr(not(all(feature = "cli", feature = "sled")), allow(dead_code, unused_imports))]

mod api;
mod archive;
mod audit;
#[cfg(feature = "cli")]
mod cli;
mod clock;
mod config;
mod embed;
mod etcd;
#[cfg(any(test, fuzzing))]
#[allow(missing_docs)]
pub mod fuzz;
mod gossip;
mod halt;
mod history;
mod ids;
mod key_file;
mod log_file;
mod metrics;
mod net;
mod node;
mod progress;
mod raft;
mod server;
mod services;
#[cfg(test)]
mod simulation;
mod storage;
mod store;
mod version;
mod watch;

/// The engines that a member can keep its state in, and how to write another.
pub mod backend {
    /// The type of a row's value, from the `bytes` crate.
    pub use bytes::Bytes;

    #[cfg(feature = "sled")]
    pub use crate::storage::backend::Sled;
    pub use crate::storage::backend::{
        Batch, Memory, Redb, Snapshot, StorageBackend, Store, Table, Visitor,
    };
}

pub use chainfire_client as client;

#[cfg(feature = "cli")]
pub use self::cli::main;
pub use self::config::Role;
pub use self::embed::{
    Cluster, ClusterBuilder, ClusterEventHandler, Error, KvEventHandler, LeaveReason, NodeInfo,
};
