//! Watches that the server keeps on behalf of a request: for locks, elections and journals.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchResponse};
use chainfire_proto::mvccpb::Event;
use tonic::Status;

use super::grpc::errors;
use super::reader::Reader;
use super::tenancy::{Prefixed, PrefixedKey};
use crate::config::Config;
use crate::server::Server;
use crate::store::Revision;
use crate::watch::{Hub, Next, WatchStream};

/// Opens watch streams on the hub.
pub struct EventSource {
    hub: Arc<Hub>,
    reader: Arc<Reader>,
    max_watchers: usize,
}

/// The events of some keys, one at a time. Those of one range come in revision order.
pub struct Events {
    reader: Arc<Reader>,
    watchers: WatchStream,
    unread: VecDeque<Event>,
}

/// What [`Events::advance`] has waited for.
pub enum Step {
    Event(Prefixed<Event>),
    /// There is no further event up to this revision.
    Progress(i64),
    /// A compaction has removed the next events.
    Compacted,
}

impl EventSource {
    pub fn new(config: &Config, server: &Server, reader: Arc<Reader>) -> Self {
        Self { hub: server.hub.clone(), reader, max_watchers: config.max_watchers }
    }

    /// Fails if the member has as many watchers as `--max-watchers` allows.
    pub fn check_watcher_limit(&self) -> Result<(), Status> {
        match self.hub.stats.watchers.load(Relaxed) as usize {
            watchers if watchers < self.max_watchers => Ok(()),
            _ => Err(errors::over_limit("watchers", "max-watchers", self.max_watchers)),
        }
    }

    /// Watches single keys, from the revision after `revision`.
    pub fn keys_after(
        &self,
        revision: Revision,
        keys: impl IntoIterator<Item = PrefixedKey>,
    ) -> Events {
        self.after(revision, keys.into_iter().map(|key| (key.into_inner(), Bytes::new())))
    }

    /// Watches the keys from `start` up to `end`, from the revision after `revision`.
    pub fn range_after(&self, revision: Revision, start: PrefixedKey, end: PrefixedKey) -> Events {
        self.after(revision, [(start.into_inner(), end.into_inner())])
    }

    fn after(
        &self,
        revision: Revision,
        ranges: impl IntoIterator<Item = (Bytes, Bytes)>,
    ) -> Events {
        let mut watchers = WatchStream::new(self.hub.clone(), usize::MAX);
        for (key, range_end) in ranges {
            let start_revision = revision.0 + 1;
            watchers.create(WatchCreateRequest {
                key,
                range_end,
                start_revision,
                ..Default::default()
            });
        }
        Events { reader: self.reader.clone(), watchers, unread: VecDeque::new() }
    }
}

impl Events {
    /// Returns the next event, or `None` if a compaction has removed it.
    pub async fn next(&mut self) -> Result<Option<Prefixed<Event>>, Status> {
        loop {
            match self.advance(Duration::MAX).await? {
                Step::Event(event) => return Ok(Some(event)),
                Step::Compacted => return Ok(None),
                Step::Progress(_) => {}
            }
        }
    }

    /// Waits for an event, and reports progress instead if none comes within `timeout`.
    pub async fn advance(&mut self, timeout: Duration) -> Result<Step, Status> {
        loop {
            if let Some(event) = self.unread.pop_front() {
                return Ok(Step::Event(Prefixed::new(event)));
            }
            match self.watchers.next() {
                Next::Send(response) => match response.decoded() {
                    WatchResponse { canceled: true, .. } => return Ok(Step::Compacted),
                    WatchResponse { created: false, events, header, .. } if events.is_empty() => {
                        return Ok(Step::Progress(header.unwrap_or_default().revision));
                    }
                    response => self.unread = response.events.into(),
                },
                Next::Read(read) => {
                    self.watchers.finish_read(self.reader.blocking(|| read.run()).await?)
                }
                Next::Wait => {
                    if tokio::time::timeout(timeout, self.watchers.wait_for_delivery())
                        .await
                        .is_err()
                    {
                        self.watchers.request_progress();
                    }
                }
            }
        }
    }
}
