//! The reasons why a member cannot bootstrap or join a cluster.

use super::{srv, v3_discovery};
use crate::config::Url;
use crate::etcd::mixed::entering;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("couldn't find local name {0:?} in the initial cluster configuration")]
    NameMissing(String),
    #[error(
        "--initial-cluster has {listed} for this member, but --initial-advertise-peer-urls is \
         {advertised}"
    )]
    UrlsDiffer { listed: String, advertised: String },
    #[error("the initial cluster has the URL {0} twice")]
    DuplicateUrl(Url),
    #[error(
        "member {0:x} has already been bootstrapped, but its data is gone; replace it: run \
         `chainfire member replace {0:x}`, then start it as that says"
    )]
    AlreadyBootstrapped(u64),
    #[error("cannot fetch cluster info from peer urls: {0}")]
    Unreachable(String),
    #[error("the cluster has no member at {0}; add it first, with `etcdctl member add`")]
    NotAdded(String),
    #[error(
        "the initial cluster lists {listed} members, but the cluster has {actual}: member count \
         is unequal"
    )]
    CountDiffers { listed: usize, actual: usize },
    #[error("the initial cluster does not list the cluster's member at {0}")]
    MemberUnlisted(String),
    #[error("--discovery-endpoints only bootstraps new clusters; join one with --initial-cluster")]
    V3DiscoveryCannotJoin,
    #[error("discovery failed: {0}")]
    V3Discovery(#[from] v3_discovery::Error),
    #[error("discovery failed: {0}")]
    Srv(#[from] srv::Error),
    #[error(transparent)]
    Mixed(#[from] entering::Error),
    #[error("cannot join the cluster: {0}")]
    Client(#[from] chainfire_client::Error),
}
