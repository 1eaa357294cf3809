//! One client's watch stream, as a state machine that its RPC handler drives.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchResponse};

use super::batch::EventBatch;
use super::hub::{Hub, Subscription, WatchStats};
use super::inbox::{Delivery, Inbox, WatcherKey};
use super::read::{BlockingJob, Outcome, ReadResult, Source};
use super::response::{Response, WatchOptions, empty_response};
use super::slices::{Slice, SliceRequest};
use crate::store::{KeyRange, Revision};

/// The watch id in a response that concerns no single watcher.
const NO_WATCHER: i64 = -1;
/// The memory that a read of history reserves at first. Only a large revision needs more.
const HISTORY_BYTES: usize = 2 << 20;
/// A read that encodes a batch also encodes the following ones, while their total is within this.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// The watchers of one stream.
///
/// The handler calls [`Self::next`] in a loop, and does what it returns. After [`Next::Read`], it
/// must pass the result to [`Self::finish_read`] before it calls `next` again. It passes on a
/// client's request only while [`Self::accepts_requests`], which bounds the queued responses.
///
/// A synced watcher is subscribed to the hub. An unsynced one is not, and either it is in
/// `unsynced` or its history is being read.
pub struct WatchStream {
    hub: Arc<Hub>,
    inbox: Arc<Inbox>,
    fragment_bytes: usize,
    hidden_prefix: usize,
    watchers: BTreeMap<WatcherKey, Watcher>,
    /// The watcher key of each watch id.
    serials: BTreeMap<i64, WatcherKey>,
    last_serial: WatcherKey,
    next_id: i64,
    /// The watchers that must read history, in the order in which they will.
    unsynced: VecDeque<WatcherKey>,
    /// Whether history is read next, rather than the inbox. The two alternate.
    reads_history_next: bool,
    /// The number of progress notifications in the inbox. No history is read until they have left
    /// the inbox, since its events could overtake them.
    queued_progress: usize,
    /// A batch that has left the inbox. Nothing overtakes it while it waits to be encoded.
    pending_batch: Option<(WatcherKey, Arc<EventBatch>)>,
    outbox: VecDeque<Response>,
    /// What this stream has added to [`WatchStats`].
    reported_stats: Counts,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    streams: usize,
    watchers: usize,
    unsynced: usize,
}

struct Watcher {
    request: WatchCreateRequest,
    phase: Phase,
    /// `min_revision` in these options is the watcher's cursor: no earlier event is still to be
    /// sent.
    options: WatchOptions,
    /// The memory that the watcher's next read of history reserves.
    history_bytes: usize,
    /// Whether the watcher has had no event since the last [`WatchStream::tick`].
    is_idle: bool,
}

#[derive(PartialEq)]
enum Phase {
    Synced,
    Unsynced,
    /// The watcher was cancelled by a compaction. As in etcd, it keeps its id until the client
    /// cancels it.
    Compacted,
}

/// What the handler should do next.
pub enum Next {
    Send(Response),
    /// Run the read on a thread that may block, and pass its result to
    /// [`WatchStream::finish_read`].
    Read(BlockingJob),
    /// Wait for a request, or for [`WatchStream::wait_for_delivery`].
    Wait,
}

impl WatchStream {
    pub fn new(hub: Arc<Hub>, fragment_bytes: usize) -> Self {
        Self {
            inbox: hub.open_inbox(),
            hub,
            fragment_bytes,
            hidden_prefix: 0,
            watchers: BTreeMap::new(),
            serials: BTreeMap::new(),
            last_serial: 0,
            next_id: 0,
            unsynced: VecDeque::new(),
            reads_history_next: false,
            queued_progress: 0,
            pending_batch: None,
            outbox: VecDeque::new(),
            reported_stats: Counts::default(),
        }
    }

    pub fn set_client(&self, client: String) {
        self.inbox.info.lock().client = client;
    }

    /// Cuts this many bytes off each key in the events of the watchers created from here on. Their
    /// ranges must lie within a prefix of that length.
    pub fn hide_prefix(&mut self, length: usize) {
        self.hidden_prefix = length;
    }

    /// Whether the handler may take the client's next request. It may not while responses wait.
    pub fn accepts_requests(&self) -> bool {
        self.queued_progress == 0 && self.outbox.is_empty()
    }

    /// Completes when the hub may have queued something since [`Next::Wait`].
    pub async fn wait_for_delivery(&self) {
        self.inbox.wait_for_delivery().await;
    }

    pub fn create(&mut self, mut request: WatchCreateRequest) {
        // Copy the keys, since the request's own bytes would pin the buffer that it arrived in.
        request.key =
            Bytes::copy_from_slice(if request.key.is_empty() { &[0] } else { &request.key });
        request.range_end = Bytes::copy_from_slice(&request.range_end);
        if request.start_revision < 0 {
            return self.reject("etcdserver: mvcc: required revision has been compacted");
        }
        if !range(&request).contains(&request.key) {
            return self.reject("mvcc: watcher range is empty");
        }
        if request.watch_id == 0 {
            while self.serials.contains_key(&self.next_id) {
                self.next_id += 1;
            }
            request.watch_id = self.next_id;
            self.next_id += 1;
        } else if self.serials.contains_key(&request.watch_id) {
            return self.reject("mvcc: duplicate watch ID provided on the WatchStream");
        }

        self.last_serial += 1;
        let (id, watcher_key) = (request.watch_id, self.last_serial);
        self.serials.insert(id, watcher_key);
        self.inbox
            .info
            .lock()
            .ranges
            .insert(watcher_key, (request.key.clone(), request.range_end.clone()));
        let watcher = Watcher {
            options: WatchOptions::new(&request, self.fragment_bytes, self.hidden_prefix),
            request,
            phase: Phase::Unsynced,
            history_bytes: HISTORY_BYTES,
            is_idle: true,
        };
        self.watchers.insert(watcher_key, watcher);
        let revision = self.subscribe(watcher_key);
        self.outbox.push_back(Response::Unencoded(WatchResponse {
            created: true,
            ..empty_response(id, revision)
        }));
    }

    /// Refuses a request to create a watcher, and leaves the stream open.
    pub fn reject(&mut self, reason: &str) {
        let response = empty_response(NO_WATCHER, self.hub.store.view().revision);
        let cancel_reason = reason.to_owned();
        self.outbox.push_back(Response::Unencoded(WatchResponse {
            created: true,
            canceled: true,
            cancel_reason,
            ..response
        }));
    }

    pub fn cancel(&mut self, id: i64) {
        let Some((watcher_key, watcher)) = self
            .serials
            .remove(&id)
            .and_then(|watcher_key| self.watchers.remove_entry(&watcher_key))
        else {
            return;
        };
        self.hub.unsubscribe(&self.inbox, watcher_key, range(&watcher.request));
        self.inbox.info.lock().ranges.remove(&watcher_key);
        let response = empty_response(id, self.hub.store.view().revision);
        self.outbox.push_back(Response::Unencoded(WatchResponse { canceled: true, ..response }));
    }

    /// Handles a progress request. A response is sent only if every watcher is synced when the
    /// notification leaves the inbox.
    pub fn request_progress(&mut self) {
        self.hub.notify_progress(&self.inbox, None);
        self.queued_progress += 1;
    }

    /// Ends a progress interval, and notifies the watchers that asked for that and had no event in
    /// it.
    pub fn tick(&mut self) {
        for (&watcher_key, watcher) in &mut self.watchers {
            if std::mem::replace(&mut watcher.is_idle, true) && watcher.request.progress_notify {
                self.hub.notify_progress(&self.inbox, Some(watcher_key));
                self.queued_progress += 1;
            }
        }
    }

    pub fn next(&mut self) -> Next {
        loop {
            let (watchers, unsynced) = (self.watchers.len(), self.unsynced.len());
            self.update_stats(Counts { streams: 1, watchers, unsynced });
            if let Some(response) = self.outbox.pop_front() {
                self.hub.stats.events.fetch_add(response.event_count() as u64, Relaxed);
                return Next::Send(response);
            }
            if let Some((watcher_key, batch)) = self.pending_batch.take() {
                match self.send_batch(watcher_key, batch) {
                    Some(read) => return Next::Read(read),
                    None => continue,
                }
            }
            self.reads_history_next = !self.reads_history_next;
            if self.reads_history_next
                && let Some(read) = self.next_history_read()
            {
                return Next::Read(read);
            }
            match self.inbox.take() {
                Some(delivery) => self.deliver(delivery),
                None => return self.next_history_read().map_or(Next::Wait, Next::Read),
            }
        }
    }

    pub fn finish_read(&mut self, ReadResult { watcher_key, outcome }: ReadResult) {
        let Some(watcher) = self.watchers.get_mut(&watcher_key) else { return };
        match outcome {
            Outcome::History(Slice::Read(events, next)) => {
                watcher.is_idle &= events.is_empty();
                let respond = |events| Response::of_encoded(watcher.request.watch_id, events);
                self.outbox.extend(events.into_iter().map(respond));
                (watcher.options.min_revision, watcher.history_bytes) = (next, HISTORY_BYTES);
                self.subscribe(watcher_key);
            }
            Outcome::History(Slice::NeedsBytes(bytes)) => {
                watcher.history_bytes = bytes;
                self.unsynced.push_front(watcher_key);
            }
            Outcome::Encoded => {}
            Outcome::Compacted(compact_revision) => {
                self.hub.unsubscribe(&self.inbox, watcher_key, range(&watcher.request));
                watcher.phase = Phase::Compacted;
                let response = empty_response(watcher.request.watch_id, Revision(0));
                self.outbox.push_back(Response::Unencoded(WatchResponse {
                    canceled: true,
                    compact_revision: compact_revision.0,
                    ..response
                }));
            }
        }
    }

    /// Subscribes a watcher, or else queues it to read history. Returns the current revision.
    fn subscribe(&mut self, watcher_key: WatcherKey) -> Revision {
        let watcher = self.watchers.get_mut(&watcher_key).expect("the caller has just seen it");
        let Watcher { request, options, .. } = watcher;
        let Subscription { revision, is_synced } = self.hub.subscribe(
            &self.inbox,
            watcher_key,
            range(request),
            options.min_revision,
            request.prev_kv,
        );
        if is_synced {
            watcher.phase = Phase::Synced;
        } else {
            self.unsynced.push_back(watcher_key);
        }
        revision
    }

    fn update_stats(&mut self, now: Counts) {
        let WatchStats { streams, watchers, unsynced, .. } = &self.hub.stats;
        let before = std::mem::replace(&mut self.reported_stats, now);
        if before.unsynced + now.unsynced > 0 {
            let cursor = |&watcher_key| {
                Some((self.watchers.get(&watcher_key)?.options.min_revision, watcher_key))
            };
            self.inbox.info.lock().next_unsynced = self.unsynced.front().and_then(cursor);
        }
        for (total, before, now) in [
            (streams, before.streams, now.streams),
            (watchers, before.watchers, now.watchers),
            (unsynced, before.unsynced, now.unsynced),
        ] {
            if now != before {
                total.fetch_add(now as i64 - before as i64, Relaxed);
            }
        }
    }

    fn next_history_read(&mut self) -> Option<BlockingJob> {
        while self.queued_progress == 0 {
            let watcher_key = self.unsynced.pop_front()?;
            if let Some(Watcher { request, options, history_bytes, .. }) =
                self.watchers.get(&watcher_key)
            {
                let (key, range_end) = (request.key.clone(), request.range_end.clone());
                let source = Source::History(SliceRequest { key, range_end, options: *options });
                return Some(BlockingJob {
                    hub: self.hub.clone(),
                    watcher_key,
                    source,
                    bytes: *history_bytes,
                });
            }
        }
        None
    }

    /// Sends a batch to its watcher, or else keeps it and returns the read that must come first.
    fn send_batch(
        &mut self,
        watcher_key: WatcherKey,
        batch: Arc<EventBatch>,
    ) -> Option<BlockingJob> {
        let watcher =
            self.watchers.get_mut(&watcher_key).filter(|watcher| watcher.phase == Phase::Synced)?;
        let options = watcher.options;
        if batch.needs_encoding(options) {
            self.pending_batch = Some((watcher_key, batch.clone()));
            return Some(self.encoding_read(watcher_key, batch, options));
        }
        batch.build_responses(watcher.request.watch_id, options, |response| {
            watcher.is_idle = false;
            self.outbox.push_back(response);
        });
        None
    }

    /// Returns a read that encodes `batch` and the small batches behind it. A change to many keys
    /// gives many small batches, which are not worth a read each.
    fn encoding_read(
        &self,
        watcher_key: WatcherKey,
        batch: Arc<EventBatch>,
        options: WatchOptions,
    ) -> BlockingJob {
        let mut bytes = batch.bytes_in(options);
        let mut batches = vec![(batch, options)];
        self.inbox.peek(|watcher_key, batch| {
            let Some(&Watcher { options, .. }) = self.watchers.get(&watcher_key) else {
                return Break(());
            };
            if bytes + batch.bytes_in(options) > READ_AHEAD_BYTES {
                return Break(());
            }
            bytes += batch.bytes_in(options);
            batches.extend(batch.needs_encoding(options).then(|| (batch.clone(), options)));
            Continue(())
        });
        BlockingJob { hub: self.hub.clone(), watcher_key, source: Source::Batches(batches), bytes }
    }

    fn deliver(&mut self, delivery: Delivery) {
        match delivery {
            Delivery::Events(watcher_key, batch) => self.pending_batch = Some((watcher_key, batch)),
            Delivery::Unsynced(watcher_key, revision) => {
                let watcher = self.watchers.get_mut(&watcher_key);
                let Some(watcher) = watcher.filter(|watcher| watcher.phase != Phase::Compacted)
                else {
                    return self.inbox.clear_unsynced(watcher_key);
                };
                self.hub.unsubscribe(&self.inbox, watcher_key, range(&watcher.request));
                watcher.phase = Phase::Unsynced;
                watcher.options.min_revision = watcher.options.min_revision.max(revision);
                self.unsynced.push_back(watcher_key);
            }
            Delivery::Progress(watcher_key, revision) => {
                self.queued_progress -= 1;
                let is_synced = |watcher: &&Watcher| {
                    watcher.phase == Phase::Synced && revision >= watcher.request.start_revision
                };
                let id = match watcher_key {
                    Some(watcher_key) => self
                        .watchers
                        .get(&watcher_key)
                        .filter(is_synced)
                        .map(|watcher| watcher.request.watch_id),
                    None if self.watchers.is_empty() => None,
                    None => self
                        .watchers
                        .values()
                        .all(|watcher| is_synced(&watcher))
                        .then_some(NO_WATCHER),
                };
                self.outbox.extend(id.map(|id| Response::Unencoded(empty_response(id, revision))));
            }
        }
    }
}

impl Drop for WatchStream {
    fn drop(&mut self) {
        self.update_stats(Counts::default());
        self.hub.close_inbox(&self.inbox);
        for (&watcher_key, watcher) in &self.watchers {
            self.hub.unsubscribe(&self.inbox, watcher_key, range(&watcher.request));
        }
    }
}

fn range(request: &WatchCreateRequest) -> KeyRange<'_> {
    KeyRange::new(&request.key, &request.range_end)
}
