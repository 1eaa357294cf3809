//! Serves one HTTP/1 connection with hyper.
//!
//! The server accepts as many headers as real clients send to Go's server, and it responds to a
//! probe that half-closes its connection after the request. Every request that hyper rejects is
//! counted and logged.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};

use futures_util::TryFutureExt;
use futures_util::task::AtomicWaker;
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tower::ServiceExt;
use tracing::debug;

use super::body::RequestBody;
use super::connection::{Connection, HttpService, MAX_HEADER_BYTES};
use super::rejections::Protocol;
use super::socket::Socket;
use super::tls;

/// The limit on the number of headers. Go limits only their total size, but hyper needs a count.
const MAX_HEADERS: usize = 4096;

/// Serves a socket from which the bytes `start` have already been read.
pub async fn serve(
    start: Vec<u8>,
    socket: impl Socket + 'static,
    service: impl HttpService,
    connection: Connection,
) {
    if start.first() == Some(&tls::HANDSHAKE_RECORD) {
        return connection.reject(Protocol::Tls, "tls: a handshake came to a URL without TLS");
    }
    let (reader, writer) = tokio::io::split(socket);
    let half_close = Arc::<HalfClose>::default();
    let reader =
        Reader { reader: io::Cursor::new(start).chain(reader), half_close: half_close.clone() };
    let connection = &connection;
    let service = service_fn(move |request: Request<Incoming>| {
        let delay = request.method().is_safe().then(|| half_close.delay());
        service.clone().oneshot(connection.prepare(request.map(RequestBody::Http1))).map_ok(
            |response| {
                response.map(|body| {
                    body.map_err(move |error| {
                        let _held_until_the_body_is_dropped = &delay;
                        error
                    })
                })
            },
        )
    });

    let mut builder = Builder::new();
    // The header timeout is off. It would also close idle connections, just as a client's pool
    // sends its next request on one.
    builder.header_read_timeout(None).max_headers(MAX_HEADERS).max_buf_size(MAX_HEADER_BYTES);
    let socket = TokioIo::new(tokio::io::join(reader, writer));
    let mut serving = pin!(builder.serve_connection(socket, service).with_upgrades());
    let outcome = tokio::select! {
        biased;
        outcome = &mut serving => outcome,
        () = connection.stop.cancelled() => {
            serving.as_mut().graceful_shutdown();
            serving.await
        }
    };
    match outcome {
        Ok(()) => {}
        Err(error) if error.is_parse() => {
            connection.reject(Protocol::Http1, format_args!("http: {error}"));
        }
        Err(error) => debug!(%error, "a connection closed with an error"),
    }
}

/// Hides the end of a client's input from hyper while a safe request, such as a GET, is being
/// served.
///
/// A server cannot tell a client that has half-closed its connection from one that has gone. hyper
/// can be set either to drop the request in both cases, or to notice neither. A probe needs its
/// response, whereas a waiting Lock request must be cancelled, so the HTTP method decides.
#[derive(Default)]
struct HalfClose {
    is_delayed: AtomicBool,
    reader: AtomicWaker,
}

/// A guard that hides the end of the input until it is dropped.
struct Delay(Arc<HalfClose>);

impl HalfClose {
    fn delay(self: &Arc<Self>) -> Delay {
        self.is_delayed.store(true, SeqCst);
        Delay(self.clone())
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        self.0.is_delayed.store(false, SeqCst);
        self.0.reader.wake();
    }
}

struct Reader<R> {
    reader: R,
    half_close: Arc<HalfClose>,
}

impl<R: AsyncRead + Unpin> AsyncRead for Reader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let filled = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.reader).poll_read(context, buffer));
        let is_end = match &read {
            Ok(()) => buffer.filled().len() == filled,
            // With TLS, this is how an end without a close_notify alert appears.
            Err(error) => error.kind() == io::ErrorKind::UnexpectedEof,
        };
        if is_end {
            self.half_close.reader.register(context.waker());
            if self.half_close.is_delayed.load(SeqCst) {
                return Poll::Pending;
            }
        }
        Poll::Ready(read)
    }
}
