//! What the API says about the member that serves a request.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::ResponseHeader;

use crate::server::{Divergence, RaftGroup, Server};
use crate::store::{Revision, Store};

/// This member's identity and role, for response headers and for admitting requests. Everything
/// comes from the member's own state, so nothing here waits.
pub struct LocalMember {
    cluster_id: u64,
    store: Arc<Store>,
    raft: Arc<RaftGroup>,
    divergence: Arc<Divergence>,
}

impl LocalMember {
    pub fn new(server: &Server) -> Self {
        Self {
            cluster_id: server.cluster_id,
            store: server.store.clone(),
            raft: server.raft.clone(),
            divergence: server.divergence.clone(),
        }
    }

    /// A response header with the given revision.
    pub fn header(&self, revision: Revision) -> Option<ResponseHeader> {
        let (member_id, raft_term) = (self.raft.member_id().0, self.raft.leadership().term.0);
        Some(ResponseHeader {
            cluster_id: self.cluster_id,
            member_id,
            revision: revision.0,
            raft_term,
        })
    }

    /// A response header with the store's current revision.
    pub fn current_header(&self) -> Option<ResponseHeader> {
        self.header(self.store.view().revision)
    }

    /// Fills in a header that has only its revision.
    pub fn complete_header(&self, header: &mut Option<ResponseHeader>) {
        *header = self.header(Revision(header.unwrap_or_default().revision));
    }

    pub fn has_leader(&self) -> bool {
        self.raft.leadership().leader != 0
    }

    /// Whether the cluster is still shared with etcd.
    pub fn is_mixed(&self) -> bool {
        self.store.is_mixed()
    }

    pub fn has_diverged(&self) -> bool {
        self.divergence.has_diverged()
    }

    pub fn is_learner(&self) -> bool {
        self.store.view().members.is_learner(self.raft.member_id())
    }

    /// Whether a request that needs a voter must be refused. A learner does serve the program in
    /// which it is embedded, because that program has no other member to ask.
    pub fn must_refuse_because_learner(&self, is_embedded_client: bool) -> bool {
        !is_embedded_client && self.is_learner()
    }
}
