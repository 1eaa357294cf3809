//! The tracker of one RPC, and the bodies that report to it.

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

use super::framing::Framing;
use super::log::RpcStats;
use super::meter::{MethodMetrics, Traffic};
use crate::api::grpc::encode::GRPC_STATUS;
use crate::net::{Disconnected, Remote};

/// An RPC that is under way. It is recorded when the tracker is dropped, which also happens if the
/// client goes away.
pub struct RpcTracker {
    /// How many RPCs of the same method were open when this one began.
    pub already_open: usize,
    shared: Arc<Shared>,
    span: Span,
    remote: Option<SocketAddr>,
    began: Instant,
    /// How long the handler of a unary RPC took. The time that the client takes to read the
    /// response does not make the RPC slow.
    responded_after: Option<Duration>,
    response_bytes: u64,
    code: Code,
}

/// The state that the tracker shares with the request's body, which the handler owns.
struct Shared {
    meter: Arc<MethodMetrics>,
    request_bytes: AtomicU64,
    /// The first chunk of a unary request, which is kept in case the RPC is logged.
    first_chunk: OnceLock<Bytes>,
    is_disconnected: AtomicBool,
}

impl RpcTracker {
    /// Starts to track a request, and returns it with a body that counts what is read.
    pub fn begin<B>(meter: &Arc<MethodMetrics>, request: Request<B>) -> (Self, Request<Body>)
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let headers = request.headers();
        let already_open = meter.begin(headers);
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
        let tracker = Self {
            already_open,
            shared: shared.clone(),
            span,
            remote: request.extensions().get::<Remote>().and_then(|remote| remote.address),
            began: Instant::now(),
            responded_after: None,
            response_bytes: 0,
            code: Code::Cancelled,
        };
        (
            tracker,
            request.map(|body| {
                Body::new(CountedRequest { body, framing: Framing::default(), shared })
            }),
        )
    }

    /// Attaches the tracker to the response, so that it is dropped when the status has been sent.
    pub fn track_response(mut self, response: Response<Body>) -> Response<Body> {
        // A failure before any response has its status in the headers, and no body.
        if let Some(code) = code_in(response.headers()) {
            self.code = code;
            return response;
        }
        self.responded_after = self.shared.meter.slow_after.map(|_| self.began.elapsed());
        let (framing, tracker) = (Framing::default(), Some(self));
        response.map(|body| Body::new(CountedResponse { body, framing, tracker }))
    }
}

impl Drop for RpcTracker {
    fn drop(&mut self) {
        let Shared { meter, request_bytes, first_chunk, is_disconnected } = &*self.shared;
        // A handler reports a lost client as an error, which must not trigger alerts on errors.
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
    tracker: Option<RpcTracker>,
}

impl http_body::Body for CountedResponse {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, framing, tracker } = self.get_mut();
        let frame = ready!(Pin::new(body).poll_frame(context));
        if let Some(Ok(frame)) = &frame {
            if let (Some(chunk), Some(tracker)) = (frame.data_ref(), tracker.as_mut()) {
                tracker.response_bytes += count(&tracker.shared.meter.sent, framing, chunk);
            } else if let Some(mut ended) = tracker.take() {
                // The RPC is recorded before its status is sent, so that a client that has the
                // status finds the RPC in the metrics.
                ended.code = frame.trailers_ref().and_then(code_in).unwrap_or(Code::Unknown);
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
