//! Elections, which are locks whose holder publishes a value. They work with `etcdctl elect`.

use std::time::Duration;

use chainfire_proto::etcdserverpb::range_request::SortOrder;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use crate::lock::{queue, queue_end};
use crate::{Client, Compare, Error, KeyValue, Lock, Op, ReadConsistency, Result, Txn};

/// The leadership of an election. Dropping it resigns. It can be lost unnoticed in the same way as
/// a [`Lock`].
#[derive(Debug)]
#[must_use]
pub struct Leadership {
    client: Client,
    lock: Lock,
}

impl Client {
    /// Waits until this candidate leads. Candidates lead in order of arrival. Others see `value`,
    /// which might be this process's address.
    pub async fn campaign(
        &self,
        election: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Leadership> {
        let lock = self.acquire(election.as_ref(), value.as_ref(), ttl).await?;
        Ok(Leadership { client: self.clone(), lock })
    }

    /// Returns the key of the current leader. Its `create_revision` is the fencing revision.
    pub async fn leader(&self, election: impl AsRef<[u8]>) -> Result<Option<KeyValue>> {
        Ok(self
            .range(queue_end(election.as_ref(), SortOrder::Ascend))
            .await?
            .kvs
            .pop()
            .map(KeyValue::from_wire))
    }

    /// Yields the current leader, and then yields again whenever the leader or its value has
    /// changed. A leader that resigns quickly may be missed.
    pub fn observe(
        &self,
        election: impl AsRef<[u8]>,
    ) -> impl Stream<Item = Result<Option<KeyValue>>> + Send + Unpin + 'static {
        let start =
            (self.with_reads(ReadConsistency::Linearizable), election.as_ref().to_vec(), None);
        let leaders = stream::try_unfold(start, |(client, election, known)| async move {
            let leader = loop {
                match client.changed_leader(&election, &known).await {
                    Ok(Some(leader)) => break leader,
                    Ok(None) | Err(Error::Compacted { .. } | Error::Unavailable(_)) => {}
                    Err(error) => return Err(error),
                }
            };
            Ok(Some((leader.clone(), (client, election, Some(leader)))))
        });
        leaders.boxed()
    }

    /// Returns the leader if it differs from `known`. Otherwise waits for a change to the
    /// election's keys, and returns `None`.
    async fn changed_leader(
        &self,
        election: &[u8],
        known: &Option<Option<KeyValue>>,
    ) -> Result<Option<Option<KeyValue>>> {
        let mut first = self.range(queue_end(election, SortOrder::Ascend)).await?;
        let leader = Some(first.kvs.pop().map(KeyValue::from_wire));
        if leader != *known {
            return Ok(leader);
        }
        let next = first.header.unwrap_or_default().revision + 1;
        self.watch_from(queue(election), next).await?.try_next().await.map(|_| None)
    }
}

impl Leadership {
    /// Publishes a new value without giving up the leadership.
    pub async fn proclaim(&self, value: impl AsRef<[u8]>) -> Result<()> {
        let put = Op::put_with_lease(&self.lock.key, value, &self.lock.lease);
        let result = self.client.txn(Txn::new().when(self.is_held()).then(put)).await?;
        result.succeeded.then_some(()).ok_or(Error::LeaseEnded)
    }

    /// See [`Lock::fencing_revision`].
    pub fn fencing_revision(&self) -> i64 {
        self.lock.fencing_revision()
    }

    /// Returns a condition that holds only while this candidate leads.
    pub fn is_held(&self) -> Compare {
        self.lock.is_held()
    }

    /// Completes when the leadership's lease is [lost](crate::Lease::lost).
    pub async fn lost(&self) {
        self.lock.lost().await;
    }

    /// Gives up the leadership, so that the next candidate leads.
    pub async fn resign(self) -> Result<()> {
        self.lock.unlock().await
    }
}
