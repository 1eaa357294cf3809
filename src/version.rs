//! The versions that a member reports.

/// The etcd release whose API this is. Clients turn features on by it, so it has no suffix.
pub const ETCD: &str = "3.7.4";

/// The same release as etcd names its cluster and storage versions.
pub const ETCD_MINOR: &str = "3.7.0";

/// The level of peer messages and log commands that this release understands.
///
/// Each member records its level in the replicated membership when it starts. A command of a later
/// level may be proposed only once the membership shows that level for every member.
pub const PROTOCOL: u32 = MIXED_PROTOCOL;

/// The level that added wrapped entries, with which a cluster is shared with etcd.
pub const MIXED_PROTOCOL: u32 = 3;

/// The level that added the services' calls to the leader, and the confined commands of tenants.
pub const SERVICES_PROTOCOL: u32 = 2;

/// The level that every release understands.
pub const FIRST_PROTOCOL: u32 = 1;
