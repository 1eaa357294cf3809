//! Finding a view that is recent enough for a read, at each level of consistency.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::etcdserverpb::{DeleteRangeRequest, PutRequest};
use parking_lot::Mutex;

use super::command::Command;
use super::error::{Error, Result};
use super::metrics::Metrics;
use super::proposer::Proposer;
use super::state_machine::{LEADER_LEASE_KEY, RaftGroup, leader_lease_version};
use super::timeout::{request_timeout, with_timeout};
use crate::clock;
use crate::config::Config;
use crate::ids::LogIndex;
use crate::store::{Refusal, Revision, Store, View};

/// Which writes a read must see.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadConsistency {
    /// Every write that was acknowledged before the read began.
    Linearizable,
    /// Every write up to this revision.
    Sequential(Revision),
    /// Every write that was acknowledged at least this long before the read began.
    Bounded(Duration),
    /// Whatever this member has applied. etcd calls this serializable.
    Local,
}

impl ReadConsistency {
    /// Returns the level that an etcd request asks for with its `serializable` field.
    pub fn from_serializable_flag(is_serializable: bool) -> Self {
        if is_serializable { Self::Local } else { Self::Linearizable }
    }
}

/// Gives out views of the store that meet a level of consistency.
pub struct Reads {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) metrics: Arc<Metrics>,
    /// The store has every write that was acknowledged before this time.
    pub(super) current_as_of: Mutex<Option<Instant>>,
}

impl Reads {
    pub async fn view(&self, consistency: ReadConsistency) -> Result<Arc<View>> {
        // The rarer levels are boxed, so that they do not enlarge the future of every read.
        match consistency {
            ReadConsistency::Linearizable => self.linearizable_view().await,
            ReadConsistency::Sequential(revision) => Box::pin(self.sequential_view(revision)).await,
            ReadConsistency::Bounded(age) => Box::pin(self.bounded_view(age)).await,
            ReadConsistency::Local => Ok(self.store.view()),
        }
    }

    /// Returns a view with every write that any member acknowledged before this call.
    pub async fn linearizable_view(&self) -> Result<Arc<View>> {
        if let Some(index) = self.raft.single_voter_read_index()
            && let view = self.store.view()
            && index <= view.applied.index
        {
            return Ok(view);
        }
        with_timeout(request_timeout(&self.config), async {
            if let Some(lease) = self.raft.read_lease() {
                let view = self.store.view_when_applied(lease.index).await;
                if lease.covers(&view.members, leader_lease_version(&view)) {
                    self.metrics.reads_under_lease.inc();
                    return Ok(view);
                }
            }
            let index = self.read_index().await?;
            Ok(self.store.view_when_applied(index).await)
        })
        .await
        .inspect_err(|_| self.metrics.reads_failed.inc())
    }

    /// Turns the leader lease on or off for the whole cluster, and returns the store's revision.
    pub async fn set_leader_lease(&self, is_on: bool) -> Result<Revision> {
        let key = LEADER_LEASE_KEY.into();
        Ok(if is_on {
            let put = PutRequest { key, value: "on".into(), ..Default::default() };
            self.proposer.propose(Command::put(put).internal()).await?.revision
        } else {
            let delete = DeleteRangeRequest { key, ..Default::default() };
            self.proposer.propose(Command::delete_range(delete).internal()).await?.revision
        })
    }

    /// Returns a read index from a leader that confirmed its leadership after this call began. It
    /// never uses the leader lease, and has no timeout.
    pub(super) async fn read_index(&self) -> Result<LogIndex> {
        if let Some(index) = self.raft.single_voter_read_index() {
            return Ok(index);
        }
        let _timer = SlowReadTimer { reads: self, began: clock::now() };
        Ok(self.raft.read_index().await?)
    }

    async fn sequential_view(&self, revision: Revision) -> Result<Arc<View>> {
        let view = tokio::select! {
            biased;
            view = self.store.view_when(|view| view.revision >= revision) => view,
            // This ends the wait for a revision that does not exist.
            view = self.linearizable_view() => view?,
        };
        (view.revision >= revision).then_some(view).ok_or(Refusal::FutureRevision.into())
    }

    async fn bounded_view(&self, max_age: Duration) -> Result<Arc<View>> {
        let began = clock::now();
        let age = self.current_as_of.lock().map(|then| began.saturating_duration_since(then));
        if age.is_some_and(|age| age < max_age) {
            return Ok(self.store.view());
        }
        let view = clock::timeout(self.config.election_timeout, self.linearizable_view()).await;
        let view = view.map_err(|_| Error::Stale)??;
        let mut current_as_of = self.current_as_of.lock();
        *current_as_of = current_as_of.max(Some(began));
        Ok(view)
    }
}

/// Counts a slow wait for a read index when it ends, even if the reader has given up.
struct SlowReadTimer<'a> {
    reads: &'a Reads,
    began: Instant,
}

impl Drop for SlowReadTimer<'_> {
    fn drop(&mut self) {
        if clock::now() - self.began > self.reads.config.election_timeout / 2 {
            self.reads.metrics.slow_read_indexes.inc();
        }
    }
}
