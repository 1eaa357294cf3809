//! Fanning the changes of each new view out to the watchers of their keys.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64};

use parking_lot::Mutex;

use super::batch::{EventBatch, TotalBatchBytes};
use super::inbox::{Delivery, Inbox, SlowWatcher, WatcherKey};
use super::ranges::Ranges;
use super::slices::SliceCache;
use crate::store::{Change, KeyRange, Revision, Store, View};

/// The hub keeps this many bytes of the latest changes, so that a watcher can subscribe from a
/// recent revision. Without them, an unsynced watcher might never catch up while writes continue.
const RECENT_BYTES: usize = 2 << 20;

/// The totals of all streams, for the metrics.
#[derive(Default)]
pub struct WatchStats {
    pub streams: AtomicI64,
    pub watchers: AtomicI64,
    /// The number of watchers that wait to read history.
    pub unsynced: AtomicI64,
    pub events: AtomicU64,
}

/// The synced watchers of one member, by key range.
///
/// Every view must be published through [`Self::publish_and_notify`] or [`Self::publish_snapshot`],
/// in order. Neither waits for a stream or reads the disk.
pub struct Hub {
    pub stats: WatchStats,
    pub(super) slices: SliceCache,
    /// Watchers read history from the store.
    pub(super) store: Arc<Store>,
    /// This is held while a view is published, so a watcher subscribes wholly before or after that.
    state: Mutex<State>,
    /// The inbox of every stream, by its address.
    inboxes: Mutex<BTreeMap<usize, Arc<Inbox>>>,
}

#[derive(Default)]
struct State {
    /// The subscribers to each range, by the address of the stream's inbox and the watcher's
    /// watcher key.
    subscribers: Ranges<BTreeMap<(usize, WatcherKey), Subscriber>>,
    /// Every change after `recent_after`.
    recent: VecDeque<Arc<Change>>,
    recent_after: Revision,
    recent_bytes: usize,
    backlog: TotalBatchBytes,
}

/// The result of [`Hub::subscribe`].
pub struct Subscription {
    /// The store's revision at that moment.
    pub revision: Revision,
    /// Whether the watcher was subscribed. If not, it must first read the older events from history.
    pub is_synced: bool,
}

struct Subscriber {
    inbox: Arc<Inbox>,
    wants_prev_kv: bool,
}

impl Hub {
    pub fn new(store: Arc<Store>) -> Self {
        let state = State { recent_after: store.view().revision, ..State::default() };
        Self {
            stats: WatchStats::default(),
            slices: SliceCache::default(),
            store,
            state: Mutex::new(state),
            inboxes: Mutex::default(),
        }
    }

    /// Sends `changes` to their watchers. `publish` must publish the view that they led to, and
    /// return the one that it replaced. It runs under the hub's lock, so a watcher that subscribes
    /// at the same time neither misses a change nor receives one twice.
    pub fn publish_and_notify(&self, changes: Vec<Change>, publish: impl FnOnce() -> Arc<View>) {
        let mut state = self.state.lock();
        let superseded = publish();
        let changes: Vec<_> = changes.into_iter().map(Arc::new).collect();
        state.notify(&changes);
        state.keep_recent(changes);
        // Freeing a view takes time, so it is done outside the lock.
        drop(state);
        drop(superseded);
    }

    /// Like [`Self::publish_and_notify`], for a view that comes from a snapshot, and so without its
    /// changes. Every watcher then reads the skipped revisions from history.
    pub fn publish_snapshot(&self, publish: impl FnOnce() -> Arc<View>) {
        let mut state = self.state.lock();
        let superseded = publish();
        let subscribers = std::mem::take(&mut state.subscribers);
        let (backlog, recent_after) = (state.backlog.clone(), self.store.view().revision);
        *state = State { subscribers, backlog, recent_after, ..State::default() };
        for (&(_, watcher), subscriber) in state.subscribers.values().flatten() {
            subscriber.inbox.push(Delivery::Unsynced(watcher, superseded.revision + 1));
        }
        drop(state);
    }

    /// Returns the slowest watcher of each stream that has events waiting. It never delays
    /// publishing.
    pub fn slow_watchers(&self) -> Vec<SlowWatcher> {
        let inboxes = Vec::from_iter(self.inboxes.lock().values().cloned());
        inboxes.iter().filter_map(|inbox| inbox.slowest_watcher()).collect()
    }

    /// Returns the number of events that wait in the inboxes of all streams.
    pub fn queued_events(&self) -> usize {
        let inboxes = Vec::from_iter(self.inboxes.lock().values().cloned());
        inboxes.iter().map(|inbox| inbox.queued_events()).sum()
    }

    pub(super) fn open_inbox(&self) -> Arc<Inbox> {
        let inbox = Arc::<Inbox>::default();
        self.inboxes.lock().insert(Arc::as_ptr(&inbox).addr(), inbox.clone());
        inbox
    }

    pub(super) fn close_inbox(&self, inbox: &Arc<Inbox>) {
        self.inboxes.lock().remove(&Arc::as_ptr(inbox).addr());
    }

    /// Subscribes a watcher to the changes to `range` from revision `from` on, where 0 means the
    /// next. It does not subscribe one whose `from` is older than the changes that the hub keeps.
    pub(super) fn subscribe(
        &self,
        inbox: &Arc<Inbox>,
        watcher: WatcherKey,
        range: KeyRange,
        from: Revision,
        wants_prev_kv: bool,
    ) -> Subscription {
        let mut state = self.state.lock();
        let view = self.store.view();
        let (revision, compact_revision) = (view.revision, view.compact_revision);
        if from != 0 && from <= revision {
            if from <= state.recent_after.max(compact_revision) {
                return Subscription { revision, is_synced: false };
            }
            let mut missed = Vec::new();
            view.locate_changes(range, from, |at| {
                let first = state.recent.partition_point(|change| change.revision() < at.main);
                missed.push(state.recent[first + at.sub as usize].clone());
            });
            if !missed.is_empty() {
                inbox.push_events(
                    watcher,
                    &EventBatch::new(missed, 1, &state.backlog),
                    wants_prev_kv,
                );
            }
        }
        state.subscribers.update(range, |subscribers| {
            let subscriber = Subscriber { inbox: inbox.clone(), wants_prev_kv };
            subscribers.insert((Arc::as_ptr(inbox).addr(), watcher), subscriber);
            true
        });
        Subscription { revision, is_synced: true }
    }

    pub(super) fn unsubscribe(&self, inbox: &Arc<Inbox>, watcher: WatcherKey, range: KeyRange) {
        self.state.lock().subscribers.update(range, |subscribers| {
            subscribers.remove(&(Arc::as_ptr(inbox).addr(), watcher));
            !subscribers.is_empty()
        });
        inbox.clear_unsynced(watcher);
    }

    /// Queues a progress notification for the current revision, behind every event up to it.
    pub(super) fn notify_progress(&self, inbox: &Inbox, watcher: Option<WatcherKey>) {
        let _no_publishing = self.state.lock();
        inbox.push(Delivery::Progress(watcher, self.store.view().revision));
    }
}

impl State {
    fn notify(&self, changes: &[Arc<Change>]) {
        if self.subscribers.is_empty() {
            return;
        }
        let mut by_range = BTreeMap::<_, Vec<_>>::new();
        for change in changes {
            let add = |range| by_range.entry(range).or_default().push(change.clone());
            self.subscribers.containing(&change.kv.key, add);
        }
        for (range, changes) in by_range {
            let Some(subscribers) = self.subscribers.get(range) else { continue };
            let batch = EventBatch::new(changes, subscribers.len(), &self.backlog);
            for (&(_, watcher), subscriber) in subscribers {
                subscriber.inbox.push_events(watcher, &batch, subscriber.wants_prev_kv);
            }
        }
    }

    fn keep_recent(&mut self, changes: Vec<Arc<Change>>) {
        self.recent_bytes += changes.iter().map(|change| change.bytes()).sum::<usize>();
        self.recent.extend(changes);
        while self.recent_bytes > RECENT_BYTES
            && let Some(oldest) = self.recent.pop_front()
        {
            self.recent_bytes -= oldest.bytes();
            self.recent_after = oldest.revision();
        }
    }
}
