//! How large answers leave: within the [budget](super::budget), and around tonic's encoder.
//!
//! That encoder runs on the threads that serve every client, needs a whole message at once, and
//! keeps its largest buffer for the life of a stream. So a handler encodes a large answer itself,
//! and leaves a [`Detour`] for the router to apply to the response's body.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::{BufMut, Bytes};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http_body::{Body as _, Frame};
use http_body_util::{BodyStream, StreamBody};
use parking_lot::Mutex;
use prost::Message;
use tonic::body::Body;
use tonic::{Request, Response, Status};

use super::memory_quota::Share;
use super::streams::Replies;
use crate::api::consistency::WriteConsistency;
use crate::api::{Api, status};
use crate::net::{ConnHandle, Remote};

/// A message travels behind a flag for compression and four bytes of length.
pub const PREFIX_BYTES: usize = 5;
/// An answer up to this size goes the ordinary way.
pub const SMALL_BYTES: usize = 64 << 10;
/// A page of a list, or a slice of history, ends with the key that takes it past this.
pub const PAGE_BYTES: usize = 1 << 20;
/// A longer list is sent a page at a time. Any other answer that long is encoded off the threads
/// that serve clients.
pub const LONG_BYTES: usize = 4 << 20;
/// etcd's limit on an answer.
const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;
/// How long a unary call waits for its share.
const PATIENCE: Duration = Duration::from_secs(10);

/// Marks a request whose answers must each come in one piece.
#[derive(Clone)]
pub struct WholeAnswers;

/// Where a call's answers go.
#[derive(Clone)]
pub struct Recipient {
    pub conn: Arc<ConnHandle>,
    pub takes_pieces: bool,
}

impl Recipient {
    pub fn of<T>(request: &Request<T>) -> Self {
        let extensions = request.extensions();
        Self {
            conn: extensions.get().map(|remote: &Remote| remote.conn.clone()).unwrap_or_default(),
            takes_pieces: extensions.get::<WholeAnswers>().is_none(),
        }
    }
}

/// A message of a stream.
pub enum Parcel<T> {
    Small(T),
    /// Encoded, with its prefix.
    Large(Bytes),
}

impl Api {
    /// Room for a unary call's answer, unless that is small.
    pub(in crate::api) async fn room_for(
        &self,
        recipient: &Recipient,
        bytes: usize,
    ) -> Result<Option<Share>, Status> {
        if bytes <= SMALL_BYTES {
            return Ok(None);
        }
        let share = tokio::time::timeout(PATIENCE, self.budget.reserve(&recipient.conn, bytes));
        Box::pin(share).await.map(Some).map_err(|_| {
            let limit = self.config.max_response_bytes_in_flight;
            status::over_limit("bytes of answers in flight", "max-response-bytes-in-flight", limit)
        })
    }

    /// Answers a unary call with a message that was cheap to make, but may be large to send.
    pub(in crate::api) async fn within_budget<T: Message + Default + 'static>(
        &self,
        recipient: &Recipient,
        message: T,
    ) -> Result<Response<T>, Status> {
        let share = self.room_for(recipient, message.encoded_len()).await?;
        self.answer(message, share, WriteConsistency::Majority).await
    }

    pub(in crate::api) async fn room_for_page(&self, recipient: &Recipient) -> Share {
        self.room_in_stream(recipient, PAGE_BYTES.saturating_add(self.max_message_bytes())).await
    }

    pub(in crate::api) async fn room_in_stream(
        &self,
        recipient: &Recipient,
        bytes: usize,
    ) -> Share {
        // At a stream's first wait, tonic hands over the small messages that it has gathered, and
        // the stream is not polled again until the client takes them. It must have no room then.
        tokio::task::yield_now().await;
        self.budget.reserve(&recipient.conn, bytes).await
    }

    /// Readies a stream's message. `share` is the room that it was read into, if any.
    pub(in crate::api) async fn pack<T: Message + 'static>(
        &self,
        recipient: &Recipient,
        message: T,
        share: Option<Share>,
    ) -> Result<Parcel<T>, Status> {
        let bytes = message.encoded_len();
        if bytes <= SMALL_BYTES {
            return Ok(Parcel::Small(message));
        }
        let large = async move {
            let share = self.enough_room(recipient, bytes, share).await;
            self.encode(message, share).await
        };
        Box::pin(large).await.map(Parcel::Large)
    }

    /// Like [`Self::pack`], for a message whose last fields are encoded already.
    pub(in crate::api) async fn pack_joined<T: Message>(
        &self,
        recipient: &Recipient,
        head: &T,
        tail: Bytes,
        share: Option<Share>,
    ) -> Result<Parcel<T>, Status> {
        let (bytes, head) = (head.encoded_len() + tail.len(), opening(head, tail.len())?);
        let join = move || [&head[..], &tail].concat();
        if bytes <= SMALL_BYTES {
            return Ok(Parcel::Large(join().into()));
        }
        let large = async move {
            let share = self.enough_room(recipient, PREFIX_BYTES + bytes, share).await;
            match bytes {
                ..=LONG_BYTES => Ok(share.fill(join())),
                _ => self.blocking(move || Ok(share.fill(join()))).await,
            }
        };
        Box::pin(large).await.map(Parcel::Large)
    }

    /// Keeps `share` if it is large enough, and otherwise gives it up before waiting for another.
    async fn enough_room(
        &self,
        recipient: &Recipient,
        bytes: usize,
        share: Option<Share>,
    ) -> Share {
        match share.filter(|share| share.bytes >= bytes) {
            Some(share) => share,
            None => self.room_in_stream(recipient, bytes).await,
        }
    }

    pub(in crate::api) async fn encode(
        &self,
        message: impl Message + 'static,
        share: Share,
    ) -> Result<Bytes, Status> {
        match share.bytes {
            ..=LONG_BYTES => encode(&message, share),
            _ => self.blocking(move || Ok(encode(&message, share))).await?,
        }
    }
}

pub fn encode(message: &impl Message, share: Share) -> Result<Bytes, Status> {
    Ok(share.fill(opening(message, 0)?))
}

/// A message behind its prefix, which counts `more_bytes` of further fields that are to follow.
pub fn opening(message: &impl Message, more_bytes: usize) -> Result<Vec<u8>, Status> {
    let own_bytes = message.encoded_len();
    let length = own_bytes + more_bytes;
    if length > MAX_MESSAGE_BYTES {
        return Err(Status::resource_exhausted(format!(
            "grpc: trying to send message larger than max ({length} vs. {MAX_MESSAGE_BYTES})"
        )));
    }
    let mut framed = Vec::with_capacity(PREFIX_BYTES + own_bytes);
    framed.put_u8(0);
    framed.put_u32(length as u32);
    message.encode(&mut framed).expect("a vector has room");
    Ok(framed)
}

/// A unary response whose message is already encoded.
pub fn whole<T: Default>(framed: Bytes) -> Response<T> {
    in_pieces(stream::iter([Ok(framed)]))
}

/// A unary response whose prefix and message are the concatenation of `pieces`.
pub fn in_pieces<T: Default>(
    pieces: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
) -> Response<T> {
    Detour::attach(Response::new(T::default()), |stand_in| {
        let trailers = BodyStream::new(stand_in).skip(1);
        Body::new(StreamBody::new(pieces.map_ok(Frame::data).chain(trailers)))
    })
}

/// Gives tonic the small parcels of a stream. A large one is parked, and tonic is told to wait.
/// It then hands over what it has buffered, and the large one follows.
pub fn unpack<T: Send + 'static>(response: Response<Replies<Parcel<T>>>) -> Response<Replies<T>> {
    let parked = Arc::new(Mutex::new(None));
    let waiting = parked.clone();
    let response = response.map(|mut parcels| {
        let small = stream::poll_fn(move |context| {
            if parked.lock().is_none() {
                match ready!(parcels.poll_next_unpin(context)).transpose()? {
                    Some(Parcel::Large(framed)) => *parked.lock() = Some(framed),
                    Some(Parcel::Small(message)) => return Poll::Ready(Some(Ok(message))),
                    None => return Poll::Ready(None),
                }
            }
            Poll::Pending
        });
        small.boxed()
    });
    Detour::attach(response, |mut body| {
        Body::new(StreamBody::new(stream::poll_fn(move |context| {
            let frame = Pin::new(&mut body).poll_frame(context);
            let large = frame.is_pending().then(|| waiting.lock().take()).flatten();
            large.map_or(frame, |framed| Poll::Ready(Some(Ok(Frame::data(framed)))))
        })))
    })
}

type Change = Box<dyn FnOnce(Body) -> Body + Send>;

/// A change to a response's body. It travels as an extension, and those must be `Clone`.
#[derive(Clone)]
pub struct Detour(Arc<Mutex<Option<Change>>>);

impl Detour {
    fn attach<T>(
        mut response: Response<T>,
        change: impl FnOnce(Body) -> Body + Send + 'static,
    ) -> Response<T> {
        response.extensions_mut().insert(Self(Arc::new(Mutex::new(Some(Box::new(change))))));
        response
    }

    pub fn apply(mut response: http::Response<Body>) -> http::Response<Body> {
        match response.extensions_mut().remove().and_then(|Self(change)| change.lock().take()) {
            Some(change) => response.map(change),
            None => response,
        }
    }
}
