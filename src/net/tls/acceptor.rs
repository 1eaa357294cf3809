//! The server's side of the TLS handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use chainfire_tls::{Certificate, ClientHello};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::Semaphore;
use tracing::debug;

use super::{Tls, address};
use crate::net::rejections::Protocol;
use crate::net::socket::Socket;
use crate::net::{Rejections, Remote};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The limit on concurrent handshakes. Further clients wait, up to [`HANDSHAKE_TIMEOUT`].
const MAX_CONCURRENT_HANDSHAKES: usize = 1024;
/// The first byte of every TLS connection. No HTTP request starts with it.
pub const HANDSHAKE_RECORD: u8 = 0x16;

type Admitted = (Box<dyn Socket>, Remote);

/// Performs the handshakes of a listener with TLS, and verifies its clients.
#[derive(Clone)]
pub struct TlsAcceptor {
    tls: Arc<Tls>,
    checks_address: bool,
    permits: Arc<Semaphore>,
}

impl TlsAcceptor {
    /// Creates an acceptor. With `checks_address`, a client must connect from a host that its
    /// certificate names.
    pub fn new(tls: &Arc<Tls>, checks_address: bool) -> Self {
        let permits = Arc::new(Semaphore::new(MAX_CONCURRENT_HANDSHAKES));
        Self { tls: tls.clone(), checks_address, permits }
    }

    /// Performs the handshake. If the client is rejected, this records the cause and returns
    /// `None`. With `allows_plain`, a client that does not begin a handshake is admitted without
    /// TLS.
    pub async fn handshake(
        &self,
        socket: Box<dyn Socket>,
        address: Option<SocketAddr>,
        allows_plain: bool,
        rejections: &Rejections,
    ) -> Option<Admitted> {
        let handshake = async {
            if !allows_plain {
                return self.accept(socket, address).await;
            }
            // The buffer serves only to peek at the first byte. Longer reads bypass it.
            let mut socket = BufReader::with_capacity(1, socket);
            match socket.fill_buf().await? {
                [HANDSHAKE_RECORD] => self.accept(Box::new(socket), address).await,
                _ => Ok((Box::new(socket) as _, Remote { address, ..Remote::default() })),
            }
        };
        let error = match tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await {
            Ok(Ok(admitted)) => return Some(admitted),
            Ok(Err(error)) => error,
            Err(_) => io::Error::other("tls: handshake timed out"),
        };
        match error.kind() {
            // Load balancers probe by connecting and closing at once, which is not a rejection.
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => {
                debug!(?address, %error, "a client disconnected before the end of the TLS handshake");
            }
            _ => rejections.record(Protocol::Tls, address, error),
        }
        None
    }

    async fn accept(
        &self,
        mut socket: Box<dyn Socket>,
        address: Option<SocketAddr>,
    ) -> io::Result<Admitted> {
        // The permit is taken after the ClientHello, so that a silent client does not hold one.
        let hello = ClientHello::read(&mut socket).await?;
        let _permit = self.permits.acquire().await.map_err(io::Error::other)?;
        let config = self.tls.server_config();
        let stream = config.accept(socket, hello).await?;

        let mut remote = Remote { address, is_tls: true, ..Remote::default() };
        if let Some([leaf, ..]) = stream.get_ref().1.peer_certificates() {
            let leaf = Certificate::parse(leaf).map_err(io::Error::other)?;
            if let Some(address) = address.filter(|_| self.checks_address) {
                address::check(&leaf, address.ip()).await.map_err(io::Error::other)?;
            }
            remote.common_name = leaf.common_name().map(Arc::from);
        }
        Ok((Box::new(stream), remote))
    }
}
