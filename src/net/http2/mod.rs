//! Serves one HTTP/2 connection, and so gRPC, with the h2 crate.
//!
//! The server accepts what Go's servers accept: any `:authority`, 1 MiB of headers, and any number
//! of small frames. A client that sends too fast is slowed by flow control, and is never
//! disconnected for it. Every request that h2 rejects is counted and logged.
//!
//! All streams of a connection run on the connection's task, so a service must not block or compute
//! for long. There is no server push, and a request's trailers are ignored.

mod authority;
mod buffered_socket;
mod frame;
mod hpack;
mod keepalive;
mod resets;
mod response;
mod streams;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::{Method, Request};
use tokio::time::timeout;
use tokio_util::io::{InspectReader, InspectWriter};
use tower::ServiceExt;
use tracing::debug;

use self::authority::AuthorityRepair;
#[cfg(any(test, fuzzing))]
pub use self::authority::repair_frames;
use self::buffered_socket::BufferedSocket;
use self::keepalive::Keepalive;
use self::resets::ResetScanner;
use self::streams::StreamExecutor;
use super::body::RequestBody;
use super::body::http2::Http2Body;
use super::connection::{
    CONNECTION_WINDOW, Connection, HttpService, MAX_HEADER_BYTES, STREAM_WINDOW, ServeOptions,
};
use super::rejections::Protocol;
use super::socket::Socket;

/// The connection preface, which an HTTP/2 client sends first.
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// How long a stopping server waits for a client that has no request in flight.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
/// This limit is far above h2's default, because it is normal for a client that times out to cancel
/// all its requests at once.
const MAX_STREAMS_RESET_BEFORE_ACCEPT: usize = 100_000;

type H2Connection<S> = h2::server::Connection<S, Bytes>;

/// Serves a socket from which the [`PREFACE`] has already been read.
pub async fn serve(socket: impl Socket, service: impl HttpService, connection: Connection) {
    let mut socket = BufferedSocket::new(socket);
    let (keepalive, last_accepted) = (Keepalive::new(connection.options), AtomicU32::new(0));
    let frames = InspectReader::new(socket.clone(), |_| keepalive.record_read());
    let reader = tokio::io::AsyncReadExt::chain(PREFACE, AuthorityRepair::new(frames));
    let mut resets = ResetScanner::new(&last_accepted);
    let writer = InspectWriter::new(socket.clone(), |written| {
        resets.scan(written, |cause| connection.reject(Protocol::Http2, cause));
    });

    let streams = StreamExecutor::new();
    let (streams_ref, connection_ref, last_accepted_ref) = (&streams, &connection, &last_accepted);
    let accept = move |request, sender: SendResponse<Bytes>| {
        last_accepted_ref.store(sender.stream_id().as_u32(), Relaxed);
        streams_ref.add(serve_stream(service.clone(), connection_ref, request, sender));
    };
    let connection_future = drive(tokio::io::join(reader, writer), &connection, &keepalive, accept);
    match streams.run(socket.clone(), connection_future).await {
        // Closing a socket that the client still writes to would discard the responses that the
        // client has not read yet.
        Ok(Ok(Closed::ByClient)) if connection.stop.is_cancelled() => {
            let _ =
                timeout(CLOSE_TIMEOUT, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await;
        }
        Ok(Ok(_)) => {}
        Ok(Err(error)) if error.is_library() => {
            connection.reject(Protocol::Http2, format_args!("http2: {error}"));
        }
        Ok(Err(error)) => debug!(%error, "a connection closed with an error"),
        Err(error) => debug!(%error, "a connection closed with an error"),
    }
}

/// The reason why a connection ended without an error.
enum Closed {
    /// The client closed the connection, or acknowledged the server's GOAWAY.
    ByClient,
    /// The client did not acknowledge a keepalive ping, or the ping that follows GOAWAY.
    Unresponsive,
}

/// Runs the connection until it ends, and calls `accept` with each request.
async fn drive<S: Socket>(
    socket: S,
    connection: &Connection,
    keepalive: &Keepalive,
    mut accept: impl FnMut(Request<RecvStream>, SendResponse<Bytes>),
) -> Result<Closed, h2::Error> {
    let mut h2: H2Connection<S> = builder(connection.options).handshake(socket).await?;
    let pings = h2.ping_pong().expect("it is taken only here");
    tokio::select! {
        biased;
        outcome = accept_all(&mut h2, &mut accept) => return outcome,
        () = keepalive.until_unresponsive(pings) => return Ok(Closed::Unresponsive),
        () = connection.stop.cancelled() => h2.graceful_shutdown(),
    }
    // h2 closes the connection only once the client has acknowledged a ping, which an idle client
    // may not even read.
    loop {
        match timeout(CLOSE_TIMEOUT, accept_all(&mut h2, &mut accept)).await {
            Ok(outcome) => return outcome,
            Err(_) if h2.has_streams() => {}
            Err(_) => break,
        }
    }
    h2.abrupt_shutdown(Reason::NO_ERROR);
    poll_fn(|context| h2.poll_closed(context)).await.map(|()| Closed::Unresponsive)
}

async fn accept_all<S: Socket>(
    h2: &mut H2Connection<S>,
    mut accept: impl FnMut(Request<RecvStream>, SendResponse<Bytes>),
) -> Result<Closed, h2::Error> {
    while let Some((request, sender)) = h2.accept().await.transpose()? {
        accept(request, sender);
    }
    Ok(Closed::ByClient)
}

async fn serve_stream(
    service: impl HttpService,
    connection: &Connection,
    request: Request<RecvStream>,
    sender: SendResponse<Bytes>,
) {
    let (head, stream) = request.into_parts();
    let is_head_request = head.method == Method::HEAD;
    let (data, frame_receiver) = Http2Body::new(stream);
    let request = connection.prepare(Request::from_parts(head, RequestBody::Http2(data)));

    let mut receiving =
        pin!(OptionFuture::from(frame_receiver.map(|frame_receiver| frame_receiver.run())).fuse());
    let mut sending = pin!(response::send(service.oneshot(request), sender, is_head_request));
    // An error means that the stream or its connection is gone, so it cannot be reported to the
    // client.
    let _ = poll_fn(|context| {
        let _ = receiving.as_mut().poll(context);
        sending.as_mut().poll(context)
    })
    .await;
}

fn builder(options: ServeOptions) -> Builder {
    let mut builder = Builder::new();
    builder
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(options.max_concurrent_streams)
        .max_header_list_size(MAX_HEADER_BYTES as u32)
        .max_pending_accept_reset_streams(MAX_STREAMS_RESET_BEFORE_ACCEPT)
        .max_local_error_reset_streams(None)
        // This needs no limit, because frames stay in h2 only until their stream next runs. See
        // `body::http2`.
        .data_frame_budget(usize::MAX);
    builder
}
