//! The state that serving a connection needs, in either version of HTTP.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tower::Service;

use super::Remote;
use super::body::RequestBody;
use super::rejections::{Protocol, Rejections};

/// The limit on the total size of a request's headers. It is the same as in Go's HTTP server.
pub const MAX_HEADER_BYTES: usize = (1 << 20) + 4096;

/// The HTTP/2 flow-control window of a stream. A request of etcd's default maximum size fits in it.
pub const STREAM_WINDOW: u32 = 2 << 20;

/// The HTTP/2 flow-control window of a connection. One stalled stream cannot use it up.
pub const CONNECTION_WINDOW: u32 = 16 << 20;

#[derive(Clone, Copy)]
pub struct ServeOptions {
    pub max_concurrent_streams: u32,
    /// How long a connection may be silent before it is pinged. `None` sends no pings.
    pub ping_interval: Option<Duration>,
    /// How long the acknowledgement of a ping may take.
    pub ping_timeout: Duration,
    /// How long requests in flight may take to finish once the server stops.
    pub drain_timeout: Duration,
}

/// A service that returns a response, and never an error, for every request.
pub trait HttpService:
    Service<Request<RequestBody>, Response = Response<Body>, Error = Infallible, Future: Send>
    + Clone
    + Send
    + 'static
{
}

impl<S> HttpService for S where
    S: Service<Request<RequestBody>, Response = Response<Body>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

/// A connection that has been accepted and has finished any TLS handshake.
pub struct Connection {
    pub remote: Remote,
    pub options: ServeOptions,
    pub rejections: Arc<Rejections>,
    /// Once this is cancelled, the connection takes no new request, and closes when it is idle.
    pub stop: CancellationToken,
}

impl Connection {
    /// Adds the connection's [`Remote`] to a request, as an extension.
    pub fn prepare(&self, mut request: Request<RequestBody>) -> Request<RequestBody> {
        self.remote.conn.record_request();
        request.extensions_mut().insert(self.remote.clone());
        request
    }

    pub fn reject(&self, protocol: Protocol, cause: impl Display) {
        self.rejections.record(protocol, self.remote.address, cause);
    }
}
