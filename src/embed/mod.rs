//! Runs a node inside a program. The `chainfire` binary is one such program.
//!
//! A [`ClusterBuilder`] starts the node on its own threads and returns a [`Cluster`]. The node does
//! not run on the program's async runtime, and an event handler that blocks or panics cannot delay
//! it.
//!
//! This module reads no environment variables, and installs no signal handlers or log subscriber.
//! The binary does those things in `cli`.

mod builder;
mod cluster;
mod cluster_events;
mod handlers;
mod kv_events;
mod nodes;
mod panics;

pub use self::builder::ClusterBuilder;
pub use self::cluster::{Cluster, Error};
pub use self::cluster_events::{ClusterEventHandler, LeaveReason};
pub use self::kv_events::KvEventHandler;
pub use self::nodes::NodeInfo;
