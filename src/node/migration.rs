//! What a member runs while its cluster is shared with etcd.

use std::sync::Arc;

use crate::clock;
use crate::etcd::mixed::{EtcdPeers, HashChecker, finalize};
use crate::server::Server;
use crate::storage::DataDir;

pub struct Migration {
    server: Arc<Server>,
    peers: Arc<EtcdPeers>,
    hash_checker: HashChecker,
}

impl Migration {
    pub fn new(server: Arc<Server>, peers: Arc<EtcdPeers>, directory: &DataDir) -> Self {
        let marker = directory.divergence_marker();
        Self {
            hash_checker: HashChecker::new(peers.clone(), server.clone(), marker),
            server,
            peers,
        }
    }

    /// Is called once the member has published itself. After a move with all members stopped, the
    /// last member to start waits briefly for the end of the mixed mode, so that its first client
    /// finds every feature on.
    pub async fn await_automatic_end(&self) {
        let has_ended = self.server.store.view_when(|view| !finalize::is_automatic(view));
        let _ = clock::timeout(self.server.proposer.timeout() / 4, has_ended).await;
    }

    /// Runs from the member's start, and never returns.
    pub async fn finalize_when_due(&self) {
        finalize::run(&self.server, || self.peers.has_met_etcd()).await;
        std::future::pending().await
    }

    pub async fn compare_hashes(&self) {
        self.hash_checker.run().await;
    }
}
