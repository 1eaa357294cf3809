//! The errors in TLS flags and files.

use std::io;
use std::path::{Path, PathBuf};

use chainfire_tls::Refusal;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Flags(String),
    #[error("the TLS file {path:?} {problem}")]
    File { path: PathBuf, problem: String },
    #[error("cannot make a self-signed certificate: {0}")]
    SelfSigned(#[from] rcgen::Error),
    #[error("the other members would refuse the certificate in {path:?}: {refusal}")]
    Refused { path: PathBuf, refusal: Box<Refusal> },
    #[error(
        "the certificate in {path:?} does not pass this member's own --peer-trusted-ca-file: \
         {refusal}; if the other members' bundles have its authority, add it to this one too"
    )]
    NotInOwnBundle { path: PathBuf, refusal: Box<Refusal> },
    #[error("cannot watch the TLS files: {0}")]
    Watch(io::Error),
}

impl Error {
    pub(super) fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.to_owned(), problem: problem.to_string() }
    }
}
