//! The TLS state of one side of a member.

use std::io;
use std::path::Path;
use std::sync::Arc;

use chainfire_tls::Authorities;
use parking_lot::RwLock;

use super::configs::Configs;
use super::reload::{self, FileVersions};
use super::self_signed::SelfSigned;
use super::settings::{Settings, Side};
use super::{Error, own_certificates};
use crate::config::{Config, Url};
use crate::net::socket::Socket;

/// The certificates and the trusted authorities of one [`Side`] of a member.
///
/// [`new`](Self::new) writes nothing, so it can run before the data directory is locked.
/// [`persist`](Self::persist) must be called once the directory is open, or changed files are never
/// reloaded.
pub struct Tls {
    settings: Arc<Settings>,
    current: Arc<RwLock<Configs>>,
    /// The versions of the files when they were first read.
    first_read: FileVersions,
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
    pub(in crate::net) fn for_client(
        cert: Option<&Path>,
        key: Option<&Path>,
        ca: Option<&Path>,
        skip_verify: bool,
    ) -> Result<Arc<Self>, Error> {
        Self::load(Settings::for_client(cert, key, ca, skip_verify)?, None)
    }

    fn load(settings: Settings, unsaved: Option<SelfSigned>) -> Result<Arc<Self>, Error> {
        let first_read = FileVersions::of(&settings);
        let current = Arc::new(RwLock::new(Configs::load(&settings, unsaved.as_ref())?));
        Ok(Arc::new(Self { settings: Arc::new(settings), current, first_read, unsaved }))
    }

    /// Saves a newly generated self-signed certificate, and starts reloading the files when they
    /// change.
    pub fn persist(&self) -> Result<(), Error> {
        if let (Some(unsaved), Some(files)) = (&self.unsaved, &self.settings.identity) {
            unsaved.save(files)?;
        }
        reload::watch(&self.settings, &self.current, self.first_read.clone()).map_err(Error::Watch)
    }

    /// Fails if other members would refuse the certificates that this member presents, either when
    /// they dial it at `advertised_urls` or when it dials them. A member without peers does not
    /// need to pass this check.
    pub fn check_own_certificates(&self, advertised_urls: &[Url]) -> Result<(), Error> {
        own_certificates::check_both(&self.settings, &self.current.read(), advertised_urls)
    }

    /// Returns the current configuration for accepting connections.
    pub(super) fn server_config(&self) -> Arc<chainfire_tls::Config> {
        self.current.read().server.clone()
    }

    /// Performs the client's side of the handshake on a connection to `host`.
    pub async fn connect(
        &self,
        socket: Box<dyn Socket>,
        host: &str,
        version: http::Version,
    ) -> io::Result<Box<dyn Socket>> {
        if self.settings.ca_file.is_none() && !self.settings.trusts_any_server {
            // Most members never need the system's authorities, so they are loaded on first use, on
            // a thread that may block.
            tokio::task::spawn_blocking(Authorities::of_system).await?;
        }
        let host = self.settings.server_name.as_deref().unwrap_or(host);
        let config = self.current.read().client.clone();
        Ok(Box::new(match version {
            http::Version::HTTP_2 => config.connect(socket, host).await?,
            _ => config.connect_http1(socket, host).await?,
        }))
    }
}
