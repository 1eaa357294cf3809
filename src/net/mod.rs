//! The network layer for clients and peers alike: listening, TLS, serving HTTP, and dialling.
//!
//! A [`Listener`] is bound early and [served](fn@serve) later. Each of its connections speaks
//! HTTP/1 or HTTP/2, and each request reaches the service with a [`Remote`] that describes its
//! sender. A [`Dialer`] opens gRPC connections to other servers.
//!
//! The number of connections, the time to begin one and the buffers of each are all bounded. A
//! connection or a request that is rejected before it reaches the service is counted in
//! [`Rejections`].
//!
//! This module knows nothing of routes, gRPC methods, users or Raft. Those belong to the service
//! that it is given.

mod body;
mod conn_handle;
mod connection;
mod dial;
mod http1;
mod http2;
mod in_process;
mod listener;
mod rejections;
mod serve;
mod tls;

pub use body::{Disconnected, RequestBody};
pub use connection::ServeOptions;
pub use dial::{Dialer, explain};
#[cfg(any(test, fuzzing))]
pub use http2::repair_frames;
pub use listener::{BindError, Listener};
pub use rejections::Rejections;
pub use serve::serve;
pub use tls::{Error as TlsError, Side, Tls, TlsAcceptor};
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::conn_handle::{ConnHandle, ConnLimit};
pub use self::in_process::in_process_listener;

/// The other end of a connection. Every request carries one as an extension.
#[derive(Clone, Debug, Default)]
pub struct Remote {
    /// The client's address, or `None` for a unix socket or an in-process connection.
    pub address: Option<std::net::SocketAddr>,
    pub is_tls: bool,
    /// Whether the client is the program that embeds this member.
    pub is_own_process: bool,
    /// The common name of the client's verified certificate, if there is one.
    pub common_name: Option<std::sync::Arc<str>>,
    pub conn: std::sync::Arc<ConnHandle>,
}

/// A byte stream over TCP, a unix socket or memory, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// The HTTP/2 flow-control window of a stream. A request of etcd's default maximum size fits in it.
const STREAM_WINDOW: u32 = 2 << 20;
/// The HTTP/2 flow-control window of a connection. One stalled stream cannot use it up.
const CONNECTION_WINDOW: u32 = 16 << 20;
