//! The reasons why an archive cannot be written or read.

use std::io;
use std::path::PathBuf;

use crate::{storage, store};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the object store's URL: {0}")]
    Url(String),
    #[error("cannot use the key file {0:?}: {1}")]
    KeyFile(PathBuf, io::Error),
    #[error("cannot {action} {name}: {cause}")]
    Request { action: &'static str, name: String, cause: String },
    #[error("the archive's object {0} is missing")]
    Missing(String),
    #[error("the archive's object {0} exists already")]
    Exists(String),
    #[error("the archive's object {name} is damaged: {reason}")]
    Damaged { name: String, reason: &'static str },
    #[error("the archive's object {name} has format {found}, which needs a later release")]
    UnknownFormat { name: String, found: u8 },
    /// The text completes "the archive".
    #[error("the archive {0}")]
    WrongKey(&'static str),
    #[error("the cluster has no quorum")]
    NoQuorum,
    #[error("the archive begins once {0}")]
    NotYet(&'static str),
    /// The archive cannot give the moment that was asked for. The text says what it can give.
    #[error("{0}")]
    Unrestorable(String),
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error(transparent)]
    State(#[from] store::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
