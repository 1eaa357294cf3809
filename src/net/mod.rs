//! The network layer for clients and peers alike: listening, TLS, serving HTTP, and dialling.
//!
//! A [`Listener`] binds its port at start-up, and accepts connections once [`serve`](fn@serve) is
//! called. Each of its connections speaks HTTP/1 or HTTP/2, and each request reaches the service
//! with a [`Remote`] that describes its sender. A [`Dialer`] opens gRPC connections to other
//! servers.
//!
//! There are limits on the number of connections, on the time until a client's first request, and
//! on each connection's buffers. A connection or a request that is rejected before it reaches the
//! service is counted in [`Rejections`].
//!
//! This module knows nothing of routes, gRPC methods, users or Raft. Those belong to the service
//! that it is given.

mod body;
mod conn_handle;
mod conn_limit;
mod connection;
mod dial;
mod http1;
mod http2;
mod http_client;
mod in_process;
mod listener;
mod rejections;
mod remote;
mod serve;
mod socket;
mod tls;

pub use self::body::{Disconnected, RequestBody};
pub use self::conn_handle::ConnHandle;
pub use self::conn_limit::ConnLimit;
pub use self::connection::ServeOptions;
pub use self::dial::{Dialer, explain};
pub use self::http_client::{HttpClient, read_whole};
#[cfg(any(test, fuzzing))]
pub use self::http2::repair_frames;
pub use self::in_process::in_process_listener;
pub use self::listener::{BindError, Listener};
pub use self::rejections::Rejections;
pub use self::remote::Remote;
pub use self::serve::serve;
pub use self::tls::{Error as TlsError, Side, Tls, TlsAcceptor};
