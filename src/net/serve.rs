//! Serving HTTP/1.1 and HTTP/2, and so gRPC, on a listener.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tower::{Service, ServiceExt};
use tracing::{debug, error, warn};

use super::http2::gather::Gathering;
use super::http2::streams::Streams;
use super::line::Seated;
use super::{CONNECTION_WINDOW, Listener, STREAM_WINDOW};

/// How long requests under way may take to finish once the server stops.
const DRAIN_TIME: Duration = Duration::from_millis(500);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct ServeOptions {
    pub max_concurrent_streams: u32,
    /// How long a connection may be silent before it is pinged, and how long the answer may take.
    pub ping_interval: Option<Duration>,
    pub ping_timeout: Duration,
}

/// Serves until `stop`, and returns when every connection is closed.
pub async fn serve<S>(
    listener: Listener,
    service: S,
    options: ServeOptions,
    stop: CancellationToken,
) where
    S: Service<Request<Incoming>, Response = Response<Body>, Error = Infallible>,
    S: Clone + Send + 'static,
    S::Future: Send,
{
    let (url, entrance, seats) =
        (listener.url.clone(), listener.entrance.clone(), listener.seats.clone());
    let mut acceptor = match listener.into_acceptor() {
        Ok(acceptor) => acceptor,
        Err(error) => return error!(%url, %error, "cannot serve on a listener"),
    };
    let mut connections = JoinSet::new();
    while let Some(accepted) = stop.run_until_cancelled(acceptor.accept()).await {
        while connections.try_join_next().is_some() {}
        let (socket, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!(%url, %error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        // A closed connection sends a client to another member, which an error would not.
        let Some(seat) = seats.take(&url) else { continue };
        let (service, entrance, stop) = (service.clone(), entrance.clone(), stop.child_token());
        connections.spawn(async move {
            let admitted = stop.run_until_cancelled(entrance.admit(socket, address)).await;
            let Some((socket, remote)) = admitted.flatten() else { return };
            let socket = Gathering::new(Seated::new(socket, remote.line.clone(), seat));
            let service = service.map_request(move |mut request: Request<Incoming>| {
                remote.line.note_request();
                request.extensions_mut().insert(remote.clone());
                request
            });
            let (streams, io) = (Streams::default(), TokioIo::new(socket.clone()));
            let http = options.http(streams.clone());
            let connection = async move {
                let service = TowerToHyperService::new(service);
                let mut connection = pin!(http.serve_connection_with_upgrades(io, service));
                tokio::select! {
                    biased;
                    outcome = &mut connection => outcome,
                    () = stop.cancelled() => {
                        connection.as_mut().graceful_shutdown();
                        connection.await
                    }
                }
            };
            if let Err(error) = streams.run(socket, connection).await {
                debug!(%error, "a connection ended badly");
            }
        });
    }
    drop(acceptor);
    let _ = tokio::time::timeout(DRAIN_TIME, connections.join_all()).await;
}

impl ServeOptions {
    fn http(self, streams: Streams) -> Builder<Streams> {
        let mut http = Builder::new(streams);
        // That timeout would also close idle connections, under the next request of a client's pool.
        http.http1().header_read_timeout(None);
        http.http2()
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_concurrent_streams(self.max_concurrent_streams)
            // A client that times out cancels all its requests at once, which is no attack.
            .max_pending_accept_reset_streams(10_000)
            .max_local_error_reset_streams(None)
            .keep_alive_interval(self.ping_interval)
            .keep_alive_timeout(self.ping_timeout);
        http
    }
}
