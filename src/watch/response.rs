//! Building watch responses from changes.
//!
//! Events are encoded one at a time, so a large revision takes only the memory of its encoding. A
//! revision is split only for a watcher that accepts fragments.

use bytes::Bytes;
use chainfire_proto::etcdserverpb::watch_create_request::FilterType;
use chainfire_proto::etcdserverpb::{ResponseHeader, WatchCreateRequest, WatchResponse};
use chainfire_proto::mvccpb::event::EventType;
use chainfire_proto::mvccpb::{Event, KeyValue};
use prost::Message;

use crate::store;
use crate::store::{Change, PrevKv, Revision, View};

/// Several revisions share a response up to this size, which every client accepts by default.
const RESPONSE_BYTES: usize = 1 << 20;
/// A response up to this size is cheaper to send in one frame with other messages.
pub const MAX_UNENCODED_BYTES: usize = 2 << 10;

/// A response to a watcher.
pub enum Response {
    Unencoded(WatchResponse),
    /// A response whose events are already encoded, perhaps for many watchers. They are sent after
    /// the other fields.
    Encoded(WatchResponse, EncodedEvents),
}

/// The events of one response.
#[derive(Clone)]
pub struct EncodedEvents {
    pub bytes: Bytes,
    count: usize,
    /// The revision of the last event.
    revision: Revision,
    /// Whether that revision continues in the next response.
    is_fragment: bool,
}

pub fn encoded_bytes(events: &[EncodedEvents]) -> usize {
    events.iter().map(|events| events.bytes.len()).sum()
}

impl Response {
    pub(super) fn of_encoded(watch_id: i64, events: EncodedEvents) -> Self {
        let head = WatchResponse {
            fragment: events.is_fragment,
            ..empty_response(watch_id, events.revision)
        };
        match events.bytes.len() {
            ..=MAX_UNENCODED_BYTES => Self::Unencoded(Self::Encoded(head, events).decoded()),
            _ => Self::Encoded(head, events),
        }
    }

    pub(super) fn event_count(&self) -> usize {
        match self {
            Self::Unencoded(response) => response.events.len(),
            Self::Encoded(_, events) => events.count,
        }
    }

    /// Returns the response as a client would decode it.
    pub fn decoded(self) -> WatchResponse {
        match self {
            Self::Unencoded(response) => response,
            Self::Encoded(mut response, events) => {
                response.merge(events.bytes).map(|()| response).expect("they were encoded here")
            }
        }
    }
}

/// Returns a response without events. The API completes its header.
pub fn empty_response(watch_id: i64, revision: Revision) -> WatchResponse {
    let header = Some(ResponseHeader { revision: revision.0, ..Default::default() });
    WatchResponse { header, watch_id, ..Default::default() }
}

/// Which changes a watcher gets, and in what form. Watchers with equal options can share encoded
/// events.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct WatchOptions {
    /// Changes before this revision are left out.
    pub min_revision: Revision,
    pub prev_kv: bool,
    /// A revision is split into responses that are smaller than this.
    pub fragment_bytes: usize,
    shows_puts: bool,
    shows_deletes: bool,
    /// This many bytes are cut off the front of each key.
    hidden_prefix: usize,
}

impl WatchOptions {
    pub fn new(request: &WatchCreateRequest, fragment_bytes: usize, hidden_prefix: usize) -> Self {
        Self {
            min_revision: Revision(request.start_revision),
            prev_kv: request.prev_kv,
            fragment_bytes: if request.fragment { fragment_bytes } else { usize::MAX },
            shows_puts: !request.filters.contains(&FilterType::Noput.into()),
            shows_deletes: !request.filters.contains(&FilterType::Nodelete.into()),
            hidden_prefix,
        }
    }

    pub fn matches(&self, change: &Change) -> bool {
        change.revision() >= self.min_revision
            && if change.is_deletion() { self.shows_deletes } else { self.shows_puts }
    }

    /// Returns the event for a change that [matches](Self::matches) these options.
    pub fn event(&self, change: &Change) -> Event {
        let shown = |kv: &KeyValue| KeyValue {
            key: kv.key.slice(self.hidden_prefix..),
            value: kv.value.clone(),
            ..*kv
        };
        let kind = if change.is_deletion() { EventType::Delete } else { EventType::Put };
        let prev_kv = match &change.previous {
            PrevKv::Known(kv) if self.prev_kv => Some(shown(kv)),
            _ => None,
        };
        Event { r#type: kind.into(), kv: Some(shown(&change.kv)), prev_kv }
    }
}

/// Encodes changes, and divides them among responses.
pub struct Encoder {
    options: WatchOptions,
    done: Vec<EncodedEvents>,
    /// The events of the next response. Messages merge when they are joined, so each event is
    /// encoded as a response that has nothing else.
    buffer: Vec<u8>,
    single: WatchResponse,
    /// The extent of all events in the buffer.
    all: Extent,
    /// The extent of the events in the buffer that belong to revisions before its last.
    earlier: Extent,
}

/// Some events at the front of the buffer.
#[derive(Clone, Copy, Default)]
struct Extent {
    bytes: usize,
    count: usize,
    last_revision: Revision,
}

impl Encoder {
    pub fn new(options: WatchOptions) -> Self {
        let (all, earlier) = Default::default();
        let single = WatchResponse { events: vec![Event::default()], ..Default::default() };
        Self { options, done: Vec::new(), buffer: Vec::new(), single, all, earlier }
    }

    /// Encodes the changes that match the options, and loads the previous values that they need.
    pub fn load_and_encode(
        changes: impl Iterator<Item = store::Result<Change>>,
        options: WatchOptions,
        view: &View,
    ) -> store::Result<Vec<EncodedEvents>> {
        let mut encoder = Self::new(options);
        for change in changes {
            let change = change?;
            if options.matches(&change) {
                encoder.push(&if options.prev_kv { view.load_previous(change)? } else { change });
            }
        }
        Ok(encoder.finish())
    }

    /// Adds the next change, which must match the options.
    pub fn push(&mut self, change: &Change) {
        let revision = change.revision();
        if revision != self.all.last_revision {
            self.earlier = self.all;
        }
        self.single.events[0] = self.options.event(change);
        let (bytes, limit) = (self.single.encoded_len(), self.options.fragment_bytes);
        if self.all.bytes + bytes >= limit.min(RESPONSE_BYTES) {
            self.end_response(self.earlier, false);
        }
        if self.all.bytes + bytes >= limit {
            self.end_response(self.all, true);
        }
        self.single.encode(&mut self.buffer).expect("a vector grows as needed");
        self.all =
            Extent { bytes: self.buffer.len(), count: self.all.count + 1, last_revision: revision };
    }

    pub fn finish(mut self) -> Vec<EncodedEvents> {
        self.end_response(self.all, false);
        self.done
    }

    fn end_response(&mut self, Extent { bytes, count, last_revision }: Extent, is_fragment: bool) {
        if count == 0 {
            return;
        }
        let rest = self.buffer.split_off(bytes);
        let events = std::mem::replace(&mut self.buffer, rest).into_boxed_slice().into();
        self.done.push(EncodedEvents {
            bytes: events,
            count,
            revision: last_revision,
            is_fragment,
        });
        self.all = Extent { bytes: self.buffer.len(), count: self.all.count - count, ..self.all };
        self.earlier = Extent::default();
    }
}
