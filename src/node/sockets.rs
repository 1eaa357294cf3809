//! Sets up a member's listeners, and the dialer for its peers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounterVec;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::warn;

use crate::config::{Address, Config};
use crate::net::{
    BindError, ConnLimit, Dialer, Listener, Rejections, Side, Tls, TlsAcceptor, TlsError,
};

/// How long a peer may take to accept a connection or to acknowledge a ping.
const PEER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Tls(#[from] TlsError),
}

/// The checked TLS state and the dialer of a member. Creating it changes nothing on disk.
pub struct Network {
    pub dialer: Dialer,
    client_tls: Arc<Tls>,
    peer_tls: Arc<Tls>,
}

pub struct Listeners {
    pub peer: Vec<Listener>,
    pub client: Vec<Listener>,
    pub http: Vec<Listener>,
    pub metrics: Vec<Listener>,
    /// The metric that counts the rejections of all these listeners.
    pub rejected: IntCounterVec,
}

impl Network {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let client_tls = Tls::new(config, Side::Client)?;
        let peer_tls = Tls::new(config, Side::Peer)?;
        let source = config.set_member_local_addr.then(|| advertised_ip(config)).flatten();
        let dialer = Dialer { timeout: PEER_TIMEOUT, tls: peer_tls.clone(), source };
        Ok(Self { dialer, client_tls, peer_tls })
    }

    pub fn listen(&self, config: &Config) -> Result<Listeners, Error> {
        // As in etcd, a client's address is checked against its certificate everywhere but on the
        // client URLs.
        let peers = TlsAcceptor::new(&self.peer_tls, !config.peer_tls.skip_client_san_verification);
        let probes =
            TlsAcceptor::new(&self.client_tls, !config.client_tls.skip_client_san_verification);
        let clients = TlsAcceptor::new(&self.client_tls, false);

        // Connections must leave some file descriptors for the log, because a failure to open a
        // segment stops the member.
        let (files, by_files) = (raise_file_limit(), "the limit on open files");
        let client_limit = match files / 4 * 3 {
            most if most < config.max_client_connections => ConnLimit::new(most, by_files),
            _ => ConnLimit::new(config.max_client_connections, "--max-client-connections"),
        };
        let (peer_limit, probe_limit) =
            (ConnLimit::new(files / 8, by_files), ConnLimit::new(files / 16, by_files));
        let rejected = Rejections::counters();
        let bind = |urls, acceptor, limit, endpoint| {
            Listener::bind_all(urls, acceptor, limit, &Rejections::new(endpoint, &rejected), config)
        };
        Ok(Listeners {
            peer: bind(&config.listen_peer_urls, &peers, &peer_limit, "peer")?,
            client: bind(&config.listen_client_urls, &clients, &client_limit, "client")?,
            http: bind(&config.listen_client_http_urls, &clients, &client_limit, "client")?,
            metrics: bind(&config.listen_metrics_urls, &probes, &probe_limit, "metrics")?,
            rejected,
        })
    }

    /// Saves any self-signed certificates, and starts reloading the TLS files. It is called once
    /// the member is sure to start.
    pub fn persist(&self) -> Result<(), Error> {
        self.client_tls.persist()?;
        Ok(self.peer_tls.persist()?)
    }
}

/// Raises the soft limit on open files to the hard limit, and returns it. Go's runtime does this by
/// itself, so service units written for etcd do not ask for it.
fn raise_file_limit() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this is refused, the current limit remains.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize)
}

/// Returns the advertised IP address to dial from. A host with several addresses must use the one
/// that its certificate names.
fn advertised_ip(config: &Config) -> Option<IpAddr> {
    let mut ips = config.initial_advertise_peer_urls.iter().filter_map(|url| match url.address() {
        Address::Tcp { host, .. } => host.parse::<IpAddr>().ok(),
        Address::Unix(_) => None,
    });
    let ip = ips.find(|ip| !ip.is_loopback() && !ip.is_unspecified());
    if ip.is_none() {
        warn!("SetMemberLocalAddr finds no IP address beyond loopback in the advertised peer URLs");
    }
    ip
}
