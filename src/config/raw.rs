//! The flags' values before they are combined into a [`Config`].

use std::path::PathBuf;

use super::discovery::{Srv, V3Discovery};
use super::types::Config;

/// The values of all flags, as the table stores them.
///
/// A flag that maps to one field of `Config` is stored there. The other fields hold the flags that
/// have to be parsed further or combined with each other.
#[derive(Default)]
pub struct RawConfig {
    pub config: Config,
    pub initial_cluster: String,
    pub srv: Srv,
    pub v3: V3Discovery,
    pub v3_endpoints: Vec<String>,
    pub v3_in_plaintext: bool,
    pub auto_compaction_mode: String,
    pub auto_compaction_retention: String,
    pub log_outputs: Vec<String>,
    pub enable_log_rotation: bool,
    pub log_rotation_json: String,
    pub audit_rotation_json: String,
    pub traces: TraceFlags,
    pub node: NodeFlags,
}

/// The flags for roles, joining and gossip, before they are combined.
#[derive(Default)]
pub struct NodeFlags {
    pub role: String,
    pub raft_role: String,
    pub bootstrap: bool,
    pub join: Vec<String>,
    pub gossip_addr: String,
    pub gossip_advertise_addr: String,
    pub gossip_seeds: Vec<String>,
    pub gossip_key_file: Option<PathBuf>,
}

/// The tracing flags as they were given. As in etcd, they are checked only if tracing is enabled.
#[derive(Default)]
pub struct TraceFlags {
    pub enabled: bool,
    pub address: String,
    pub service_name: String,
    pub instance_id: String,
    pub sampling_rate: i64,
}
