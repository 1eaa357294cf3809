//! TLS as etcd's flags describe it.
//!
//! `settings` checks the flags, and `configs` loads the files that they name. `reload` loads them
//! again when they change, so a handshake never reads a file, and a bad file never replaces a good
//! one. The handshakes themselves and the rules for certificates are in the `chainfire-tls` crate.

mod acceptor;
mod address;
mod configs;
mod own_certificates;
mod protocol;
mod reload;
mod self_signed;
mod settings;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chainfire_tls::Refusal;
use parking_lot::RwLock;

pub use self::acceptor::TlsAcceptor;
use self::configs::Configs;
use self::reload::Stamps;
use self::self_signed::SelfSigned;
use self::settings::Settings;
pub use self::settings::Side;
use crate::config::Config;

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
    fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// The certificates and the trusted authorities of one [`Side`] of a member.
///
/// [`new`](Self::new) writes nothing, so it can run before the data directory is locked.
/// [`persist`](Self::persist) must be called once the directory is open, or changed files are never
/// reloaded.
pub struct Tls {
    settings: Settings,
    current: RwLock<Configs>,
    /// The versions of the files when they were first read.
    first_read: Stamps,
    /// A self-signed certificate that was generated at this start. `persist` saves it.
    unsaved: Option<SelfSigned>,
}

impl Tls {
    /// Checks the flags and reads the files that they name.
    pub fn new(config: &Config, side: Side) -> Result<Arc<Self>, Error> {
        let settings = Settings::new(config, side)?;
        let unsaved = match &settings.identity {
            Some(files) if settings.is_self_signed && !files.exist() => {
                Some(SelfSigned::new(side.listen_urls(config), config.self_signed_cert_validity)?)
            }
            _ => None,
        };
        Self::load(settings, unsaved)
    }

    /// Builds the TLS state for dialling a server outside the cluster.
    pub(super) fn for_client(
        cert: Option<&Path>,
        key: Option<&Path>,
        ca: Option<&Path>,
        skip_verify: bool,
    ) -> Result<Arc<Self>, Error> {
        Self::load(Settings::for_client(cert, key, ca, skip_verify)?, None)
    }

    fn load(settings: Settings, unsaved: Option<SelfSigned>) -> Result<Arc<Self>, Error> {
        let first_read = Stamps::of(&settings);
        let current = RwLock::new(Configs::load(&settings, unsaved.as_ref())?);
        Ok(Arc::new(Self { settings, current, first_read, unsaved }))
    }

    /// Saves a newly generated self-signed certificate, and starts reloading the files when they
    /// change.
    pub fn persist(self: &Arc<Self>) -> Result<(), Error> {
        if let (Some(unsaved), Some(files)) = (&self.unsaved, &self.settings.identity) {
            unsaved.save(files)?;
        }
        reload::watch(self).map_err(Error::Watch)
    }
}
