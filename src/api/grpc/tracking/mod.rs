//! Follows a gRPC call from its first byte to its status, for the metrics, the trace and the log.

mod framing;
mod log;
mod meter;

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::BoxError;
use tracing::{Level, Span, enabled, field, info_span};

use self::framing::Framing;
use self::log::RpcStats;
use self::meter::Traffic;
pub use self::meter::{Meter, Meters};
use super::encode::GRPC_STATUS;
use crate::net::{Disconnected, Remote};

/// A call under way. It is recorded when dropped, which also covers a client that goes away.
pub struct Call {
    /// How many calls of its method were open when it began.
    pub open_before: usize,
    shared: Arc<Shared>,
    span: Span,
    remote: Option<SocketAddr>,
    began: Instant,
    /// For a unary call, which is not slow just because its client reads slowly.
    responded_after: Option<Duration>,
    response_bytes: u64,
    code: Code,
}

/// What the request's body, which the service owns, tells the call.
struct Shared {
    meter: Arc<Meter>,
    request_bytes: AtomicU64,
    /// The first chunk of a unary request, in case the call is logged.
    first_chunk: OnceLock<Bytes>,
    is_disconnected: AtomicBool,
}

impl Call {
    pub fn begin<B>(meter: &Arc<Meter>, request: Request<B>) -> (Self, Request<Body>)
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let headers = request.headers();
        let open_before = meter.begin(headers);
        // The fields are computed only if spans are being exported.
        let span = info_span!(
            target: "rpc",
            parent: None,
            "rpc",
            rpc.service = meter.method.parent_service().full_name(),
            rpc.method = meter.method.name(),
            traceparent = headers.get("traceparent").and_then(|value| value.to_str().ok()),
            rpc.grpc.status_code = field::Empty,
        );
        let shared = Arc::new(Shared {
            meter: meter.clone(),
            request_bytes: AtomicU64::new(0),
            first_chunk: OnceLock::new(),
            is_disconnected: AtomicBool::new(false),
        });
        let call = Self {
            open_before,
            shared: shared.clone(),
            span,
            remote: request.extensions().get::<Remote>().and_then(|remote| remote.address),
            began: Instant::now(),
            responded_after: None,
            response_bytes: 0,
            code: Code::Cancelled,
        };
        (
            call,
            request.map(|body| {
                Body::new(CountedRequest { body, framing: Framing::default(), shared })
            }),
        )
    }

    pub fn answer(mut self, response: Response<Body>) -> Response<Body> {
        // An early failure is in the headers, and has no body.
        if let Some(code) = code_in(response.headers()) {
            self.code = code;
            return response;
        }
        self.responded_after = self.shared.meter.slow_after.map(|_| self.began.elapsed());
        let (framing, call) = (Framing::default(), Some(self));
        response.map(|body| Body::new(CountedResponse { body, framing, call }))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Shared { meter, request_bytes, first_chunk, is_disconnected } = &*self.shared;
        // A service reports a lost client as an error, which must not trip alerts on errors.
        let code = if is_disconnected.load(Relaxed) { Code::Cancelled } else { self.code };
        let elapsed = self.responded_after.unwrap_or_else(|| self.began.elapsed());
        meter.end(code, elapsed);
        self.span.record("rpc.grpc.status_code", code as i64);
        let is_slow = meter.slow_after.is_some_and(|limit| elapsed > limit);
        if is_slow || enabled!(Level::DEBUG) {
            let stats = RpcStats {
                method: &meter.method,
                remote: self.remote,
                elapsed,
                code,
                first_chunk: first_chunk.get().map_or(&[], |first_chunk| first_chunk),
                request_bytes: request_bytes.load(Relaxed),
                response_bytes: self.response_bytes,
            };
            stats.log(is_slow);
        }
    }
}

fn code_in(headers: &HeaderMap) -> Option<Code> {
    headers.get(GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes()))
}

/// Counts a chunk, and returns how many of its bytes belong to messages.
fn count(traffic: &Traffic, framing: &mut Framing, chunk: &[u8]) -> u64 {
    let counts = framing.count(chunk);
    traffic.messages.inc_by(counts.messages);
    traffic.bytes.inc_by(counts.bytes);
    counts.bytes
}

struct CountedRequest<B> {
    body: B,
    framing: Framing,
    shared: Arc<Shared>,
}

impl<B> http_body::Body for CountedRequest<B>
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Unpin,
{
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, framing, shared } = self.get_mut();
        let frame = ready!(Pin::new(body).poll_frame(context).map_err(Into::into));
        match frame.as_ref().map(|frame| frame.as_ref().map(Frame::data_ref)) {
            Some(Ok(Some(chunk))) => {
                let bytes = count(&shared.meter.received, framing, chunk);
                shared.request_bytes.fetch_add(bytes, Relaxed);
                if shared.meter.slow_after.is_some() {
                    shared.first_chunk.get_or_init(|| chunk.clone());
                }
            }
            Some(Err(error)) if error.is::<Disconnected>() => {
                shared.is_disconnected.store(true, Relaxed);
            }
            _ => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

struct CountedResponse {
    body: Body,
    framing: Framing,
    call: Option<Call>,
}

impl http_body::Body for CountedResponse {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, framing, call } = self.get_mut();
        let frame = ready!(Pin::new(body).poll_frame(context));
        if let Some(Ok(frame)) = &frame {
            if let (Some(chunk), Some(call)) = (frame.data_ref(), call.as_mut()) {
                call.response_bytes += count(&call.shared.meter.sent, framing, chunk);
            } else if let Some(mut ended) = call.take() {
                // Recorded now, so that a client that has its answer finds it in the metrics.
                ended.code = frame.trailers_ref().and_then(code_in).unwrap_or(Code::Unknown);
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
