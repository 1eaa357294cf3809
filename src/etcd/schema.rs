//! The names and encodings of what etcd keeps in its database.

use chainfire_proto::internal::Member;
use serde::{Deserialize, Serialize};

use crate::store::LeaseId;
use crate::version;

// The buckets, in the order of their names.
pub const ALARMS: &str = "alarm";
pub const AUTH: &str = "auth";
pub const ROLES: &str = "authRoles";
pub const USERS: &str = "authUsers";
/// Chainfire's own bucket, for what etcd has no place for: the owners of leases, by lease id.
pub const CHAINFIRE: &str = "chainfire";
pub const CLUSTER: &str = "cluster";
pub const KEYS: &str = "key";
pub const LEASES: &str = "lease";
pub const MEMBERS: &str = "members";
pub const REMOVED: &str = "members_removed";
pub const META: &str = "meta";

// Keys of `auth`.
pub const AUTH_ENABLED: &str = "authEnabled";
pub const AUTH_REVISION: &str = "authRevision";

// The key of `cluster`.
pub const CLUSTER_VERSION: &str = "clusterVersion";

// Keys of `meta`, in order.
pub const CONF_STATE: &str = "confState";
pub const APPLIED_INDEX: &str = "consistent_index";
pub const FINISHED_COMPACTION: &str = "finishedCompactRev";
pub const SCHEDULED_COMPACTION: &str = "scheduledCompactRev";
pub const STORAGE_VERSION: &str = "storageVersion";
pub const APPLIED_TERM: &str = "term";

pub fn lease_owner_key(id: LeaseId) -> Vec<u8> {
    [&b"lease-owner/"[..], &id.to_be_bytes()].concat()
}

/// Raft's configuration.
#[derive(Serialize)]
pub struct ConfState {
    pub voters: Vec<u64>,
    pub learners: Vec<u64>,
}

/// A member, or some of its fields, in the JSON form of etcd's database, log and v2 store.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MemberJson {
    id: u64,
    #[serde(rename = "peerURLs")]
    peer_urls: Option<Vec<String>>,
    is_learner: bool,
    name: String,
    #[serde(rename = "clientURLs")]
    client_urls: Option<Vec<String>>,
    /// This appears only in the log, where a promotion is a kind of addition.
    #[serde(skip_serializing)]
    pub is_promote: bool,
}

impl MemberJson {
    pub fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok()
    }
}

impl From<&Member> for MemberJson {
    fn from(member: &Member) -> Self {
        let Member { id, peer_urls, learner, name, client_urls, .. } = member.clone();
        let (peer_urls, client_urls) = (Some(peer_urls), Some(client_urls));
        Self { id, peer_urls, is_learner: learner, name, client_urls, is_promote: false }
    }
}

impl From<MemberJson> for Member {
    fn from(json: MemberJson) -> Self {
        let client_urls = json.client_urls.unwrap_or_default();
        Self {
            id: json.id,
            peer_urls: json.peer_urls.unwrap_or_default(),
            learner: json.is_learner,
            name: json.name,
            // A member that has started under etcd counts as started, at the first protocol level.
            protocol: if client_urls.is_empty() { 0 } else { version::FIRST_PROTOCOL },
            client_urls,
        }
    }
}
