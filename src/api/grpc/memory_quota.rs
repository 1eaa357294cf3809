//! The memory quota: the bound on the bytes of large responses that clients have yet to read.
//!
//! A large response gets its permit before its values are read, and releases it when its last byte
//! has gone to the socket. Small responses need no permit, so they never wait here. Each connection
//! has at most one request in the quota's queue, so a connection with many large responses delays
//! the others by one response at most.
//!
//! While requests are waiting, connections that hold permits without reading are closed.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::IntGauge;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tracing::warn;

use super::encode::prefixed;
use crate::metrics::Registry;
use crate::net::ConnHandle;

/// While others wait, a connection that holds a permit must read this much in each
/// [`PROGRESS_PERIOD`].
const MIN_PROGRESS_BYTES: u64 = 256 << 10;
const PROGRESS_PERIOD: Duration = Duration::from_secs(3);
/// While others wait, even a busy connection may leave no response unread for longer than this.
pub const MAX_UNREAD_TIME: Duration = Duration::from_secs(60);
/// How often the waiting requests look for connections to close.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Hands out [`Permit`]s, in the order in which they were asked for.
pub struct MemoryQuota {
    /// Has one permit for each byte of the quota.
    bytes: Arc<Semaphore>,
    /// A response above `max_permit_bytes` would keep all others waiting. Such responses go one at
    /// a time through this semaphore, and take nothing from `bytes`.
    oversized: Arc<Semaphore>,
    max_permit_bytes: u32,
    bytes_in_flight: IntGauge,
    unread: Mutex<UnreadResponses>,
}

/// The encoded responses that are waiting for their clients.
struct UnreadResponses {
    by_id: HashMap<u64, UnreadResponse>,
    last_id: u64,
    checked_at: Instant,
}

struct UnreadResponse {
    conn: Arc<ConnHandle>,
    encoded_at: Instant,
    /// When the current progress period began.
    period_start: Instant,
    /// How many bytes had been sent on the connection at `period_start`.
    sent_before_period: u64,
}

/// Memory that is reserved for one response, or for one piece of it. Dropping it releases it.
pub struct Permit {
    quota: Arc<MemoryQuota>,
    conn: Arc<ConnHandle>,
    acquired: OwnedSemaphorePermit,
    bytes: usize,
}

impl MemoryQuota {
    pub fn new(limit: usize, registry: &Registry) -> Arc<Self> {
        let unread =
            UnreadResponses { by_id: HashMap::new(), last_id: 0, checked_at: Instant::now() };
        Arc::new(Self {
            bytes: Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS))),
            oversized: Arc::new(Semaphore::new(1)),
            max_permit_bytes: (limit / 4).try_into().unwrap_or(u32::MAX),
            bytes_in_flight: registry.add(IntGauge::new(
                "chainfire_response_bytes_in_flight",
                "Bytes of large responses that clients have yet to read.",
            )),
            unread: Mutex::new(unread),
        })
    }

    /// Waits for a permit, and meanwhile closes the connections that leave their responses unread.
    pub async fn reserve(self: &Arc<Self>, conn: &Arc<ConnHandle>, bytes: usize) -> Permit {
        let mut acquiring = pin!(async {
            match u32::try_from(bytes) {
                Ok(bytes) if bytes <= self.max_permit_bytes => {
                    let _first_of_its_connection = conn.memory_queue.lock().await;
                    self.bytes.clone().acquire_many_owned(bytes).await
                }
                _ => self.oversized.clone().acquire_owned().await,
            }
        });
        let acquired = loop {
            match tokio::time::timeout(CHECK_INTERVAL, &mut acquiring).await {
                Ok(acquired) => break acquired.expect("the semaphores are never closed"),
                Err(_) => self.unread.lock().close_stalled_connections(Instant::now()),
            }
        };
        Permit { quota: self.clone(), conn: conn.clone(), acquired, bytes }
    }
}

impl UnreadResponses {
    /// Records a response that has just been encoded, and returns its id.
    fn insert(&mut self, conn: Arc<ConnHandle>) -> u64 {
        let (now, sent_before_period) = (Instant::now(), conn.sent_bytes());
        self.last_id += 1;
        let response =
            UnreadResponse { conn, encoded_at: now, period_start: now, sent_before_period };
        self.by_id.insert(self.last_id, response);
        self.last_id
    }

    fn close_stalled_connections(&mut self, now: Instant) {
        if now < self.checked_at + CHECK_INTERVAL {
            return;
        }
        self.checked_at = now;
        let mut closed = 0;
        for response in self.by_id.values_mut() {
            if now < response.period_start + PROGRESS_PERIOD {
                continue;
            }
            let sent = response.conn.sent_bytes();
            let progress = sent - response.sent_before_period;
            (response.period_start, response.sent_before_period) = (now, sent);
            if progress < MIN_PROGRESS_BYTES || now > response.encoded_at + MAX_UNREAD_TIME {
                closed += usize::from(response.conn.close());
            }
        }
        if closed > 0 {
            warn!(
                connections = closed,
                "closed connections that left answers unread while others waited for memory under \
                 --max-response-bytes-in-flight"
            );
        }
    }
}

impl Permit {
    /// How many bytes were reserved.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Encodes a message with its prefix, and [attaches](Self::attach) the permit to it.
    pub fn encode(self, message: &impl Message) -> Result<Bytes, Status> {
        Ok(self.attach(prefixed(message, 0)?))
    }

    /// Attaches the permit to a buffer, so that both are released together. Whatever was reserved
    /// beyond the buffer's length is released at once.
    pub fn attach(mut self, encoded: Vec<u8>) -> Bytes {
        let spare = self.acquired.num_permits().saturating_sub(encoded.len());
        drop(self.acquired.split(spare));
        self.quota.bytes_in_flight.add(encoded.len() as i64);
        let id = self.quota.unread.lock().insert(self.conn.clone());
        Bytes::from_owner(CountedBuffer { encoded, id, permit: self })
    }
}

/// A buffer that counts against the quota until it is dropped.
struct CountedBuffer {
    encoded: Vec<u8>,
    id: u64,
    permit: Permit,
}

impl AsRef<[u8]> for CountedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.encoded
    }
}

impl Drop for CountedBuffer {
    fn drop(&mut self) {
        let quota = &self.permit.quota;
        quota.unread.lock().by_id.remove(&self.id);
        quota.bytes_in_flight.sub(self.encoded.len() as i64);
    }
}
