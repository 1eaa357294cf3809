//! `/version` and `/debug/vars`.

use http::{Response, StatusCode};
use serde_json::json;
use tonic::body::Body;

use super::metrics::Metrics;
use super::reply;
use crate::api::Api;
use crate::version::{ETCD, ETCD_MINOR};

pub fn version() -> Response<Body> {
    // Scripts cut this up with text tools, so the order is etcd's.
    let versions = format!(
        r#"{{"etcdserver":"{ETCD}","etcdcluster":"{ETCD_MINOR}","storage":"{ETCD_MINOR}"}}"#
    );
    reply::json(StatusCode::OK, versions)
}

/// etcd adds its command line, which can hold a password, and the Go runtime's statistics.
pub fn variables(api: &Api, metrics: &Metrics) -> Response<Body> {
    let (consensus, leadership) = (&api.consensus, api.consensus.leadership());
    let variables = json!({
        "file_descriptor_limit": metrics.file_descriptor_limit(),
        "raft.status": {
            "id": format!("{:x}", consensus.member_id),
            "lead": format!("{:x}", leadership.leader),
            "term": leadership.term,
            "commit": consensus.committed_index(),
            "applied": consensus.hub.view().applied.index,
        },
    });
    reply::json(StatusCode::OK, format!("{variables:#}\n"))
}
