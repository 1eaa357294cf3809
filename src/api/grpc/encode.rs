//! A handler's [`Response`], and its encoding as an HTTP body. Every response leaves this way.
//!
//! The body is polled on the threads that serve all clients, so it encodes only small messages.
//! A handler encodes a large one itself, within the memory quota, and hands over the bytes.
//! Responses are never compressed.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame as HttpFrame;
use prost::Message;
use tonic::Status;
use tonic::body::Body;

/// Each message is preceded by a compression flag and four bytes of length.
pub const PREFIX_BYTES: usize = 5;
pub const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
/// etcd's limit on the size of a response.
const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;
/// Messages of a stream that are ready together are sent together, until they reach this size.
const BATCH_BYTES: usize = 32 << 10;

/// One message of a response.
pub enum ResponseMessage<T> {
    /// A message that is left for the body to encode.
    Unencoded(T),
    /// A message that is encoded already, with its prefix.
    Encoded(Bytes),
}

/// The response to an RPC: one message of the type `T`, or a stream of them.
pub struct Response<T> {
    metadata: HeaderMap,
    content: Content<T>,
}

/// What every handler returns.
pub type RpcResult<T> = Result<Response<T>, Status>;

enum Content<T> {
    Single(ResponseMessage<T>),
    Pieces(Frames<T>),
    Stream(Frames<T>),
}

type Frames<T> = BoxStream<'static, Result<ResponseMessage<T>, Status>>;

impl<T: Message + 'static> Response<T> {
    /// A unary response.
    pub fn new(message: T) -> Self {
        Self::of(Content::Single(ResponseMessage::Unencoded(message)))
    }

    /// A unary response that is encoded already, with its prefix.
    pub fn encoded(bytes: Bytes) -> Self {
        Self::of(Content::Single(ResponseMessage::Encoded(bytes)))
    }

    /// A unary response whose prefix and message are the concatenation of `pieces`. An error
    /// resets the HTTP/2 stream, because a status cannot follow a part of a message.
    pub fn in_pieces(pieces: impl Stream<Item = Result<Bytes, Status>> + Send + 'static) -> Self {
        Self::of(Content::Pieces(pieces.map_ok(ResponseMessage::Encoded).boxed()))
    }

    /// A stream of responses. An error ends it, and becomes the status of the RPC.
    pub fn stream(
        frames: impl Stream<Item = Result<ResponseMessage<T>, Status>> + Send + 'static,
    ) -> Self {
        Self::of(Content::Stream(frames.boxed()))
    }

    fn of(content: Content<T>) -> Self {
        Self { metadata: HeaderMap::new(), content }
    }

    pub fn with_metadata(mut self, key: &'static str, value: &'static str) -> Self {
        self.metadata.insert(key, HeaderValue::from_static(value));
        self
    }

    pub(super) fn into_http(self) -> Result<http::Response<Body>, Status> {
        let is_in_pieces = matches!(self.content, Content::Pieces(_));
        let (encoded, frames) = match self.content {
            Content::Single(ResponseMessage::Unencoded(message)) => {
                (Some(prefixed(&message, 0)?.into()), None)
            }
            Content::Single(ResponseMessage::Encoded(bytes)) => (Some(bytes), None),
            Content::Pieces(frames) | Content::Stream(frames) => (None, Some(frames)),
        };
        let (batch, outcome) = (BytesMut::new(), Some(Ok(())));
        let body = ResponseBody { batch, encoded, frames, outcome, is_in_pieces };
        let mut response = http::Response::new(Body::new(body));
        *response.headers_mut() = self.metadata;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        Ok(response)
    }
}

/// Encodes a message behind its prefix. The prefix also counts `more_bytes` of further encoded
/// fields, which the caller sends next.
pub fn prefixed(message: &impl Message, more_bytes: usize) -> Result<Vec<u8>, Status> {
    let own_bytes = message.encoded_len();
    let length = checked_length(own_bytes + more_bytes)?;
    let mut buffer = Vec::with_capacity(PREFIX_BYTES + own_bytes);
    append(&mut buffer, length, message);
    Ok(buffer)
}

fn checked_length(length: usize) -> Result<u32, Status> {
    if length > MAX_MESSAGE_BYTES {
        return Err(Status::resource_exhausted(format!(
            "grpc: trying to send message larger than max ({length} vs. {MAX_MESSAGE_BYTES})"
        )));
    }
    Ok(length as u32)
}

fn append(buffer: &mut impl BufMut, length: u32, message: &impl Message) {
    buffer.put_u8(0);
    buffer.put_u32(length);
    message.encode(buffer).expect("the buffer can grow");
}

/// The body of every response. It sends `batch`, then `encoded`, then the rest of `frames`, and
/// finally `outcome` as the trailers.
struct ResponseBody<T> {
    /// The small messages that have been encoded since the last data frame.
    batch: BytesMut,
    /// Bytes that the handler encoded. They are passed on without a copy.
    encoded: Option<Bytes>,
    /// The rest of the stream, until it has ended.
    frames: Option<Frames<T>>,
    /// The status for the trailers, until they have been sent.
    outcome: Option<Result<(), Status>>,
    is_in_pieces: bool,
}

impl<T: Message> ResponseBody<T> {
    /// Takes frames from the stream while they are ready, until there is enough to send.
    fn fill(&mut self, context: &mut Context) -> Result<(), Status> {
        while self.encoded.is_none()
            && self.batch.len() < BATCH_BYTES
            && let Some(frames) = &mut self.frames
            && let Poll::Ready(frame) = frames.poll_next_unpin(context)
        {
            match frame.transpose()? {
                Some(ResponseMessage::Unencoded(message)) => {
                    let length = checked_length(message.encoded_len())?;
                    self.batch.reserve(PREFIX_BYTES + length as usize);
                    append(&mut self.batch, length, &message);
                }
                Some(ResponseMessage::Encoded(bytes)) => self.encoded = Some(bytes),
                None => self.frames = None,
            }
        }
        Ok(())
    }

    fn trailers(&self, outcome: Result<(), Status>) -> Result<HeaderMap, Status> {
        let mut trailers = HeaderMap::with_capacity(1);
        match outcome {
            Ok(()) => drop(trailers.insert(GRPC_STATUS, HeaderValue::from_static("0"))),
            Err(status) if self.is_in_pieces => return Err(status),
            Err(status) => status.add_header(&mut trailers)?,
        }
        Ok(trailers)
    }
}

impl<T: Message> http_body::Body for ResponseBody<T> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<HttpFrame<Bytes>, Status>>> {
        let body = self.get_mut();
        if let Err(status) = body.fill(context) {
            (body.frames, body.outcome) = (None, Some(Err(status)));
        }
        let data = if body.batch.is_empty() {
            body.encoded.take()
        } else {
            Some(body.batch.split().freeze())
        };
        match data {
            Some(data) => Poll::Ready(Some(Ok(HttpFrame::data(data)))),
            None if body.frames.is_some() => Poll::Pending,
            None => {
                let trailers = body.outcome.take().map(|outcome| body.trailers(outcome));
                Poll::Ready(trailers.map(|trailers| trailers.map(HttpFrame::trailers)))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.outcome.is_none()
    }
}

#[cfg(test)]
mod tests {
    use chainfire_proto::etcdserverpb::LeaseStatus;
    use futures_util::stream;
    use http_body_util::BodyStream;

    use super::*;

    /// Describes each HTTP frame of a response.
    async fn sent(response: Response<LeaseStatus>) -> Vec<String> {
        let frames = BodyStream::new(response.into_http().unwrap().into_body());
        let describe = |frame: Result<HttpFrame<Bytes>, _>| match frame.map(HttpFrame::into_data) {
            Ok(Ok(data)) => format!("{} bytes", data.len()),
            Ok(Err(frame)) => format!("status {:?}", frame.trailers_ref().unwrap()[GRPC_STATUS]),
            Err(_) => "reset".into(),
        };
        frames.map(describe).collect().await
    }

    /// A message of 7 bytes with its prefix.
    fn small() -> Result<ResponseMessage<LeaseStatus>, Status> {
        Ok(ResponseMessage::Unencoded(LeaseStatus { id: 1 }))
    }

    #[tokio::test]
    async fn small_messages_are_batched_and_keep_their_place() {
        let (encoded, error) =
            (Ok(ResponseMessage::Encoded(vec![0; 100].into())), Err(Status::aborted("")));
        let frames = stream::iter([small(), small(), encoded, small(), error, small()]);
        let expected = ["14 bytes", "100 bytes", "7 bytes", r#"status "10""#];
        assert_eq!(sent(Response::stream(frames)).await, expected);
    }

    #[tokio::test]
    async fn a_batch_is_bounded() {
        let frames = stream::repeat_with(small).take(5000);
        let expected = ["32774 bytes", "2226 bytes", r#"status "0""#];
        assert_eq!(sent(Response::stream(frames)).await, expected);
    }

    #[tokio::test]
    async fn an_unfinished_message_resets_the_stream() {
        let pieces = stream::iter([Ok(vec![0; 3].into()), Err(Status::aborted(""))]);
        assert_eq!(sent(Response::in_pieces(pieces)).await, ["3 bytes", "reset"]);
    }
}
