//! The builder that configures and starts an embedded node.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use tracing::warn;

use super::handlers::Handlers;
use super::{Cluster, ClusterEventHandler, Error, KvEventHandler};
use crate::config::{self, Command, Notice, Role};
use crate::storage::backend::StorageBackend;

/// The settings of a node to run in this process.
///
/// Each setting stands for a flag of the binary, and [`Self::build`] checks it in the same way.
/// Environment variables are not read. The node listens only on the addresses that it is given.
#[must_use]
pub struct ClusterBuilder {
    flags: Vec<OsString>,
    labels: Vec<String>,
    initial_cluster: Vec<String>,
    backend: Option<Arc<dyn StorageBackend>>,
    handlers: Handlers,
}

impl ClusterBuilder {
    /// Creates a builder. `id` is a stable label for the node. It is not the Raft member id, which
    /// is derived as etcd derives it.
    pub fn new(id: impl Display) -> Self {
        let (flags, labels, initial_cluster, handlers) = Default::default();
        Self { flags, labels, initial_cluster, backend: None, handlers }
            .flag("node-id", id.to_string())
    }

    /// Sets the node's name in member lists. The default is the id.
    pub fn name(self, name: impl Display) -> Self {
        self.flag("name", name.to_string())
    }

    /// Sets the node's role. The default is [`Role::Voter`].
    pub fn role(self, role: Role) -> Self {
        let role = match role {
            Role::Voter => "voter",
            Role::Learner => "learner",
            Role::Worker => "none",
        };
        self.flag("raft-role", role)
    }

    /// Adds a label to a worker. Neither the name nor the value may contain a comma.
    pub fn label(mut self, name: impl Display, value: impl Display) -> Self {
        self.labels.push(format!("{name}={value}"));
        self
    }

    /// Sets the directory in which a member keeps its state. The default is `<name>.etcd`.
    pub fn data_dir(self, path: impl AsRef<Path>) -> Self {
        self.flag("data-dir", path.as_ref())
    }

    /// Sets the storage engine of a new member. The default is redb.
    pub fn backend(self, backend: impl StorageBackend + 'static) -> Self {
        Self { backend: Some(Arc::new(backend)), ..self }
    }

    /// Sets the address at which to serve other clients, as `host:port` or a URL.
    pub fn api_addr(self, address: impl Display) -> Self {
        self.flag("api-addr", address.to_string())
    }

    /// Sets the address at which to serve other members, as `host:port` or a URL. Without it, the
    /// member cannot have peers.
    pub fn raft_addr(self, address: impl Display) -> Self {
        self.flag("raft-addr", address.to_string())
    }

    /// Turns gossip on, at this IP address and UDP port.
    pub fn gossip_addr(self, address: impl Display) -> Self {
        self.flag("gossip-addr", address.to_string())
    }

    /// Sets the gossip addresses of some other nodes, through which this node finds the rest.
    pub fn gossip_seeds(self, seeds: impl IntoIterator<Item: Display>) -> Self {
        self.flag("gossip-seeds", comma_separated(seeds))
    }

    /// Sets the file that holds the cluster's gossip key. Without a key, gossip is restricted to
    /// loopback.
    pub fn gossip_key_file(self, path: impl AsRef<Path>) -> Self {
        self.flag("gossip-key-file", path.as_ref())
    }

    /// Sets the token that distinguishes this cluster from others. It goes into the ids of the
    /// initial members and into the gossip key.
    pub fn cluster_id(self, id: impl Display) -> Self {
        self.flag("initial-cluster-token", id.to_string())
    }

    /// Adds one of the initial members of a new cluster. Each initial member must list all of them,
    /// including itself.
    pub fn initial_member(mut self, id: impl Display, raft_addr: impl Display) -> Self {
        self.initial_cluster.push(format!("{id}={}", config::as_url(&raft_addr.to_string())));
        self
    }

    /// Joins the cluster that serves clients at these endpoints, instead of bootstrapping a new
    /// one.
    pub fn join(self, endpoints: impl IntoIterator<Item: Display>) -> Self {
        self.flag("join", comma_separated(endpoints))
    }

    /// Sets any flag of the binary, such as `cert-file`. The logging and tracing flags have no
    /// effect, because the node logs through the program's own `tracing` subscriber.
    pub fn flag(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.flags.push(OsString::from_iter([format!("--{name}=").as_ref(), value.as_ref()]));
        self
    }

    /// Adds a handler for changes to the cluster.
    pub fn on_cluster_event(mut self, handler: impl ClusterEventHandler) -> Self {
        self.handlers.cluster.push(Box::new(handler));
        self
    }

    /// Adds a handler for changes to the keys with this prefix.
    pub fn on_kv_event(mut self, prefix: impl AsRef<[u8]>, handler: impl KvEventHandler) -> Self {
        self.handlers.kv.push((prefix.as_ref().to_vec(), Box::new(handler)));
        self
    }

    /// Starts the node on its own threads. The node may not have a quorum yet when this returns.
    /// [`Cluster::ready`] waits for that.
    pub async fn build(mut self) -> Result<Cluster, Error> {
        if let Some(label) = self.labels.iter().find(|label| label.contains(',')) {
            return Err(Error::new(format!("the label {label:?} has a comma")));
        }
        for (flag, items) in
            [("node-labels", &self.labels), ("initial-cluster", &self.initial_cluster)]
        {
            self.flags.extend(
                (!items.is_empty()).then(|| format!("--{flag}={}", comma_separated(items)).into()),
            );
        }
        let Command::Serve { config, notices } =
            config::parse_embedded(self.flags).map_err(Error::new)?
        else {
            return Err(Error::new("--help and --version run no node"));
        };
        for notice in notices {
            if let Notice::Unknown { origin, .. } | Notice::Overridden(origin) = notice {
                warn!(setting = %origin, "ignored a setting");
            }
        }
        Cluster::start(*config, self.backend, self.handlers).await
    }
}

fn comma_separated(items: impl IntoIterator<Item: Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(",")
}
