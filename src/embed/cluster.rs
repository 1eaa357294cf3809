//! The handle by which a program uses and stops its embedded node.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::thread;

use chainfire_client::Client;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::NodeInfo;
use super::handlers::Handlers;
use crate::config::Config;
use crate::node::{self, Running};
use crate::storage::backend::StorageBackend;

/// The reason why a node did not start, or has stopped. It is displayed as one line that names the
/// cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(cause: impl Display) -> Self {
        Self(cause.to_string())
    }
}

/// A node that runs in this process. Dropping it begins a [shutdown](Self::shutdown).
#[must_use]
pub struct Cluster {
    node: Running,
    stop: DropGuard,
    exit: Exit,
}

/// A receiver of the node's result, which is `None` while the node runs.
struct Exit(watch::Receiver<Option<Result<(), Error>>>);

impl Cluster {
    /// Runs a node without handlers, as the binary does.
    pub(crate) async fn from_config(config: Config) -> Result<Self, Error> {
        Self::start(config, None, Handlers::default()).await
    }

    pub(super) async fn start(
        config: Config,
        backend: Option<Arc<dyn StorageBackend>>,
        handlers: Handlers,
    ) -> Result<Self, Error> {
        let stop = CancellationToken::new();
        let (guard, (report_start, started)) = (stop.clone().drop_guard(), oneshot::channel());
        let (report_exit, exit) = watch::channel(None);
        let run = move || {
            let mut threads = None;
            let outcome = node::run(config, backend, stop, |node| {
                threads = Some(handlers.start(&node));
                let _ = report_start.send(node);
            });
            threads.inspect(|threads| threads.finish());
            report_exit.send_replace(Some(outcome.map_err(Error::new)));
        };
        thread::Builder::new().name("node".into()).spawn(run).map_err(Error::new)?;
        match started.await {
            Ok(node) => Ok(Self { node, stop: guard, exit: Exit(exit) }),
            Err(_) => Err(Exit(exit).cause().await),
        }
    }

    /// Returns a client of the cluster.
    ///
    /// A member's client uses no socket, and acts as root if authentication is enabled. A worker's
    /// client connects to the members that it learns of through gossip.
    pub fn kv(&self) -> &Client {
        &self.node.client
    }

    /// Waits until the node is ready. A member is ready once it has caught up with a quorum and
    /// serves clients. A worker is ready once it knows the leader.
    pub async fn ready(&self) -> Result<(), Error> {
        if self.node.cluster_view.clone().wait_for(|view| view.is_ready).await.is_ok() {
            return Ok(());
        }
        Err(self.exit.cause().await)
    }

    /// Returns the members. On a member that gossips, it also returns the workers that are alive.
    pub fn nodes(&self) -> Vec<NodeInfo> {
        NodeInfo::all(&self.node.cluster_view.borrow()).collect()
    }

    /// Returns the leader, if this node knows of one.
    pub fn leader(&self) -> Option<NodeInfo> {
        NodeInfo::leader(&self.node.cluster_view.borrow())
    }

    /// Whether this node believes that it is the leader. That can be wrong for a moment, so use a
    /// [lock](Client::lock) for mutual exclusion.
    pub fn is_leader(&self) -> bool {
        self.node.cluster_view.borrow().is_leader()
    }

    /// Waits until the node stops by itself, because it was removed from the cluster or has failed.
    pub async fn stopped(&self) -> Result<(), Error> {
        self.exit.outcome().await
    }

    /// Stops the node. It transfers any leadership, tells the gossip nodes that it is leaving, and
    /// waits until its state is on disk and its files are closed.
    pub async fn shutdown(self) -> Result<(), Error> {
        drop(self.stop);
        self.exit.outcome().await
    }
}

impl Exit {
    async fn outcome(&self) -> Result<(), Error> {
        let outcome =
            self.0.clone().wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(Error::new("the node panicked")))
    }

    /// Returns the error with which the node ended, or a generic one if it ended cleanly.
    async fn cause(&self) -> Error {
        self.outcome().await.err().unwrap_or_else(|| Error::new("the node has stopped"))
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").field("leader", &self.leader()).finish_non_exhaustive()
    }
}
