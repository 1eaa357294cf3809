//! The streams of WatchRoutes and WatchSubtree.
//!
//! A journal is one key, to which each change writes an entry that lists its events. A stream
//! follows that key's history. Its cursor is the revision up to which it has sent the events.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::v1::Reason;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;
use tonic::Status;

use super::header::WithHeader;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::events::{EventSource, Events, Step};
use crate::api::grpc::{ResponseEncoder, RpcResult, StreamTerminator};
use crate::api::member::LocalMember;
use crate::api::tenancy::Prefixed;
use crate::services::reject;
use crate::store::{Refusal, Revision, View};

/// The cursor of a stream without events is advanced this often, to keep it ahead of compaction.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Selects the events that one stream gets from a journal.
pub trait JournalFilter: Send + 'static {
    type Event: Send;
    type Response: WithHeader;

    /// Returns the events that an entry has for this stream, and the error, if any, that ends the
    /// stream after them.
    fn select(&self, entry: Bytes) -> (Vec<Self::Event>, Option<Status>);

    fn response(events: Vec<Self::Event>, cursor: i64) -> Self::Response;
}

/// Opens streams on journals.
pub struct Journals {
    member: Arc<LocalMember>,
    events: Arc<EventSource>,
    encoder: Arc<ResponseEncoder>,
    streams: Arc<StreamTerminator>,
}

impl Journals {
    pub fn new(components: &Components) -> Self {
        Self {
            member: components.member.clone(),
            events: components.events.clone(),
            encoder: components.encoder.clone(),
            streams: components.streams.clone(),
        }
    }

    /// Streams the events of `journal` after `cursor`, or after `view` if the cursor is 0.
    ///
    /// `end` is an error that `view` shows already, such as a directory that has been removed. The
    /// stream then sends only the events up to the view, and fails with that error.
    pub fn follow<F: JournalFilter>(
        &self,
        context: RequestContext,
        view: &View,
        journal: Bytes,
        cursor: i64,
        filter: F,
        end: Option<Status>,
    ) -> RpcResult<F::Response> {
        let cursor = match cursor {
            0 => view.revision.0,
            _ if view.revision < cursor => return Err(Refusal::FutureRevision.into()),
            _ if cursor < 0 || view.compact_revision > cursor + 1 => return Err(cursor_expired()),
            _ => cursor,
        };
        let end = match (view.mod_revision(&journal).filter(|&last| last > cursor), end) {
            (None, Some(end)) => return Err(end),
            (last, end) => last.map(|last| last.0).zip(end),
        };
        self.events.check_watcher_limit()?;
        let entries = self.events.keys_after(Revision(cursor), [Prefixed::new(journal)]);
        let later = stream::try_unfold(
            JournalReader { entries, filter, cursor, end },
            |mut reader| async { Ok::<_, Status>(Some((reader.next().await?, reader))) },
        );
        let (member, encoder, sink) = (self.member.clone(), self.encoder.clone(), context.sink);
        // The first response has no events, and tells the client its cursor.
        let frames = stream::iter([Ok((Vec::new(), cursor))]).chain(later).then(move |next| {
            let (member, encoder, sink) = (member.clone(), encoder.clone(), sink.clone());
            async move {
                let (events, cursor) = next?;
                let response =
                    F::response(events, cursor).with_header(member.header(Revision(cursor)));
                encoder.prepare_message(&sink, response, None).await
            }
        });
        Ok(self.streams.open_ended(context.stream_options, frames))
    }
}

struct JournalReader<F> {
    entries: Events,
    filter: F,
    cursor: i64,
    /// A revision, and the error that ends the stream once the cursor has reached it.
    end: Option<(i64, Status)>,
}

impl<F: JournalFilter> JournalReader<F> {
    /// Returns the next events and the cursor after them. A report of progress has no events.
    async fn next(&mut self) -> Result<(Vec<F::Event>, i64), Status> {
        let progress_at = Instant::now() + PROGRESS_INTERVAL;
        loop {
            if let Some((_, error)) = self.end.take_if(|(revision, _)| *revision <= self.cursor) {
                return Err(error);
            }
            let kv = match self.entries.advance(PROGRESS_INTERVAL).await? {
                Step::Event(event) => event.into_inner().kv.unwrap_or_default(),
                Step::Progress(revision) => return Ok((Vec::new(), revision)),
                Step::Compacted => return Err(cursor_expired()),
            };
            let (events, end) = self.filter.select(kv.value);
            self.cursor = kv.mod_revision;
            self.end = end.map(|end| (self.cursor, end)).or(self.end.take());
            if !events.is_empty() || Instant::now() >= progress_at {
                return Ok((events, kv.mod_revision));
            }
        }
    }
}

fn cursor_expired() -> Status {
    reject(
        Reason::CursorExpired,
        "a compaction has passed the cursor; list again, and watch from there",
    )
}

pub fn malformed() -> Option<Status> {
    Some(reject(Reason::Malformed, "the journal cannot be read"))
}
