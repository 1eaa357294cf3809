//! The paths, headers, texts and JSON bodies of etcd's peer protocol, which is HTTP/1.1.

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const RAFT: &str = "/raft";
pub const SNAPSHOT: &str = "/raft/snapshot";
pub const PROBING: &str = "/raft/probing";
/// The receiver of messages requests this path, followed by its id.
pub const MESSAGE_STREAM: &str = "/raft/stream/message/";
pub const MSGAPP_STREAM: &str = "/raft/stream/msgapp/";
pub const VERSION: &str = "/version";
pub const MEMBERS: &str = "/members";
pub const HASH_KV: &str = "/members/hashkv";
/// This path is followed by a learner's id, in decimal.
pub const PROMOTE: &str = "/members/promote/";
pub const RENEW: &str = "/leases";
pub const TIME_TO_LIVE: &str = "/leases/internal";
pub const DOWNGRADE_ENABLED: &str = "/downgrade/enabled";

pub const CLUSTER_ID: &str = "x-etcd-cluster-id";
pub const FROM: &str = "x-server-from";
pub const TO: &str = "x-raft-to";
pub const SERVER_VERSION: &str = "x-server-version";
pub const MIN_CLUSTER_VERSION: &str = "x-min-cluster-version";
pub const PEER_URLS: &str = "x-peerurls";
/// Only Chainfire sends this, in each response on etcd's routes.
pub const CHAINFIRE_VERSION: &str = "x-chainfire-version";

/// Each refusal of a removed member has these words, and no other refusal does.
pub const REMOVED_MEMBER: &str = "removed member";
pub const LEASE_NOT_FOUND: &str = "lease not found";
pub const COMPACTED: &str = "required revision has been compacted";

/// Either side gives up a stream on which nothing has come for this long.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(5);
pub const LINK_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// The response of [`VERSION`].
#[derive(Deserialize, Serialize)]
pub struct Versions {
    pub etcdserver: String,
    pub etcdcluster: String,
    /// Only Chainfire gives this field.
    pub chainfire: Option<String>,
}

/// The response of [`HASH_KV`].
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct HashKv {
    pub header: Header,
    pub hash: u32,
    pub compact_revision: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Header {
    pub revision: i64,
}

/// Reads a header that holds an id in hexadecimal.
pub fn id_in(headers: &http::HeaderMap, name: &str) -> Option<u64> {
    u64::from_str_radix(headers.get(name)?.to_str().ok()?, 16).ok()
}
