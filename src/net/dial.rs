//! Opens connections to other members, and to servers outside the cluster.

use std::error::Error;
use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::net::{TcpSocket, TcpStream, UnixStream};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::connection::{CONNECTION_WINDOW, STREAM_WINDOW};
use super::socket::Socket;
use super::tls::certificate_host;
use super::{Tls, TlsError};
use crate::config::{Address, Url};

#[derive(Clone)]
pub struct Dialer {
    /// The timeout for connecting. It is also the interval and the timeout of keepalive pings.
    pub timeout: Duration,
    /// The TLS state for `https` and `unixs` URLs.
    pub tls: Arc<Tls>,
    /// The local address to dial from. With `None`, the system chooses it.
    pub source: Option<IpAddr>,
}

impl Dialer {
    /// Creates a dialer for servers outside the cluster. Without `ca`, it trusts the system's
    /// authorities.
    pub fn for_client(
        timeout: Duration,
        cert: Option<&Path>,
        key: Option<&Path>,
        ca: Option<&Path>,
        skip_verify: bool,
    ) -> Result<Self, TlsError> {
        Ok(Self { timeout, tls: Tls::for_client(cert, key, ca, skip_verify)?, source: None })
    }

    /// Opens a gRPC connection to the first of `urls` that accepts it. The channel does not
    /// reconnect by itself.
    pub async fn connect(&self, urls: &[String]) -> io::Result<Channel> {
        let mut outcome = Err(io::Error::other("the member has no peer URL"));
        for url in urls {
            outcome = self
                .connect_to(url)
                .await
                .map_err(|e| io::Error::new(e.kind(), format!("{url}: {e}")));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn connect_to(&self, url: &str) -> io::Result<Channel> {
        let url: Url = url.parse().map_err(io::Error::other)?;
        let socket =
            tokio::time::timeout(self.timeout, self.open(&url, http::Version::HTTP_2)).await??;
        // The channel gets only this one socket. Its owner reconnects, and so knows when a
        // connection was lost.
        let mut socket = Some(TokioIo::new(socket));
        let connector = tower::service_fn(move |_| {
            std::future::ready(socket.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
        });
        Endpoint::from_static("http://peer")
            .origin(origin(&url).map_err(io::Error::other)?)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(self.timeout)
            .keep_alive_timeout(self.timeout)
            .connect_with_connector(connector)
            .await
            .map_err(io::Error::other)
    }

    /// Opens a connection for one version of HTTP, with no timeout.
    pub(super) async fn open(
        &self,
        url: &Url,
        version: http::Version,
    ) -> io::Result<Box<dyn Socket>> {
        let socket: Box<dyn Socket> = match url.address() {
            Address::Tcp { host, port } => {
                let stream = match self.source {
                    Some(source) => connect_from(source, &host, port).await?,
                    None => TcpStream::connect((host, port)).await?,
                };
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
        };
        if url.is_tls() {
            self.tls.connect(socket, &certificate_host(url), version).await
        } else {
            Ok(socket)
        }
    }
}

/// Describes why an RPC failed, with its root cause. For a broken connection, tonic's own message
/// names no cause.
pub fn explain(status: &Status) -> String {
    let message = status.message();
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    match root.map(ToString::to_string) {
        Some(cause) if !message.contains(&cause) => format!("{message}: {cause}"),
        _ => message.to_owned(),
    }
}

async fn connect_from(source: IpAddr, host: &str, port: u16) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other(format!("it has no address that {source} can reach")));
    let targets = tokio::net::lookup_host((host, port)).await?;
    for target in targets.filter(|target| target.is_ipv4() == source.is_ipv4()) {
        let socket = if source.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind((source, 0).into())?;
        outcome = socket.connect(target).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Returns the scheme and the authority for requests to `url`. Both matter: proxies route by the
/// authority, and etcd uses a client certificate only if the scheme is `https`.
pub(super) fn origin(url: &Url) -> http::Result<http::Uri> {
    let authority = match url.address() {
        Address::Tcp { host, port } if host.contains(':') => format!("[{host}]:{port}"),
        Address::Tcp { host, port } => format!("{host}:{port}"),
        Address::Unix(_) => "localhost".to_owned(),
    };
    let scheme = if url.is_tls() { "https" } else { "http" };
    http::Uri::builder().scheme(scheme).authority(authority).path_and_query("/").build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("transport error")]
    struct TransportError(#[source] Box<dyn Error + Send + Sync>);

    #[test]
    fn a_failure_is_explained_by_its_root_cause_once() {
        let of = |error: Box<dyn Error + Send + Sync>| explain(&Status::from_error(error));
        assert_eq!(
            of(TransportError(TransportError("UnknownCA".into()).into()).into()),
            "transport error: UnknownCA"
        );
        assert_eq!(of("UnknownCA".into()), "UnknownCA");
        assert_eq!(explain(&Status::aborted("busy")), "busy");
    }
}
