//! Streams of typed events, read from the history of a journal's key.

use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::v1::Reason;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;
use tonic::{Request, Status};

use super::Headed;
use crate::api::events::{Events, Step};
use crate::api::grpc::responder::Recipient;
use crate::api::{Api, Reply};
use crate::services::reject;
use crate::store::{Refusal, View};

/// A quiet stream's cursor is moved on this often, to keep it ahead of compaction.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// What one stream makes of a journal.
pub trait Digest: Send + 'static {
    type Event: Send;
    type Response: Headed;

    /// The events that one revision has for this stream, and what ends it after them.
    fn digest(&self, entry: Bytes) -> (Vec<Self::Event>, Option<Status>);

    fn respond(events: Vec<Self::Event>, cursor: i64) -> Self::Response;
}

struct Follower<D> {
    events: Events,
    digest: D,
    cursor: i64,
    /// What ends the stream, once its cursor is at this revision.
    end: Option<(i64, Status)>,
}

impl Api {
    /// Goes on from `cursor`, or if that is 0 from `view`. With an `end`, which that view has
    /// shown already, it gives only the events up to there.
    pub(super) fn follow<R, D: Digest>(
        &self,
        request: &Request<R>,
        view: &View,
        (journal, cursor): (Bytes, i64),
        digest: D,
        end: Option<Status>,
    ) -> Reply<D::Response> {
        let cursor = match cursor {
            0 => view.revision,
            _ if cursor > view.revision => return Err(Refusal::FutureRevision.into()),
            _ if cursor < 0 || cursor + 1 < view.compact_revision => return Err(expired()),
            _ => cursor,
        };
        let end = match (view.mod_revision(&journal).filter(|&last| last > cursor), end) {
            (None, Some(end)) => return Err(end),
            (last, end) => last.zip(end),
        };
        self.has_room_for_watcher()?;
        let events = Events::after(self, cursor, [(journal, Bytes::new())]);
        let later =
            stream::try_unfold(Follower { events, digest, cursor, end }, |mut follower| async {
                Ok::<_, Status>(Some((follower.next().await?, follower)))
            });
        let (api, recipient) = (self.clone(), Recipient::of(request));
        let parcels = stream::iter([Ok((Vec::new(), cursor))]).chain(later).then(move |next| {
            let (api, recipient) = (api.clone(), recipient.clone());
            async move {
                let (events, cursor) = next?;
                api.pack(&recipient, D::respond(events, cursor).headed(api.header(cursor)), None)
                    .await
            }
        });
        Ok(self.stream(request.metadata(), parcels))
    }
}

impl<D: Digest> Follower<D> {
    async fn next(&mut self) -> Result<(Vec<D::Event>, i64), Status> {
        let progress_at = Instant::now() + PROGRESS_INTERVAL;
        loop {
            self.end.take_if(|(at, _)| *at <= self.cursor).map_or(Ok(()), |(_, end)| Err(end))?;
            let kv = match self.events.advance(PROGRESS_INTERVAL).await? {
                Step::Event(event) => event.kv.unwrap_or_default(),
                Step::Quiet(revision) => return Ok((Vec::new(), revision)),
                Step::Compacted => return Err(expired()),
            };
            let (events, end) = self.digest.digest(kv.value);
            self.cursor = kv.mod_revision;
            self.end = end.map(|end| (self.cursor, end)).or(self.end.take());
            if !events.is_empty() || Instant::now() >= progress_at {
                return Ok((events, kv.mod_revision));
            }
        }
    }
}

fn expired() -> Status {
    reject(
        Reason::CursorExpired,
        "a compaction has passed the cursor; list again, and watch from there",
    )
}

pub fn malformed() -> Option<Status> {
    Some(reject(Reason::Malformed, "the journal cannot be read"))
}
