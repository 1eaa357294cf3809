//! Sockets, for clients and peers alike: listening, serving HTTP on them, and dialling.

mod body;
mod connection;
mod dial;
mod http1;
mod http2;
mod inner;
mod line;
mod listener;
mod rejections;
mod serve;
mod tls;

pub use body::{Disconnected, RequestBody};
pub use connection::ServeOptions;
pub use dial::{Dialer, explain};
#[cfg(any(test, fuzzing))]
pub use http2::repair_frames;
pub use inner::in_process_listener;
pub use line::{ConnHandle, ConnLimit};
pub use listener::{BindError, Listener};
pub use rejections::Rejections;
pub use serve::serve;
pub use tls::{Error as TlsError, Side, Tls, TlsAcceptor};
use tokio::io::{AsyncRead, AsyncWrite};

/// What is known of the other end of a connection. Every request carries one as an extension.
#[derive(Clone, Debug, Default)]
pub struct Remote {
    /// `None` on a unix socket.
    pub address: Option<std::net::SocketAddr>,
    pub is_tls: bool,
    /// The caller is the program that runs this member.
    pub is_own_process: bool,
    /// From a client certificate that was verified, if it has one.
    pub common_name: Option<std::sync::Arc<str>>,
    pub conn: std::sync::Arc<ConnHandle>,
}

/// A connection, whatever carries it.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// HTTP/2 flow control. A request of etcd's default maximum size fits a stream's window, and
/// one stalled stream cannot use up its connection's.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;
