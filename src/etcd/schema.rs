//! The names and encodings of what etcd keeps in its database.

use serde::Serialize;

use crate::store::LeaseId;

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

// The keys of `cluster`.
pub const CLUSTER_VERSION: &str = "clusterVersion";
pub const DOWNGRADE: &str = "downgrade";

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
