//! The settings that etcd lacks: a node's role, how it joins, and gossip.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::discovery::Password;

/// A node's role in its cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A member that votes and can become the leader.
    #[default]
    Voter,
    /// A member that replicates the log but does not vote.
    Learner,
    /// A node that is not a member. It stores nothing, takes part in gossip, and is a client of the
    /// members.
    Worker,
}

#[derive(Clone, Debug, PartialEq)]
pub struct GossipConfig {
    /// The address to bind. It is a loopback address unless there is a `key_file`.
    pub listen: SocketAddr,
    /// The address that other nodes are given. Port 0 stands for the port that was bound.
    pub advertise: SocketAddr,
    /// The gossip addresses of some other nodes, each as `host:port`.
    pub seeds: Vec<String>,
    pub key_file: Option<PathBuf>,
}

/// The credentials with which this node connects to its cluster as a client, in order to join it or
/// as a worker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Credentials {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// The user to authenticate as. If it is empty, the node does not authenticate.
    pub user: String,
    pub password: Password,
}

/// Prefixes `http://` to an address that has no scheme.
pub fn as_url(address: &str) -> String {
    if address.contains("://") { address.to_owned() } else { format!("http://{address}") }
}
