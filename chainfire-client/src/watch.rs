//! Watches, which resume after the loss of a connection or a member.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use chainfire_proto::etcdserverpb::watch_client::WatchClient;
use chainfire_proto::etcdserverpb::watch_request::RequestUnion;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchRequest, WatchResponse};
use chainfire_proto::mvccpb::event::EventType;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tonic::{Code, Request, Response, Status, Streaming};

use crate::endpoints::Channel;
use crate::request::RequestKind;
use crate::{Client, Error, KeyValue, Keys, Result};

/// The pause before a stream is reopened. It prevents a busy loop if a member accepts watches and
/// then drops them.
pub(crate) const RESUME_PAUSE: Duration = Duration::from_millis(50);

/// A change to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What was done to the key.
    pub kind: EventKind,
    /// The key after the change. For a deleted key, only `key` and `mod_revision` are filled in.
    pub kv: KeyValue,
}

/// What was done to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    /// The key was set.
    Put,
    /// The key was deleted, or its lease ended.
    Delete,
}

impl Event {
    /// The revision of the change.
    pub fn revision(&self) -> i64 {
        self.kv.mod_revision
    }
}

/// A stream that yields every change to some keys, exactly once and in order.
///
/// A watch waits through any outage, and resumes at any member. It ends only after an error, such
/// as [`Error::Compacted`] when changes that it has not yet delivered are gone. Drop it to cancel
/// it.
#[must_use]
pub struct Watch(BoxStream<'static, Result<Event>>);

impl Client {
    /// Watches for changes from the current revision on. Once this returns, no later change can be
    /// missed.
    pub async fn watch(&self, keys: impl Into<Keys>) -> Result<Watch> {
        self.watch_from(keys, 0).await
    }

    /// Watches for changes from `revision` on, inclusive. The revision may be in the past or in the
    /// future.
    pub async fn watch_from(&self, keys: impl Into<Keys>, revision: i64) -> Result<Watch> {
        let Keys { key, range_end } = keys.into();
        let request = WatchCreateRequest {
            key,
            range_end,
            start_revision: revision.max(0),
            // Progress notifications keep an idle watch's resume revision ahead of compaction.
            progress_notify: true,
            ..Default::default()
        };
        let mut reader =
            WatchReader { client: self.clone(), request, responses: None, events: VecDeque::new() };
        reader.open().await?;
        let events = stream::try_unfold(reader, |mut reader| async {
            Ok(Some((reader.next().await?, reader)))
        });
        Ok(Watch(events.fuse().boxed()))
    }
}

/// Reads a watch's responses, and recreates the watch where it left off when its stream breaks.
struct WatchReader {
    client: Client,
    /// The request that would resume the watch just after everything received so far. That is safe
    /// because a response never splits a revision.
    request: WatchCreateRequest,
    responses: Option<Streaming<WatchResponse>>,
    events: VecDeque<Event>,
}

impl WatchReader {
    async fn next(&mut self) -> Result<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                self.client.note_revision(event.revision());
                return Ok(event);
            }
            match &mut self.responses {
                Some(responses) => match responses.message().await {
                    Ok(Some(response)) => self.handle_response(response)?,
                    Ok(None) | Err(_) => self.responses = None,
                },
                None => {
                    tokio::time::sleep(RESUME_PAUSE).await;
                    match self.open().await {
                        Err(Error::Unavailable(_)) => {}
                        outcome => outcome?,
                    }
                }
            }
        }
    }

    async fn open(&mut self) -> Result<()> {
        let (responses, revision) =
            self.client.execute(RequestKind::Repeatable, self.request.clone(), create).await?;
        if self.request.start_revision == 0 {
            self.request.start_revision = revision + 1;
        }
        self.responses = Some(responses);
        Ok(())
    }

    fn handle_response(&mut self, response: WatchResponse) -> Result<()> {
        if response.compact_revision != 0 {
            return Err(Error::Compacted { oldest: Some(response.compact_revision) });
        }
        if response.canceled {
            self.responses = None;
            return Ok(());
        }
        self.events.extend(response.events.into_iter().filter_map(|event| {
            let kind = match event.r#type() {
                EventType::Put => EventKind::Put,
                EventType::Delete => EventKind::Delete,
            };
            Some(Event { kind, kv: KeyValue::from_wire(event.kv?) })
        }));
        let progress = response.header.unwrap_or_default().revision;
        let reached = self.events.back().map_or(progress, Event::revision);
        self.request.start_revision = self.request.start_revision.max(reached + 1);
        Ok(())
    }
}

/// Creates a watch. Returns its stream, and the member's revision when it created the watcher.
async fn create(
    channel: Channel,
    request: Request<WatchCreateRequest>,
) -> std::result::Result<Response<(Streaming<WatchResponse>, i64)>, Status> {
    let request = request.map(|create| {
        let request_union = Some(RequestUnion::CreateRequest(create));
        stream::iter([WatchRequest { request_union }]).chain(stream::pending())
    });
    let mut client = WatchClient::new(channel).max_decoding_message_size(usize::MAX);
    let mut responses = client.watch(request).await?.into_inner();
    let first = responses.message().await?.ok_or_else(|| Status::unavailable("the watch ended"))?;
    if first.canceled {
        return Err(parse_reason(&first.cancel_reason));
    }
    Ok(Response::new((responses, first.header.unwrap_or_default().revision)))
}

/// Parses a watch's cancel reason, which may be a gRPC status as Go prints it.
fn parse_reason(reason: &str) -> Status {
    let printed = reason.strip_prefix("rpc error: code = ");
    match printed.and_then(|rest| rest.split_once(" desc = ")) {
        Some((name, text)) => {
            let code = (1..=16).map(Code::from_i32).find(|code| format!("{code:?}") == name);
            Status::new(code.unwrap_or(Code::InvalidArgument), text)
        }
        None => Status::invalid_argument(reason),
    }
}

impl Stream for Watch {
    type Item = Result<Event>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}
