//! The bounded queue between the hub and one stream.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::batch::EventBatch;
use crate::store::Revision;

/// Past this size, an inbox drops its events, and their watchers read them from history instead.
pub const INBOX_BYTES: usize = 8 << 20;
/// While the batches in all inboxes exceed this size, each inbox has the reduced bound below.
pub const BACKLOG_BYTES: usize = 128 << 20;
const REDUCED_INBOX_BYTES: usize = 256 << 10;

/// Identifies a watcher within its stream. Unlike a watch id, a watcher key is never reused.
pub type WatcherKey = u64;

/// One item in an inbox.
pub enum Delivery {
    Events(WatcherKey, Arc<EventBatch>),
    /// The watcher gets no events from this revision on, until it subscribes again.
    Unsynced(WatcherKey, Revision),
    /// Every event up to this revision has been queued, for one watcher or for the whole stream.
    Progress(Option<WatcherKey>, Revision),
}

/// The queue of one stream. The hub adds to it without ever waiting.
///
/// Once a watcher has an `Unsynced` delivery, the inbox drops all further events for it until
/// [`Self::clear_unsynced`], so that the watcher never sees events on both sides of a gap.
#[derive(Default)]
pub struct Inbox {
    queue: Mutex<Queue>,
    filled: Notify,
    pub info: Mutex<StreamInfo>,
}

/// What a stream publishes about itself, for the report of slow watchers.
#[derive(Default)]
pub struct StreamInfo {
    pub client: String,
    /// The key and the range end of each watcher.
    pub ranges: BTreeMap<WatcherKey, (Bytes, Bytes)>,
    /// The next revision that the first watcher in the unsynced queue needs, and that watcher.
    pub next_unsynced: Option<(Revision, WatcherKey)>,
}

/// The watcher of a stream that is furthest behind.
pub struct SlowWatcher {
    pub client: String,
    pub key: Bytes,
    pub range_end: Bytes,
    pub next_revision: Revision,
}

#[derive(Default)]
struct Queue {
    /// The deliveries, each with the bytes that it was charged.
    deliveries: VecDeque<(Delivery, usize)>,
    bytes: usize,
    unsynced: HashSet<WatcherKey>,
}

impl Inbox {
    /// Completes when a delivery may have been added since [`Self::take`] last returned `None`.
    pub async fn wait_for_delivery(&self) {
        self.filled.notified().await;
    }

    pub fn take(&self) -> Option<Delivery> {
        let mut queue = self.queue.lock();
        let (delivery, bytes) = queue.deliveries.pop_front()?;
        queue.bytes -= bytes;
        Some(delivery)
    }

    /// Visits the queued batches in order, until `visit` breaks.
    pub fn peek(&self, mut visit: impl FnMut(WatcherKey, &Arc<EventBatch>) -> ControlFlow<()>) {
        let _ = self.queue.lock().deliveries.iter().try_for_each(|(delivery, _)| match delivery {
            Delivery::Events(watcher, batch) => visit(*watcher, batch),
            Delivery::Unsynced(..) | Delivery::Progress(..) => ControlFlow::Continue(()),
        });
    }

    pub fn push_events(&self, watcher: WatcherKey, batch: &Arc<EventBatch>, wants_prev_kv: bool) {
        // If the previous values are too large to load at once, the watcher becomes unsynced, and
        // reads them from the history in parts.
        let can_be_sliced = || batch.first_revision() < batch.last_revision();
        if wants_prev_kv && batch.unloaded_bytes > INBOX_BYTES && can_be_sliced() {
            return self.push(Delivery::Unsynced(watcher, batch.first_revision()));
        }
        self.push(Delivery::Events(watcher, batch.clone()));
    }

    pub fn push(&self, delivery: Delivery) {
        let mut queue = self.queue.lock();
        let was_empty = queue.deliveries.is_empty();
        let bound = match &delivery {
            // The batch was admitted for an earlier watcher, and takes no more memory for this one.
            Delivery::Events(_, batch) if queue.ends_with(batch) => usize::MAX,
            Delivery::Events(_, batch) if batch.backlog.load(Relaxed) > BACKLOG_BYTES => {
                REDUCED_INBOX_BYTES
            }
            _ => INBOX_BYTES,
        };
        if queue.bytes > bound {
            queue.drop_events();
        }
        queue.push(delivery);
        drop(queue);
        if was_empty {
            self.filled.notify_one();
        }
    }

    pub fn queued_events(&self) -> usize {
        let events = |(delivery, _): &(Delivery, usize)| match delivery {
            Delivery::Events(_, batch) => batch.changes.len(),
            Delivery::Unsynced(..) | Delivery::Progress(..) => 0,
        };
        self.queue.lock().deliveries.iter().map(events).sum()
    }

    pub fn slowest_watcher(&self) -> Option<SlowWatcher> {
        let (info, queue) = (self.info.lock(), self.queue.lock());
        let mut queued = queue.deliveries.iter().filter_map(|(delivery, _)| match delivery {
            Delivery::Events(watcher, batch) => Some((batch.first_revision(), *watcher)),
            Delivery::Unsynced(watcher, revision) => Some((*revision, *watcher)),
            Delivery::Progress(..) => None,
        });
        let queued = queued.find(|(_, watcher)| info.ranges.contains_key(watcher));
        let (next_revision, watcher) = queued.into_iter().chain(info.next_unsynced).min()?;
        let (key, range_end) = info.ranges.get(&watcher)?.clone();
        Some(SlowWatcher { client: info.client.clone(), key, range_end, next_revision })
    }

    /// Forgets that a watcher is unsynced. Call it once the watcher is no longer subscribed.
    pub fn clear_unsynced(&self, watcher: WatcherKey) {
        self.queue.lock().unsynced.remove(&watcher);
    }
}

impl Queue {
    fn ends_with(&self, batch: &Arc<EventBatch>) -> bool {
        matches!(self.deliveries.back(), Some((Delivery::Events(_, last), _)) if Arc::ptr_eq(last, batch))
    }

    fn push(&mut self, delivery: Delivery) {
        let bytes = match &delivery {
            Delivery::Events(watcher, _) if self.unsynced.contains(watcher) => return,
            Delivery::Unsynced(watcher, _) if !self.unsynced.insert(*watcher) => return,
            Delivery::Events(_, batch) => {
                size_of::<Delivery>() + if self.ends_with(batch) { 0 } else { batch.bytes }
            }
            Delivery::Unsynced(..) | Delivery::Progress(..) => 0,
        };
        self.bytes += bytes;
        self.deliveries.push_back((delivery, bytes));
    }

    /// Replaces each watcher's queued events with one `Unsynced` delivery at the first of them.
    fn drop_events(&mut self) {
        let mut marked = HashSet::new();
        for (delivery, _) in std::mem::take(&mut self.deliveries) {
            let (watcher, revision) = match delivery {
                Delivery::Events(watcher, batch) => (watcher, batch.first_revision()),
                Delivery::Unsynced(watcher, revision) => (watcher, revision),
                progress @ Delivery::Progress(..) => {
                    self.deliveries.push_back((progress, 0));
                    continue;
                }
            };
            if marked.insert(watcher) {
                self.deliveries.push_back((Delivery::Unsynced(watcher, revision), 0));
            }
        }
        self.unsynced.extend(marked);
        self.bytes = 0;
    }
}
