//! Binds listening sockets, and accepts their connections.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, TcpKeepalive, Type};
use tokio::io::DuplexStream;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::mpsc;

use super::socket::Socket;
use super::{ConnLimit, Rejections, Remote, TlsAcceptor};
use crate::config::{Address, Config, Url};

const BACKLOG: i32 = 4096;
/// The TCP keepalive period, as in etcd. It frees the connection permit and the watchers of a
/// client whose host has vanished.
const TCP_KEEPALIVE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {url}: {source}")]
pub struct BindError {
    url: Url,
    source: io::Error,
}

/// A bound socket. Connections queue in the kernel until it is served.
pub struct Listener {
    pub url: Url,
    pub(super) transport: Transport,
    pub(super) conn_limit: Arc<ConnLimit>,
    pub(super) rejections: Arc<Rejections>,
    pub(super) source: Source,
}

pub(super) enum Source {
    Tcp(socket2::Socket),
    Unix(socket2::Socket, SocketFile),
    OwnProcess(mpsc::Receiver<DuplexStream>),
}

/// Whether a listener's connections use TLS, or need none because they are in-process.
#[derive(Clone)]
pub(super) enum Transport {
    Plain,
    Tls(TlsAcceptor),
    /// The address was listed both with and without TLS, so each client's first byte decides.
    Either(TlsAcceptor),
    OwnProcess,
}

/// A listener that is registered with a Tokio runtime.
pub(super) enum Acceptor {
    Tcp(TcpListener),
    Unix { listener: UnixListener, _file: SocketFile },
    OwnProcess(mpsc::Receiver<DuplexStream>),
}

/// A guard that removes a unix socket's file when it is dropped.
pub(super) struct SocketFile(PathBuf);

impl Listener {
    /// Binds one listener for each distinct address. `tls_acceptor` performs the handshakes of
    /// those with TLS.
    pub fn bind_all(
        urls: &[Url],
        tls_acceptor: &TlsAcceptor,
        conn_limit: &Arc<ConnLimit>,
        rejections: &Arc<Rejections>,
        config: &Config,
    ) -> Result<Vec<Self>, BindError> {
        let mut listeners = Vec::<Self>::new();
        for url in urls {
            if let Some(existing) = listeners.iter_mut().find(|l| l.url.address() == url.address())
            {
                if existing.url.is_tls() != url.is_tls() {
                    existing.transport = Transport::Either(tls_acceptor.clone());
                }
                continue;
            }
            let bound = match url.address() {
                Address::Tcp { host, port } => bind_tcp(&host, port, config).map(Source::Tcp),
                Address::Unix(path) => {
                    bind_unix(&path).map(|unix| Source::Unix(unix, SocketFile(path)))
                }
            };
            let source = bound.map_err(|source| BindError { url: url.clone(), source })?;
            let transport =
                if url.is_tls() { Transport::Tls(tls_acceptor.clone()) } else { Transport::Plain };
            let (conn_limit, rejections) = (conn_limit.clone(), rejections.clone());
            listeners.push(Self { url: url.clone(), transport, conn_limit, rejections, source });
        }
        Ok(listeners)
    }

    pub(super) fn into_acceptor(self) -> io::Result<Acceptor> {
        let unblocked = |socket: socket2::Socket| socket.set_nonblocking(true).map(|()| socket);
        Ok(match self.source {
            Source::Tcp(socket) => Acceptor::Tcp(TcpListener::from_std(unblocked(socket)?.into())?),
            Source::Unix(socket, _file) => Acceptor::Unix {
                listener: UnixListener::from_std(unblocked(socket)?.into())?,
                _file,
            },
            Source::OwnProcess(receiver) => Acceptor::OwnProcess(receiver),
        })
    }
}

impl Acceptor {
    pub async fn accept(&mut self) -> io::Result<(Box<dyn Socket>, Option<SocketAddr>)> {
        match self {
            Self::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                stream.set_nodelay(true)?;
                // A wildcard listener sees IPv4 clients at IPv4-mapped IPv6 addresses.
                Ok((Box::new(stream), Some((from.ip().to_canonical(), from.port()).into())))
            }
            Self::Unix { listener, .. } => Ok((Box::new(listener.accept().await?.0), None)),
            Self::OwnProcess(receiver) => match receiver.recv().await {
                Some(stream) => Ok((Box::new(stream), None)),
                None => std::future::pending().await,
            },
        }
    }
}

impl Transport {
    /// Performs any handshake that the connection needs. It returns `None` if the client is
    /// rejected.
    pub async fn handshake(
        &self,
        socket: Box<dyn Socket>,
        address: Option<SocketAddr>,
        rejections: &Rejections,
    ) -> Option<(Box<dyn Socket>, Remote)> {
        match self {
            Self::Plain => Some((socket, Remote { address, ..Remote::default() })),
            Self::OwnProcess => {
                Some((socket, Remote { is_embedded_client: true, ..Remote::default() }))
            }
            // The handshake is boxed because its state is large, and would otherwise take memory
            // for as long as the connection lasts.
            Self::Tls(tls_acceptor) => {
                Box::pin(tls_acceptor.handshake(socket, address, false, rejections)).await
            }
            Self::Either(tls_acceptor) => {
                Box::pin(tls_acceptor.handshake(socket, address, true, rejections)).await
            }
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

fn bind_tcp(host: &str, port: u16, config: &Config) -> io::Result<socket2::Socket> {
    let ip: IpAddr = match host {
        "localhost" => Ipv4Addr::LOCALHOST.into(),
        "" => Ipv4Addr::UNSPECIFIED.into(),
        _ => host.parse().map_err(io::Error::other)?,
    };
    let open = |ip: IpAddr| {
        let address = SocketAddr::new(ip, port);
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        io::Result::Ok((socket, address))
    };
    // As in Go, either wildcard address accepts both IPv4 and IPv6, if the host has IPv6.
    let (socket, address) = match ip.is_unspecified() {
        true => {
            open(Ipv6Addr::UNSPECIFIED.into()).or_else(|_| open(Ipv4Addr::UNSPECIFIED.into()))?
        }
        false => open(ip)?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Go sets this on every listener, whatever `--socket-reuse-address` says.
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(config.socket_reuse_port)?;
    // Accepted sockets inherit this option.
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(TCP_KEEPALIVE).with_interval(TCP_KEEPALIVE),
    )?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

fn bind_unix(path: &Path) -> io::Result<socket2::Socket> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}
