//! `/version` and `/debug/vars`.

use http::{Response, StatusCode};
use serde_json::json;
use tonic::body::Body;

use super::metrics::Metrics;
use super::response;
use crate::api::Api;
use crate::version::{ETCD, ETCD_MINOR};

pub fn version() -> Response<Body> {
    // Scripts cut this up with text tools, so the order is etcd's.
    let versions = format!(
        r#"{{"etcdserver":"{ETCD}","etcdcluster":"{ETCD_MINOR}","storage":"{ETCD_MINOR}"}}"#
    );
    response::json(StatusCode::OK, versions)
}

/// etcd adds its command line, which can hold a password, and the Go runtime's statistics.
pub fn variables(api: &Api, metrics: &Metrics) -> Response<Body> {
    let (server, leadership) = (&api.server, api.server.raft.leadership());
    let variables = json!({
        "file_descriptor_limit": metrics.file_descriptor_limit(),
        "raft.status": {
            "id": server.member_id.to_string(),
            "lead": leadership.leader.to_string(),
            "term": leadership.term.0,
            "commit": server.raft.commit_index().0,
            "applied": server.store.view().applied.index,
        },
    });
    response::json(StatusCode::OK, format!("{variables:#}\n"))
}
