//! One client's watch stream, as a state machine that its RPC handler drives.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchResponse};

use super::batch::Batch;
use super::hub::{Hub, Subscription, WatchStats};
use super::inbox::{Delivery, Inbox, Serial};
use super::read::{Outcome, Read, ReadResult, Source};
use super::response::{Format, Response, empty_response};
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
/// A synced watcher is subscribed to the hub. An unsynced one is not, and is either in `unsynced`
/// or the subject of the read under way.
pub struct WatchStream {
    hub: Arc<Hub>,
    inbox: Arc<Inbox>,
    fragment_bytes: usize,
    hidden_prefix: usize,
    watchers: BTreeMap<Serial, Watcher>,
    /// The serial of each watch id.
    serials: BTreeMap<i64, Serial>,
    last_serial: Serial,
    next_id: i64,
    /// The watchers that must read history, in the order in which they will.
    unsynced: VecDeque<Serial>,
    /// Whether history is read next, rather than the inbox. The two alternate.
    reads_history_next: bool,
    /// The number of progress notifications in the inbox. No history is read until they are out,
    /// since its events could overtake them.
    queued_progress: usize,
    /// A batch that has left the inbox. Nothing overtakes it while it waits to be encoded.
    pending_batch: Option<(Serial, Arc<Batch>)>,
    outbox: VecDeque<Response>,
    /// What this stream has added to [`WatchStats`]: streams, watchers and unsynced watchers.
    reported_stats: [usize; 3],
}

struct Watcher {
    request: WatchCreateRequest,
    phase: Phase,
    /// The format's `from` is the watcher's cursor: no earlier event is still to be sent.
    format: Format,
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
    Read(Read),
    /// Wait for a request, or for [`WatchStream::filled`].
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
            reported_stats: [0; 3],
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
    pub async fn filled(&self) {
        self.inbox.filled().await;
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
        let (id, serial) = (request.watch_id, self.last_serial);
        self.serials.insert(id, serial);
        self.inbox
            .info
            .lock()
            .ranges
            .insert(serial, (request.key.clone(), request.range_end.clone()));
        let watcher = Watcher {
            format: Format::new(&request, self.fragment_bytes, self.hidden_prefix),
            request,
            phase: Phase::Unsynced,
            history_bytes: HISTORY_BYTES,
            is_idle: true,
        };
        self.watchers.insert(serial, watcher);
        let revision = self.subscribe(serial);
        self.outbox.push_back(Response::Whole(WatchResponse {
            created: true,
            ..empty_response(id, revision)
        }));
    }

    /// Refuses a request to create a watcher, and leaves the stream open.
    pub fn reject(&mut self, reason: &str) {
        let response = empty_response(NO_WATCHER, self.hub.store.view().revision);
        let cancel_reason = reason.to_owned();
        self.outbox.push_back(Response::Whole(WatchResponse {
            created: true,
            canceled: true,
            cancel_reason,
            ..response
        }));
    }

    pub fn cancel(&mut self, id: i64) {
        let Some((serial, watcher)) =
            self.serials.remove(&id).and_then(|serial| self.watchers.remove_entry(&serial))
        else {
            return;
        };
        self.hub.unsubscribe(&self.inbox, serial, range(&watcher.request));
        self.inbox.info.lock().ranges.remove(&serial);
        let response = empty_response(id, self.hub.store.view().revision);
        self.outbox.push_back(Response::Whole(WatchResponse { canceled: true, ..response }));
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
        for (&serial, watcher) in &mut self.watchers {
            if std::mem::replace(&mut watcher.is_idle, true) && watcher.request.progress_notify {
                self.hub.notify_progress(&self.inbox, Some(serial));
                self.queued_progress += 1;
            }
        }
    }

    pub fn next(&mut self) -> Next {
        loop {
            self.update_stats([1, self.watchers.len(), self.unsynced.len()]);
            if let Some(response) = self.outbox.pop_front() {
                self.hub.stats.events.fetch_add(response.event_count() as u64, Relaxed);
                return Next::Send(response);
            }
            if let Some((serial, batch)) = self.pending_batch.take() {
                match self.send_batch(serial, batch) {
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

    pub fn finish_read(&mut self, ReadResult { serial, outcome }: ReadResult) {
        let Some(watcher) = self.watchers.get_mut(&serial) else { return };
        match outcome {
            Outcome::History(Slice::Read(events, next)) => {
                watcher.is_idle &= events.is_empty();
                let respond = |events| Response::of_encoded(watcher.request.watch_id, events);
                self.outbox.extend(events.into_iter().map(respond));
                (watcher.format.from, watcher.history_bytes) = (next, HISTORY_BYTES);
                self.subscribe(serial);
            }
            Outcome::History(Slice::NeedsBytes(bytes)) => {
                watcher.history_bytes = bytes;
                self.unsynced.push_front(serial);
            }
            Outcome::Encoded => {}
            Outcome::Compacted(compact_revision) => {
                self.hub.unsubscribe(&self.inbox, serial, range(&watcher.request));
                watcher.phase = Phase::Compacted;
                let response = empty_response(watcher.request.watch_id, Revision(0));
                self.outbox.push_back(Response::Whole(WatchResponse {
                    canceled: true,
                    compact_revision: compact_revision.0,
                    ..response
                }));
            }
        }
    }

    /// Subscribes a watcher, or else queues it to read history. Returns the current revision.
    fn subscribe(&mut self, serial: Serial) -> Revision {
        let watcher = self.watchers.get_mut(&serial).expect("the caller has just seen it");
        let Watcher { request, format, .. } = watcher;
        let Subscription { revision, is_synced } =
            self.hub.subscribe(&self.inbox, serial, range(request), format.from, request.prev_kv);
        if is_synced {
            watcher.phase = Phase::Synced;
        } else {
            self.unsynced.push_back(serial);
        }
        revision
    }

    fn update_stats(&mut self, now: [usize; 3]) {
        let WatchStats { streams, watchers, unsynced, .. } = &self.hub.stats;
        let before = std::mem::replace(&mut self.reported_stats, now);
        if before[2] + now[2] > 0 {
            let cursor = |&serial| Some((self.watchers.get(&serial)?.format.from, serial));
            self.inbox.info.lock().next_unsynced = self.unsynced.front().and_then(cursor);
        }
        for ((total, before), now) in [streams, watchers, unsynced].into_iter().zip(before).zip(now)
        {
            if now != before {
                total.fetch_add(now as i64 - before as i64, Relaxed);
            }
        }
    }

    fn next_history_read(&mut self) -> Option<Read> {
        while self.queued_progress == 0 {
            let serial = self.unsynced.pop_front()?;
            if let Some(Watcher { request, format, history_bytes, .. }) = self.watchers.get(&serial)
            {
                let (key, range_end) = (request.key.clone(), request.range_end.clone());
                let source = Source::History(SliceRequest { key, range_end, format: *format });
                return Some(Read { hub: self.hub.clone(), serial, source, bytes: *history_bytes });
            }
        }
        None
    }

    /// Sends a batch to its watcher, or else keeps it and returns the read that must come first.
    fn send_batch(&mut self, serial: Serial, batch: Arc<Batch>) -> Option<Read> {
        let watcher =
            self.watchers.get_mut(&serial).filter(|watcher| watcher.phase == Phase::Synced)?;
        let format = watcher.format;
        if batch.needs_encoding(format) {
            self.pending_batch = Some((serial, batch.clone()));
            return Some(self.encoding_read(serial, batch, format));
        }
        batch.respond(watcher.request.watch_id, format, |response| {
            watcher.is_idle = false;
            self.outbox.push_back(response);
        });
        None
    }

    /// Returns a read that encodes `batch` and the small batches behind it. A change to many keys
    /// gives many small batches, which are not worth a read each.
    fn encoding_read(&self, serial: Serial, batch: Arc<Batch>, format: Format) -> Read {
        let mut bytes = batch.bytes_in(format);
        let mut batches = vec![(batch, format)];
        self.inbox.peek(|serial, batch| {
            let Some(&Watcher { format, .. }) = self.watchers.get(&serial) else {
                return Break(());
            };
            if bytes + batch.bytes_in(format) > READ_AHEAD_BYTES {
                return Break(());
            }
            bytes += batch.bytes_in(format);
            batches.extend(batch.needs_encoding(format).then(|| (batch.clone(), format)));
            Continue(())
        });
        Read { hub: self.hub.clone(), serial, source: Source::Batches(batches), bytes }
    }

    fn deliver(&mut self, delivery: Delivery) {
        match delivery {
            Delivery::Events(serial, batch) => self.pending_batch = Some((serial, batch)),
            Delivery::Unsynced(serial, revision) => {
                let watcher = self.watchers.get_mut(&serial);
                let Some(watcher) = watcher.filter(|watcher| watcher.phase != Phase::Compacted)
                else {
                    return self.inbox.forget(serial);
                };
                self.hub.unsubscribe(&self.inbox, serial, range(&watcher.request));
                watcher.phase = Phase::Unsynced;
                watcher.format.from = watcher.format.from.max(revision);
                self.unsynced.push_back(serial);
            }
            Delivery::Progress(serial, revision) => {
                self.queued_progress -= 1;
                let is_synced = |watcher: &&Watcher| {
                    watcher.phase == Phase::Synced && revision >= watcher.request.start_revision
                };
                let id = match serial {
                    Some(serial) => self
                        .watchers
                        .get(&serial)
                        .filter(is_synced)
                        .map(|watcher| watcher.request.watch_id),
                    None if self.watchers.is_empty() => None,
                    None => self
                        .watchers
                        .values()
                        .all(|watcher| is_synced(&watcher))
                        .then_some(NO_WATCHER),
                };
                self.outbox.extend(id.map(|id| Response::Whole(empty_response(id, revision))));
            }
        }
    }
}

impl Drop for WatchStream {
    fn drop(&mut self) {
        self.update_stats([0; 3]);
        self.hub.close_inbox(&self.inbox);
        for (&serial, watcher) in &self.watchers {
            self.hub.unsubscribe(&self.inbox, serial, range(&watcher.request));
        }
    }
}

fn range(request: &WatchCreateRequest) -> KeyRange<'_> {
    KeyRange::new(&request.key, &request.range_end)
}
