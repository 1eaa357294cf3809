//! Encodes large responses within the [memory quota](super::memory_quota).

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tonic::{Request, Status};

use super::encode::{Frame, PREFIX_BYTES, Response, prefixed};
use super::memory_quota::Share;
use crate::api::consistency::WriteConsistency;
use crate::api::{Api, status};
use crate::net::{ConnHandle, Remote};

/// An answer up to this size goes the ordinary way.
pub const SMALL_BYTES: usize = 64 << 10;
/// A page of a list, or a slice of history, ends with the key that takes it past this.
pub const PAGE_BYTES: usize = 1 << 20;
/// A longer list is sent a page at a time. Any other answer that long is encoded off the threads
/// that serve clients.
pub const LONG_BYTES: usize = 4 << 20;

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
        // At a stream's first wait, the body hands over the small messages that it has batched, and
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
    ) -> Result<Frame<T>, Status> {
        let bytes = message.encoded_len();
        if bytes <= SMALL_BYTES {
            return Ok(Frame::Message(message));
        }
        let large = async move {
            let share = self.enough_room(recipient, bytes, share).await;
            self.encode(message, share).await
        };
        Box::pin(large).await.map(Frame::Encoded)
    }

    /// Like [`Self::pack`], for a message whose last fields are encoded already.
    pub(in crate::api) async fn pack_joined<T: Message>(
        &self,
        recipient: &Recipient,
        head: &T,
        tail: Bytes,
        share: Option<Share>,
    ) -> Result<Frame<T>, Status> {
        let (bytes, head) = (head.encoded_len() + tail.len(), prefixed(head, tail.len())?);
        let join = move || [&head[..], &tail].concat();
        if bytes <= SMALL_BYTES {
            return Ok(Frame::Encoded(join().into()));
        }
        let large = async move {
            let share = self.enough_room(recipient, PREFIX_BYTES + bytes, share).await;
            match bytes {
                ..=LONG_BYTES => Ok(share.fill(join())),
                _ => self.blocking(move || Ok(share.fill(join()))).await,
            }
        };
        Box::pin(large).await.map(Frame::Encoded)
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
    Ok(share.fill(prefixed(message, 0)?))
}
