//! Encodes large responses within the [memory quota](super::memory_quota).
//!
//! A handler estimates the size of its response, reserves that much, and only then reads the
//! values. A small response needs no permit, and is left for the response body to encode.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Status;

use super::encode::{PREFIX_BYTES, Response, ResponseMessage, RpcResult, prefixed};
use super::errors;
use super::memory_quota::{MemoryQuota, Permit};
use crate::api::pool::FairPool;
use crate::metrics::Registry;
use crate::net::ConnHandle;

/// A response of up to this size is small, and does not count against the quota.
pub const MAX_UNRESERVED_BYTES: usize = 64 << 10;
/// A page of a range ends with the key that takes it past this size.
pub const PAGE_BYTES: usize = 1 << 20;
/// A range above this size is sent a page at a time. Any other response above it is encoded in the
/// pool, and not on the threads that serve clients.
pub const LARGE_RESPONSE_BYTES: usize = 4 << 20;
/// How long a unary RPC waits for its permit.
const RESERVE_TIMEOUT: Duration = Duration::from_secs(10);

/// An extension that marks a request whose response messages must not be sent in pieces.
#[derive(Clone)]
pub struct UnsplitMessages;

/// Where the responses of an RPC go.
#[derive(Clone)]
pub struct ResponseSink {
    pub conn: Arc<ConnHandle>,
    /// Whether a message may be sent [in pieces](Response::in_pieces).
    pub accepts_pieces: bool,
}

/// Reserves memory for responses, and encodes them into it.
///
/// A caller must not hold one [`Permit`] while it waits for another, since that could deadlock.
pub struct ResponseEncoder {
    quota: Arc<MemoryQuota>,
    quota_bytes: usize,
    /// The largest size of a page: [`PAGE_BYTES`], and one more key with its value.
    max_page_bytes: usize,
    /// Limits the pages that are read at once, so that long ranges leave CPU time to other requests.
    page_reads: Semaphore,
    pool: Arc<FairPool>,
}

impl ResponseEncoder {
    pub fn new(
        quota_bytes: usize,
        max_message_bytes: usize,
        cores: usize,
        pool: Arc<FairPool>,
        registry: &Registry,
    ) -> Self {
        Self {
            quota: MemoryQuota::new(quota_bytes, registry),
            quota_bytes,
            max_page_bytes: PAGE_BYTES.saturating_add(max_message_bytes),
            page_reads: Semaphore::new(2 * cores),
            pool,
        }
    }

    /// Reserves memory for a unary response, unless it is small. The wait has a timeout.
    pub async fn reserve(
        &self,
        sink: &ResponseSink,
        bytes: usize,
    ) -> Result<Option<Permit>, Status> {
        if bytes <= MAX_UNRESERVED_BYTES {
            return Ok(None);
        }
        let permit = tokio::time::timeout(RESERVE_TIMEOUT, self.quota.reserve(&sink.conn, bytes));
        Box::pin(permit).await.map(Some).map_err(|_| {
            let flag = "max-response-bytes-in-flight";
            errors::over_limit("bytes of answers in flight", flag, self.quota_bytes)
        })
    }

    /// Reserves memory for a message of a stream, however long that takes.
    pub async fn reserve_in_stream(&self, sink: &ResponseSink, bytes: usize) -> Permit {
        // Yield first, so that the body sends the small messages that it has batched. The body does
        // not poll the stream again until the client has read them. Without the yield, this stream
        // could hold a permit, or be queued for one, during that wait.
        tokio::task::yield_now().await;
        self.quota.reserve(&sink.conn, bytes).await
    }

    /// Reserves memory for one page of a range.
    pub async fn reserve_page(&self, sink: &ResponseSink) -> Permit {
        self.reserve_in_stream(sink, self.max_page_bytes).await
    }

    /// Waits until another page of a long range may be read. The result is held during the read.
    pub async fn begin_page_read(&self) -> SemaphorePermit<'_> {
        self.page_reads.acquire().await.expect("the semaphore is never closed")
    }

    /// Responds with a message that was cheap to build, but may be large to send.
    pub async fn respond<T: Message + 'static>(
        &self,
        sink: &ResponseSink,
        message: T,
    ) -> RpcResult<T> {
        let permit = self.reserve(sink, message.encoded_len()).await?;
        self.respond_with_permit(message, permit).await
    }

    /// Responds with a message for which [`Self::reserve`] has been called already.
    pub async fn respond_with_permit<T: Message + 'static>(
        &self,
        message: T,
        permit: Option<Permit>,
    ) -> RpcResult<T> {
        match permit {
            None => Ok(Response::new(message)),
            Some(permit) => Box::pin(self.encode(message, permit)).await.map(Response::encoded),
        }
    }

    /// Prepares a message of a stream. `permit` is what was reserved for reading it, if anything.
    pub async fn prepare_message<T: Message + 'static>(
        &self,
        sink: &ResponseSink,
        message: T,
        permit: Option<Permit>,
    ) -> Result<ResponseMessage<T>, Status> {
        let bytes = message.encoded_len();
        if bytes <= MAX_UNRESERVED_BYTES {
            return Ok(ResponseMessage::Unencoded(message));
        }
        let large = async move {
            let permit = self.reserve_at_least(sink, bytes, permit).await;
            self.encode(message, permit).await
        };
        Box::pin(large).await.map(ResponseMessage::Encoded)
    }

    /// Like [`Self::prepare_message`], for a message whose last fields are encoded already, in `tail`.
    pub async fn prepare_message_with_tail<T: Message>(
        &self,
        sink: &ResponseSink,
        head: &T,
        tail: Bytes,
        permit: Option<Permit>,
    ) -> Result<ResponseMessage<T>, Status> {
        let (bytes, head) = (head.encoded_len() + tail.len(), prefixed(head, tail.len())?);
        let join = move || [&head[..], &tail].concat();
        if bytes <= MAX_UNRESERVED_BYTES {
            return Ok(ResponseMessage::Encoded(join().into()));
        }
        let large = async move {
            let permit = self.reserve_at_least(sink, PREFIX_BYTES + bytes, permit).await;
            match bytes {
                ..=LARGE_RESPONSE_BYTES => Ok(permit.attach(join())),
                _ => self.pool.run(move || permit.attach(join())).await,
            }
        };
        Ok(ResponseMessage::Encoded(Box::pin(large).await?))
    }

    /// Keeps `permit` if it is large enough, and otherwise releases it before waiting for another.
    async fn reserve_at_least(
        &self,
        sink: &ResponseSink,
        bytes: usize,
        permit: Option<Permit>,
    ) -> Permit {
        match permit.filter(|permit| permit.bytes() >= bytes) {
            Some(permit) => permit,
            None => self.reserve_in_stream(sink, bytes).await,
        }
    }

    async fn encode(
        &self,
        message: impl Message + 'static,
        permit: Permit,
    ) -> Result<Bytes, Status> {
        match permit.bytes() {
            ..=LARGE_RESPONSE_BYTES => permit.encode(&message),
            _ => self.pool.run(move || permit.encode(&message)).await?,
        }
    }
}
