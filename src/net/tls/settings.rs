//! The TLS flags of one side, checked against each other and against that side's URLs.

use std::path::{Path, PathBuf};

use tracing::warn;

use super::Error;
use super::protocol::Protocol;
use crate::config::{Config, Discovery, TlsConfig, Url};

/// The connections that a set of TLS flags applies to: those of clients, or those of peers.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Side {
    #[default]
    Client,
    Peer,
}

#[derive(Default)]
pub struct Settings {
    pub side: Side,
    pub protocol: Protocol,
    pub identity: Option<IdentityFiles>,
    pub is_self_signed: bool,
    /// The certificate that is presented when dialling, in place of `identity`.
    pub dial_identity: Option<IdentityFiles>,
    /// The file of trusted authorities. Without it, the system's authorities are trusted.
    pub ca_file: Option<PathBuf>,
    pub crl_file: Option<PathBuf>,
    pub verifies_clients: bool,
    pub trusts_any_server: bool,
    /// The name that a dialled server's certificate must have, in place of the URL's host.
    pub server_name: Option<String>,
    pub allowed_common_names: Vec<String>,
    pub allowed_hostnames: Vec<String>,
}

pub struct IdentityFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Settings {
    pub fn new(config: &Config, side: Side) -> Result<Self, Error> {
        let (flags, protocol) = (side.flags(config), Protocol::new(config)?);
        let tls_url = side.listen_urls(config).find(|url| url.is_tls());
        if tls_url.is_none() && side == Side::Client {
            // Nothing would use the files, and etcd starts even if they are missing.
            warn_of_plain_urls(config, side);
            return Ok(Self { protocol, ..Self::default() });
        }

        let pair = |cert: &Option<PathBuf>, key: &Option<PathBuf>, kind| {
            let flags = format!("--{0}{kind}cert-file and --{0}{kind}key-file", side.prefix());
            IdentityFiles::new(cert.as_deref(), key.as_deref(), &flags)
        };
        let identity = pair(&flags.cert_file, &flags.key_file, "")?;
        let is_self_signed = flags.auto_tls && identity.is_none();
        let identity = match is_self_signed {
            true => Some(IdentityFiles::self_signed(config, side)),
            false => identity,
        };
        // A forged SRV record could lead to any host that has a certificate from a public
        // authority, so the certificate must name the discovery domain.
        let server_name = match (&config.discovery, &flags.trusted_ca_file) {
            (Some(Discovery::Srv(srv)), None) => Some(srv.domain.clone()),
            _ => None,
        };
        let settings = Self {
            side,
            protocol,
            identity,
            is_self_signed,
            dial_identity: pair(&flags.client_cert_file, &flags.client_key_file, "client-")?,
            ca_file: flags.trusted_ca_file.clone(),
            crl_file: flags.crl_file.clone(),
            verifies_clients: flags.client_cert_auth || flags.trusted_ca_file.is_some(),
            trusts_any_server: is_self_signed,
            server_name,
            allowed_common_names: flags.allowed_common_names.clone(),
            allowed_hostnames: flags.allowed_hostnames.clone(),
        };
        if let Some(url) = tls_url {
            settings.check_listening(url, config).map_err(Error::Flags)?;
            settings.warn_of_pitfalls(flags);
        }
        warn_of_plain_urls(config, side);
        Ok(settings)
    }

    pub fn for_client(
        cert: Option<&Path>,
        key: Option<&Path>,
        ca: Option<&Path>,
        skip_verify: bool,
    ) -> Result<Self, Error> {
        Ok(Self {
            dial_identity: IdentityFiles::new(cert, key, "a client certificate and its key")?,
            ca_file: ca.map(Path::to_owned),
            trusts_any_server: skip_verify,
            ..Self::default()
        })
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        let identities = self.identity.iter().chain(&self.dial_identity);
        identities
            .flat_map(|pair| [&pair.cert, &pair.key])
            .chain(&self.ca_file)
            .chain(&self.crl_file)
    }

    /// Refuses settings that cannot serve `url`, and settings that would verify clients less
    /// strictly than they appear to.
    fn check_listening(&self, url: &Url, config: &Config) -> Result<(), String> {
        let (side, prefix) = (self.side.name(), self.side.prefix());
        if self.identity.is_none() {
            let purpose = match config.listen_metrics_urls.contains(url) {
                true => "metrics secure".to_owned(),
                false => format!("the {side}"),
            };
            return Err(format!(
                "{side} TLS key/cert (--{prefix}cert-file, --{prefix}key-file) must be provided \
                 for {purpose} url {url}"
            ));
        }
        let filters = [
            (!self.allowed_common_names.is_empty(), format!("a list of allowed {side} CNs")),
            (!self.allowed_hostnames.is_empty(), format!("--{side}-cert-allowed-hostname")),
            (self.crl_file.is_some(), format!("--{side}-crl-file")),
        ];
        if let [(true, names), (true, hostnames), _] = &filters {
            return Err(format!("{names} and {hostnames} are mutually exclusive"));
        }
        if let Some((_, filter)) = filters.iter().find(|(is_set, _)| *is_set)
            && !self.verifies_clients
        {
            return Err(format!(
                "{filter} needs --{prefix}trusted-ca-file, or no {side} is asked for a certificate"
            ));
        }
        if self.side == Side::Peer && self.is_self_signed && self.verifies_clients {
            return Err("--peer-auto-tls makes certificates that no authority vouches for, so it \
                        cannot go with --peer-trusted-ca-file or --peer-client-cert-auth"
                .to_owned());
        }
        Ok(())
    }

    fn warn_of_pitfalls(&self, flags: &TlsConfig) {
        let (side, prefix) = (self.side.name(), self.side.prefix());
        if flags.auto_tls && !self.is_self_signed {
            warn!("ignoring {side} auto TLS since certs given");
        }
        if self.verifies_clients && self.ca_file.is_none() {
            warn!("without --{prefix}trusted-ca-file, the system's authorities vouch for {side}s");
        }
        if !self.protocol.left_out.is_empty() {
            let cipher_suites = self.protocol.left_out.join(",");
            warn!(cipher_suites, "weak cipher suites are not offered to {side}s");
        }
    }
}

/// Warns of each URL without TLS on a side that has TLS flags. The metrics URLs are exempt, because
/// probes are expected to reach them without TLS.
fn warn_of_plain_urls(config: &Config, side: Side) {
    if *side.flags(config) == TlsConfig::default() {
        return;
    }
    for url in side.listen_urls(config) {
        if !url.is_tls() && !config.listen_metrics_urls.contains(url) {
            warn!(%url, "the {} TLS flags do not protect a URL without TLS", side.name());
        }
    }
}

impl IdentityFiles {
    fn new(cert: Option<&Path>, key: Option<&Path>, both: &str) -> Result<Option<Self>, Error> {
        match (cert, key) {
            (Some(cert), Some(key)) => Ok(Some(Self { cert: cert.into(), key: key.into() })),
            (None, None) => Ok(None),
            _ => Err(Error::Flags(format!("{both} must be given together"))),
        }
    }

    fn self_signed(config: &Config, side: Side) -> Self {
        let folder = config.data_dir.join("fixtures").join(side.name());
        Self { cert: folder.join("cert.pem"), key: folder.join("key.pem") }
    }

    pub fn exist(&self) -> bool {
        self.cert.exists() && self.key.exists()
    }
}

impl Side {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Peer => "peer",
        }
    }

    /// Returns the prefix of most of this side's flags.
    fn prefix(self) -> &'static str {
        match self {
            Self::Client => "",
            Self::Peer => "peer-",
        }
    }

    fn flags(self, config: &Config) -> &TlsConfig {
        match self {
            Self::Client => &config.client_tls,
            Self::Peer => &config.peer_tls,
        }
    }

    pub(super) fn listen_urls(self, config: &Config) -> impl Iterator<Item = &Url> {
        let lists = match self {
            Self::Client => vec![
                &config.listen_client_urls,
                &config.listen_client_http_urls,
                &config.listen_metrics_urls,
            ],
            Self::Peer => vec![&config.listen_peer_urls],
        };
        lists.into_iter().flatten()
    }
}
