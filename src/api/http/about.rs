//! `/version` and `/debug/vars`.

use std::sync::Arc;

use http::{Response, StatusCode};
use rustix::process::{Resource, getrlimit};
use serde_json::json;
use tonic::body::Body;

use super::response;
use crate::api::components::Components;
use crate::server::RaftGroup;
use crate::store::Store;
use crate::version::{ETCD, ETCD_MINOR};

pub fn version() -> Response<Body> {
    // Scripts take this apart with text tools, so the fields are in etcd's order.
    let versions = format!(
        r#"{{"etcdserver":"{ETCD}","etcdcluster":"{ETCD_MINOR}","storage":"{ETCD_MINOR}"}}"#
    );
    response::json(StatusCode::OK, versions)
}

/// Serves `/debug/vars`. etcd also shows its command line, which can hold a password, and the Go
/// runtime's statistics.
pub struct DebugVars {
    store: Arc<Store>,
    raft: Arc<RaftGroup>,
}

impl DebugVars {
    pub fn new(components: &Components) -> Self {
        Self { store: components.server.store.clone(), raft: components.server.raft.clone() }
    }

    pub fn serve(&self) -> Response<Body> {
        let leadership = self.raft.leadership();
        let variables = json!({
            "file_descriptor_limit": getrlimit(Resource::Nofile).current,
            "raft.status": {
                "id": self.raft.member_id().to_string(),
                "lead": leadership.leader.to_string(),
                "term": leadership.term.0,
                "commit": self.raft.commit_index().0,
                "applied": self.store.view().applied.index,
            },
        });
        response::json(StatusCode::OK, format!("{variables:#}\n"))
    }
}
