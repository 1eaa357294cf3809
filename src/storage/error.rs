//! The errors of the storage layer.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

pub type Result<T> = std::result::Result<T, Error>;

/// A storage failure. Each error names its file and is displayed as one line.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {path:?}: {source}")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("{path:?} is damaged: {detail}")]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "{path:?} has format version {found}, but this release reads only version {}",
        super::FORMAT
    )]
    UnknownFormat { path: PathBuf, found: u32 },
    #[error("{path:?} is not {expected}")]
    Unrecognised { path: PathBuf, expected: &'static str },
    #[error("cannot adopt {path:?}: {reason}")]
    Unadoptable { path: PathBuf, reason: String },
    #[error(
        "{path:?} was made with the backend {backend:?}, not {chosen:?}; to change it, replace the \
         member or restore a snapshot"
    )]
    OtherBackend { path: PathBuf, backend: String, chosen: String },
    #[cfg(not(feature = "sled"))]
    #[error(
        "the data directory or the backend flag asks for sled, but Chainfire was built without the \
         Cargo feature \"sled\""
    )]
    BuiltWithoutSled,
    #[error("{path:?} is locked: another process is using it")]
    Locked { path: PathBuf },
    #[error("{path:?} is not this member's data: {detail}")]
    Foreign { path: PathBuf, detail: String },
}

impl Error {
    pub fn damaged(path: &Path, detail: impl Display) -> Self {
        Self::Damaged { path: path.to_owned(), detail: detail.to_string() }
    }

    pub(super) fn foreign(path: &Path, detail: impl Display) -> Self {
        Self::Foreign { path: path.to_owned(), detail: detail.to_string() }
    }
}

/// Adds the failed action and its file to an I/O error.
pub trait Context<T> {
    fn io_context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn io_context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { action, path: path.to_owned(), source })
    }
}
