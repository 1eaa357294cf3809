//! The reasons why a node does not start, or stops.

use std::io;

use super::{bootstrap, sockets};
use crate::{api, archive, etcd, gossip, storage, store};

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
    Mixed(#[from] etcd::mixed::entering::Error),
    #[error(transparent)]
    Rollback(#[from] etcd::mixed::RollbackError),
    #[error(transparent)]
    Archive(#[from] archive::Error),
    #[error(transparent)]
    Gossip(#[from] gossip::Error),
    #[error(transparent)]
    Client(#[from] chainfire_client::Error),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
    #[error("{0}")]
    Halted(String),
}
