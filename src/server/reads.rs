//! Finding a view that is fresh enough, at each level of consistency.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use chainfire_proto::etcdserverpb::{DeleteRangeRequest, PutRequest};
use chainfire_proto::internal::command::Kind;

use super::handle::within;
use super::{Applied, Consensus, Error, Result};
use crate::clock;
use crate::raft::driver::Request;
use crate::raft::leader_lease::{ReadLease, SETTING_KEY};
use crate::store::{Refusal, View};

/// How fresh a read must be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadConsistency {
    Linearizable,
    /// At this revision or later.
    Sequential(i64),
    /// With every write that was answered this long ago.
    Bounded(Duration),
    Local,
}

impl ReadConsistency {
    /// The two levels that etcd's requests choose between.
    pub fn etcd(is_serializable: bool) -> Self {
        if is_serializable { Self::Local } else { Self::Linearizable }
    }
}

/// Counts a slow wait for a read index when it ends, even if the reader has given up.
struct ReadIndexWait<'a> {
    consensus: &'a Consensus,
    began: Instant,
}

impl Drop for ReadIndexWait<'_> {
    fn drop(&mut self) {
        if clock::now() - self.began > self.consensus.config.election_timeout / 2 {
            self.consensus.metrics.slow_read_indexes.inc();
        }
    }
}

impl Consensus {
    pub async fn view(&self, consistency: ReadConsistency) -> Result<Arc<View>> {
        match consistency {
            ReadConsistency::Linearizable => self.linearizable_view().await,
            ReadConsistency::Sequential(revision) => Box::pin(self.view_from(revision)).await,
            ReadConsistency::Bounded(age) => Box::pin(self.view_within(age)).await,
            ReadConsistency::Local => Ok(self.hub.view()),
        }
    }

    /// A view that holds every write acknowledged, by any member, before this call.
    pub async fn linearizable_view(&self) -> Result<Arc<View>> {
        let index = self.status.sole_read_index.load(Ordering::SeqCst);
        if index != 0
            && let view = self.hub.view()
            && view.applied.index >= index
        {
            return Ok(view);
        }
        within(self.request_timeout(), async {
            if let Some(lease) = self.read_lease() {
                let view = self.hub.view_when(|view| view.applied.index >= lease.index).await;
                if lease.covers(&view) {
                    self.metrics.reads_under_lease.inc();
                    return Ok(view);
                }
            }
            let index = self.read_index().await?;
            Ok(self.hub.view_when(|view| view.applied.index >= index).await)
        })
        .await
        .inspect_err(|_| self.metrics.reads_failed.inc())
    }

    /// An index at or after that of every write acknowledged before this call, from a leader that
    /// confirmed its leadership after the call began. It may wait for ever.
    pub(crate) async fn read_index(&self) -> Result<u64> {
        if let index @ 1.. = self.status.sole_read_index.load(Ordering::SeqCst) {
            return Ok(index);
        }
        let _wait = ReadIndexWait { consensus: self, began: clock::now() };
        self.ask_driver(Request::Read).await
    }

    /// Turns the [leader lease](super::leader_lease) on or off for the whole cluster.
    pub fn set_leader_lease(&self, is_on: bool) -> impl Future<Output = Result<Applied>> + use<> {
        let key = SETTING_KEY.into();
        self.propose_reserved(match is_on {
            true => Kind::Put(PutRequest { key, value: "on".into(), ..Default::default() }),
            false => Kind::DeleteRange(DeleteRangeRequest { key, ..Default::default() }),
        })
    }

    fn read_lease(&self) -> Option<ReadLease> {
        let lease = self.status.read_lease.read();
        lease.as_ref().filter(|lease| clock::now() < lease.until).cloned()
    }

    async fn view_from(&self, revision: i64) -> Result<Arc<View>> {
        let view = tokio::select! {
            biased;
            view = self.hub.view_when(|view| view.revision >= revision) => view,
            // A revision that does not exist would otherwise be waited for.
            view = self.linearizable_view() => view?,
        };
        (view.revision >= revision).then_some(view).ok_or(Refusal::FutureRevision.into())
    }

    async fn view_within(&self, age: Duration) -> Result<Arc<View>> {
        let asked = clock::now();
        if self.fresh_as_of.lock().is_some_and(|then| asked.saturating_duration_since(then) < age) {
            return Ok(self.hub.view());
        }
        let view = clock::timeout(self.config.election_timeout, self.linearizable_view()).await;
        let view = view.map_err(|_| Error::Stale)??;
        let mut fresh_as_of = self.fresh_as_of.lock();
        *fresh_as_of = fresh_as_of.max(Some(asked));
        Ok(view)
    }
}
