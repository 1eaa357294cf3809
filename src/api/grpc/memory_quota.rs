//! The bound on the bytes of answers in flight.
//!
//! A large answer gets its share before its values are read, and gives it back when its last byte
//! has gone to the socket. Small answers need none, so they never wait here. Nobody waits for a
//! share while holding one. Connections take turns, so one with many large answers delays the others
//! by one answer at most.

use std::collections::HashMap;
use std::num::NonZero;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::warn;

use crate::net::ConnHandle;

/// While others wait, a connection that holds a share must take this much in each such period,
const LEAST_PROGRESS: u64 = 256 << 10;
const PROGRESS_PERIOD: Duration = Duration::from_secs(3);
/// and however busy it is, it may leave no answer unread for longer than this.
pub const LONGEST_HOLD: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub struct Budget {
    bytes: Arc<Semaphore>,
    /// An answer over `largest_share` would keep all others waiting, so it takes this instead.
    alone: Arc<Semaphore>,
    largest_share: u32,
    /// Turns at reading a page of a long list, so that lists leave CPU time to other requests.
    pub page_readers: Semaphore,
    pub in_flight: IntGauge,
    ledger: Mutex<Ledger>,
}

/// The answers that are waiting for their clients.
struct Ledger {
    unread: HashMap<u64, Unread>,
    last_id: u64,
    swept: Instant,
}

struct Unread {
    conn: Arc<ConnHandle>,
    since: Instant,
    /// When the line's progress was last noted, and how much it had sent by then.
    noted: (Instant, u64),
}

/// Room for one answer, or one piece of it.
pub struct Share {
    budget: Arc<Budget>,
    conn: Arc<ConnHandle>,
    permit: OwnedSemaphorePermit,
    pub bytes: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let ledger = Ledger { unread: HashMap::new(), last_id: 0, swept: Instant::now() };
        let in_flight = IntGauge::new(
            "chainfire_response_bytes_in_flight",
            "Bytes of large answers that clients have yet to take.",
        );
        Arc::new(Self {
            bytes: Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS))),
            alone: Arc::new(Semaphore::new(1)),
            largest_share: (limit / 4).try_into().unwrap_or(u32::MAX),
            page_readers: Semaphore::new(2 * cores),
            in_flight: in_flight.expect("the name is valid"),
            ledger: Mutex::new(ledger),
        })
    }

    /// Waits in turn for room, and meanwhile cuts off the clients that hold theirs unread.
    pub async fn reserve(self: &Arc<Self>, conn: &Arc<ConnHandle>, bytes: usize) -> Share {
        let mut granted = pin!(async {
            match u32::try_from(bytes) {
                Ok(bytes) if bytes <= self.largest_share => {
                    let _first_of_its_connection = conn.memory_queue.lock().await;
                    self.bytes.clone().acquire_many_owned(bytes).await
                }
                _ => self.alone.clone().acquire_owned().await,
            }
        });
        let permit = loop {
            match tokio::time::timeout(SWEEP_INTERVAL, &mut granted).await {
                Ok(permit) => break permit.expect("the budget is never closed"),
                Err(_) => self.ledger.lock().sweep(Instant::now()),
            }
        };
        Share { budget: self.clone(), conn: conn.clone(), permit, bytes }
    }
}

impl Ledger {
    fn sweep(&mut self, now: Instant) {
        if now < self.swept + SWEEP_INTERVAL {
            return;
        }
        self.swept = now;
        let mut cut = 0;
        for Unread { conn, since, noted } in self.unread.values_mut() {
            if now < noted.0 + PROGRESS_PERIOD {
                continue;
            }
            let (_, sent_before) = std::mem::replace(noted, (now, conn.sent_bytes()));
            if noted.1 - sent_before < LEAST_PROGRESS || now > *since + LONGEST_HOLD {
                cut += usize::from(conn.close());
            }
        }
        if cut > 0 {
            warn!(
                connections = cut,
                "closed connections that left answers unread while others waited for room under \
                 --max-response-bytes-in-flight"
            );
        }
    }
}

impl Share {
    /// Ties the share to what was made in it, and returns any room left over.
    pub fn fill(mut self, encoded: Vec<u8>) -> Bytes {
        let spare = self.permit.num_permits().saturating_sub(encoded.len());
        drop(self.permit.split(spare));
        self.budget.in_flight.add(encoded.len() as i64);

        let (conn, now) = (self.conn.clone(), Instant::now());
        let mut ledger = self.budget.ledger.lock();
        ledger.last_id += 1;
        let id = ledger.last_id;
        ledger.unread.insert(id, Unread { since: now, noted: (now, conn.sent_bytes()), conn });
        drop(ledger);
        Bytes::from_owner(Filled { encoded, id, share: self })
    }
}

struct Filled {
    encoded: Vec<u8>,
    id: u64,
    share: Share,
}

impl AsRef<[u8]> for Filled {
    fn as_ref(&self) -> &[u8] {
        &self.encoded
    }
}

impl Drop for Filled {
    fn drop(&mut self) {
        let budget = &self.share.budget;
        budget.ledger.lock().unread.remove(&self.id);
        budget.in_flight.sub(self.encoded.len() as i64);
    }
}
