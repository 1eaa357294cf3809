//! Performs the TLS handshake, as a client or as a server.
//!
//! Sessions are never resumed. A resumed handshake presents no certificate, so it would admit a
//! client whose certificate has since expired.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::ServerName;
use rustls::server::NoServerSessionStorage;
use rustls::{
    ClientConfig, HandshakeKind, ServerConfig, ServerConnection, SupportedProtocolVersion,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::verifier::{Remote, Verifier};
use crate::{ClientHello, Identity, Trust, transcript};

/// The TLS settings of a client or a server. A handshake that fails returns an error that describes
/// the refused certificate or the alert.
pub struct Config {
    pub provider: Arc<CryptoProvider>,
    pub versions: Vec<&'static SupportedProtocolVersion>,
    /// The certificate chain and key to present. A server must have them.
    pub identity: Option<Identity>,
    /// Which certificates to accept. With `None`, a client accepts any server, and a server does
    /// not ask for a certificate.
    pub trust: Option<Arc<Trust>>,
}

impl Config {
    /// Returns settings that allow every protocol version and cipher suite.
    pub fn new(identity: Option<Identity>, trust: Option<Arc<Trust>>) -> Self {
        let provider = Arc::new(aws_lc_rs::default_provider());
        Self { provider, versions: rustls::ALL_VERSIONS.to_vec(), identity, trust }
    }

    /// Secures a connection for HTTP/2 to a server whose certificate must be valid for `host`.
    pub async fn connect<S>(&self, socket: S, host: &str) -> io::Result<client::TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_for(b"h2", socket, host).await
    }

    /// Like [`Self::connect`], but for HTTP/1.1.
    pub async fn connect_http1<S>(&self, socket: S, host: &str) -> io::Result<client::TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_for(b"http/1.1", socket, host).await
    }

    async fn connect_for<S>(
        &self,
        protocol: &[u8],
        socket: S,
        host: &str,
    ) -> io::Result<client::TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let without_zone = host.split_once('%').map_or(host, |(ip, _)| ip);
        let host = without_zone.trim_matches(['[', ']']).to_owned();
        // rustls sends no server name when it is given an IP address. A host name that rustls would
        // refuse is therefore replaced by an address. The verifier still checks the real name.
        let name = ServerName::try_from(host.clone()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let verifier = Verifier::new(self.trust.clone(), Remote::Server { host });
        let mut config = self.client_config(verifier.clone()).map_err(io::Error::other)?;
        config.alpn_protocols = vec![protocol.into()];
        let handshake = TlsConnector::from(Arc::new(config)).connect(name, socket);
        handshake.await.map_err(|error| verifier.explain(error))
    }

    /// Secures a connection from a client, whose `hello` has been read from `socket`.
    pub async fn accept<S>(
        &self,
        mut socket: S,
        mut hello: ClientHello,
    ) -> io::Result<server::TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let has_hidden_name = hello.hide_irregular_name();
        let verifier = Verifier::new(self.trust.clone(), Remote::Client { has_hidden_name });
        let config =
            self.server_config(verifier.clone(), has_hidden_name).map_err(io::Error::other)?;
        let config = Arc::new(config);
        let handshake = async {
            let mut connection = ServerConnection::new(config.clone()).map_err(io::Error::other)?;
            respond(&mut connection, &hello, &mut socket).await?;
            let is_retry =
                connection.handshake_kind() == Some(HandshakeKind::FullWithHelloRetryRequest);
            if has_hidden_name && is_retry {
                let mut hello = ClientHello::read_second(&mut socket).await?;
                hello.hide_irregular_name();
                respond(&mut connection, &hello, &mut socket).await?;
            }
            // tokio-rustls has no other way to take over a handshake that has begun.
            TlsAcceptor::from(config).accept_with(socket, |unused| *unused = connection).await
        };
        handshake.await.map_err(|error| verifier.explain(error))
    }

    fn client_config(&self, verifier: Arc<Verifier>) -> Result<ClientConfig, rustls::Error> {
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions)?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let mut config = match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(identity.resolver()),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(config)
    }

    fn server_config(
        &self,
        verifier: Arc<Verifier>,
        has_hidden_name: bool,
    ) -> Result<ServerConfig, rustls::Error> {
        let missing = || rustls::Error::General("no certificate to show".to_owned());
        let identity = self.identity.as_ref().ok_or_else(missing)?;
        let provider = match has_hidden_name {
            true => Arc::new(transcript::restoring(&self.provider)),
            false => self.provider.clone(),
        };
        let builder =
            ServerConfig::builder_with_provider(provider).with_protocol_versions(&self.versions)?;
        let builder = match self.trust {
            Some(_) => builder.with_client_cert_verifier(verifier),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(identity.resolver());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(config)
    }
}

/// Passes `hello` to rustls, and sends rustls's response, which may be an alert.
async fn respond(
    connection: &mut ServerConnection,
    hello: &ClientHello,
    socket: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    let (records, mut outcome) = (hello.to_records(), Ok(()));
    let mut unread = &records[..];
    while outcome.is_ok() && !unread.is_empty() && connection.read_tls(&mut unread)? > 0 {
        outcome = connection.process_new_packets().map(drop);
    }
    let mut response = Vec::new();
    while connection.wants_write() {
        connection.write_tls(&mut response)?;
    }
    let sent = socket.write_all(&response).await;
    outcome.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error)).and(sent)
}
