//! Whether this member's data has been found to differ from etcd's, in a cluster shared with etcd.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use tokio::sync::watch;

use super::state_machine::RaftGroup;
use crate::store::{Revision, Store};

/// The outcome of the latest comparison with etcd. A member that has diverged serves no clients and
/// does not lead, but it still votes, so the cluster keeps its quorum.
pub struct Divergence {
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) has_diverged: watch::Sender<bool>,
    pub(super) verified_revision: AtomicI64,
}

impl Divergence {
    pub fn has_diverged(&self) -> bool {
        self.store.is_mixed() && *self.has_diverged.borrow()
    }

    /// Completes once the member has diverged.
    pub async fn diverged(&self) {
        // `self` keeps the channel open, so this returns only when the condition holds.
        let _ = self.has_diverged.subscribe().wait_for(|has_diverged| *has_diverged).await;
    }

    /// Returns the latest revision at which the data was found equal, or 0.
    pub fn verified_revision(&self) -> Revision {
        Revision(self.verified_revision.load(Ordering::Relaxed))
    }

    pub fn record_difference(&self) {
        self.set(true);
    }

    pub fn record_match(&self, revision: Revision) {
        self.verified_revision.store(revision.0, Ordering::Relaxed);
        self.set(false);
    }

    fn set(&self, has_diverged: bool) {
        self.raft.set_declines_leadership(has_diverged);
        self.has_diverged
            .send_if_modified(|old| std::mem::replace(old, has_diverged) != has_diverged);
    }
}
