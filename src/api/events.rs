//! Watching keys from inside the server.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchResponse};
use chainfire_proto::mvccpb::Event;
use tonic::Status;

use crate::api::Api;
use crate::watch::{Next, WatchStream};

pub struct Events {
    api: Api,
    watchers: WatchStream,
    unread: VecDeque<Event>,
}

pub enum Step {
    Event(Event),
    /// There is no other up to this revision.
    Quiet(i64),
    Compacted,
}

impl Events {
    /// Follows ranges, each a key and a range end, from the revision after `revision`.
    pub fn after<const N: usize>(api: &Api, revision: i64, ranges: [(Bytes, Bytes); N]) -> Self {
        let mut watchers = WatchStream::new(api.server.hub.clone(), usize::MAX);
        for (key, range_end) in ranges {
            let start_revision = revision + 1;
            watchers.create(WatchCreateRequest {
                key,
                range_end,
                start_revision,
                ..Default::default()
            });
        }
        Self { api: api.clone(), watchers, unread: VecDeque::new() }
    }

    /// The next event, or `None` if a compaction has taken it.
    pub async fn next(&mut self) -> Result<Option<Event>, Status> {
        loop {
            match self.advance(Duration::MAX).await? {
                Step::Event(event) => return Ok(Some(event)),
                Step::Compacted => return Ok(None),
                Step::Quiet(_) => {}
            }
        }
    }

    /// Waits for an event, but for no longer than `patience`.
    pub async fn advance(&mut self, patience: Duration) -> Result<Step, Status> {
        loop {
            if let Some(event) = self.unread.pop_front() {
                return Ok(Step::Event(event));
            }
            match self.watchers.next() {
                Next::Send(response) => match response.decoded() {
                    WatchResponse { canceled: true, .. } => return Ok(Step::Compacted),
                    WatchResponse { created: false, events, header, .. } if events.is_empty() => {
                        return Ok(Step::Quiet(header.unwrap_or_default().revision));
                    }
                    response => self.unread = response.events.into(),
                },
                Next::Read(read) => {
                    self.watchers.caught_up(self.api.blocking(|| read.run()).await?)
                }
                Next::Wait => {
                    if tokio::time::timeout(patience, self.watchers.filled()).await.is_err() {
                        self.watchers.request_progress();
                    }
                }
            }
        }
    }
}
