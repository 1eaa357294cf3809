//! Locks that use the same keys as etcd's, so that they and `etcdctl lock` exclude each other.
//!
//! Each contender writes a key under the lock's name, attached to a lease. The contender with the
//! oldest key holds the lock, and every other one waits for the deletion of the key just before its
//! own.

use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::RangeRequest;
use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use futures_util::TryStreamExt;

use crate::request::RequestKind;
use crate::{Client, Compare, Error, Keys, Lease, Op, Result, Txn};

/// A held lock. Dropping it releases it, by dropping its [`Lease`].
///
/// A holder that is paused can lose the lock without noticing. So make its writes conditional on
/// [`Self::is_held`], and pass the [fencing revision](Self::fencing_revision) to other systems.
#[derive(Debug)]
#[must_use]
pub struct Lock {
    pub(crate) key: Bytes,
    revision: i64,
    pub(crate) lease: Lease,
}

impl Client {
    /// Waits for a lock, which is granted in order of arrival. If this process dies, the lock is
    /// released after `ttl`.
    pub async fn lock(&self, name: impl AsRef<[u8]>, ttl: Duration) -> Result<Lock> {
        self.acquire(name.as_ref(), &[], ttl).await
    }

    pub(crate) async fn acquire(&self, name: &[u8], value: &[u8], ttl: Duration) -> Result<Lock> {
        let lease = self.lease(ttl).await?;
        let key = Bytes::from([name, format!("/{:x}", lease.id()).as_bytes()].concat());
        let enter = Txn::new()
            .when(Compare::absent(&key))
            .then(Op::put_with_lease(&key, value, &lease))
            .otherwise(Op::get(&key));
        let entered = self.txn_as(RequestKind::Repeatable, enter).await?;
        let revision = entered.keys().next().map_or(entered.revision, |kv| kv.create_revision);
        let lock = Lock { key, revision, lease };
        tokio::select! {
            biased;
            () = lock.lost() => return Err(Error::LeaseEnded),
            waited = self.wait_for_predecessors(name, &lock) => waited?,
        }
        Ok(lock)
    }

    /// Waits until no contender is ahead of `lock`.
    async fn wait_for_predecessors(&self, name: &[u8], lock: &Lock) -> Result<()> {
        let just_before = RangeRequest {
            max_create_revision: lock.revision - 1,
            ..queue_end(name, SortOrder::Descend)
        };
        let find_predecessor = Txn::new().when(lock.is_held()).then(Op::range(just_before));
        loop {
            let wait = async {
                let seen = self.txn_as(RequestKind::Repeatable, find_predecessor.clone()).await?;
                let Some(predecessor) = seen.keys().next() else { return Ok(Some(seen.succeeded)) };
                self.watch_from(&predecessor.key, seen.revision + 1).await?.try_next().await?;
                Ok(None)
            };
            match wait.await {
                Ok(Some(true)) => return Ok(()),
                Ok(Some(false)) => return Err(Error::LeaseEnded),
                Ok(None) | Err(Error::Compacted { .. } | Error::Unavailable(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl Lock {
    /// Returns a number that is greater for each later holder. Another system can remember the
    /// greatest number that it has seen, and refuse a holder with a smaller one.
    pub fn fencing_revision(&self) -> i64 {
        self.revision
    }

    /// Returns a condition that holds only while this lock is held.
    pub fn is_held(&self) -> Compare {
        Compare::create_revision(&self.key).equals(self.revision)
    }

    /// Completes when the lock's lease is [lost](Lease::lost).
    pub async fn lost(&self) {
        self.lease.lost().await;
    }

    /// Releases the lock, so that the next contender gets it.
    pub async fn unlock(self) -> Result<()> {
        self.lease.revoke().await
    }
}

/// The keys of all contenders for a lock.
pub(crate) fn queue(name: &[u8]) -> Keys {
    Keys::prefix([name, b"/"].concat())
}

/// A request for the oldest contender in ascending order, or for the newest in descending order.
pub(crate) fn queue_end(name: &[u8], order: SortOrder) -> RangeRequest {
    let Keys { key, range_end } = queue(name);
    let (sort_order, sort_target) = (order.into(), SortTarget::Create.into());
    RangeRequest { key, range_end, sort_order, sort_target, limit: 1, ..Default::default() }
}
