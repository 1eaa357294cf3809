//! [`Config`], the result of parsing, and the small types of its fields.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::discovery::{Discovery, InitialCluster};
use super::log::{LogConfig, LogRotation};
use super::node::{Credentials, GossipConfig, Role};
use super::traces::TraceConfig;
use super::url::Url;
use super::value::{Field, Value, fields};

/// The complete configuration of a node, with defaults applied.
///
/// A `Config` that comes from [`parse`](fn@super::parse) has passed every rule, and satisfies what
/// the comments on its fields say. `Config::default()` does not: it is only the blank value that
/// parsing fills in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub name: String,
    /// A stable identifier for the node. It defaults to `name`.
    pub node_id: String,
    /// The node's labels, each as `name=value`.
    pub node_labels: Vec<String>,
    pub role: Role,
    /// The client URLs through which a new member adds itself to a cluster, or `None` if it does
    /// not add itself. With an empty list, it asks the other members of `initial_cluster`.
    pub join: Option<Vec<String>>,
    pub credentials: Credentials,
    /// The gossip settings, which a worker always has.
    pub gossip: Option<GossipConfig>,

    pub data_dir: PathBuf,
    /// The name of the storage engine. If it is empty, the data directory's own engine is used.
    pub backend: String,
    pub wal_dir: Option<PathBuf>,
    /// The number of log segments to keep. 0 keeps all of them.
    pub max_wals: usize,
    pub snapshot_catchup_entries: u64,
    pub heartbeat_interval: Duration,
    /// The election timeout, which is at least five heartbeat intervals.
    pub election_timeout: Duration,
    pub initial_election_tick_advance: bool,
    pub pre_vote: bool,

    // Each of these URL lists is sorted and has no duplicates. Only an embedded member can have an
    // empty list.
    pub listen_client_urls: Vec<Url>,
    pub advertise_client_urls: Vec<Url>,
    pub listen_peer_urls: Vec<Url>,
    pub initial_advertise_peer_urls: Vec<Url>,
    pub socket_reuse_port: bool,
    /// Whether connections to peers are made from the advertised address.
    pub set_member_local_addr: bool,

    /// The initial members. The list is empty if `discovery` is set.
    ///
    /// Only its syntax has been checked. Bootstrapping checks that it includes this member and
    /// repeats no URL, since that matters only to a member without data.
    pub initial_cluster: InitialCluster,
    pub discovery: Option<Discovery>,
    pub initial_cluster_state: ClusterState,
    pub initial_cluster_token: String,
    pub strict_reconfig_check: bool,
    pub max_learners: u32,

    pub max_txn_ops: usize,
    pub max_request_bytes: usize,
    /// The limit on open streams for each connection. It is never 0.
    pub max_concurrent_streams: u32,
    // None of the next four limits is 0.
    pub max_client_connections: usize,
    pub max_open_calls: usize,
    pub max_watchers: usize,
    pub max_response_bytes_in_flight: usize,
    /// The interval between HTTP/2 pings, or `None` to send no pings.
    pub grpc_keepalive_interval: Option<Duration>,
    pub grpc_keepalive_timeout: Duration,
    pub watch_progress_notify_interval: Duration,

    /// The backend quota. It is never 0, and a negative value turns the quota off.
    pub quota_backend_bytes: i64,
    pub auto_disarm_nospace: bool,
    pub auto_defragment: bool,
    pub backend_batch_interval: Duration,
    pub backend_batch_limit: usize,
    pub compaction_batch_limit: usize,
    pub unsafe_no_fsync: bool,
    pub value_cache_bytes: u64,
    pub auto_compaction: Option<AutoCompaction>,

    pub backup_dir: Option<PathBuf>,
    /// The time between backups. It is never 0.
    pub backup_interval: Duration,
    /// The number of backups to keep. It is never 0.
    pub backup_keep: usize,
    /// The object store for backups, if it is not empty.
    pub backup_url: String,

    /// The object store for the archive, if it is not empty.
    pub archive_url: String,
    pub archive_key_file: Option<PathBuf>,
    /// These three times are never 0.
    pub archive_interval: Duration,
    pub archive_base_interval: Duration,
    pub archive_retention: Duration,
    pub archive_backlog_bytes: u64,

    pub audit_log: Option<PathBuf>,
    /// It is present if `audit_log` is.
    pub audit_log_rotation: Option<LogRotation>,

    pub force_new_cluster: bool,
    pub initial_corrupt_check: bool,
    pub corrupt_check_time: Option<Duration>,
    pub compact_hash_check: bool,
    /// The time between checks of the compaction hashes. It is never 0.
    pub compact_hash_check_time: Duration,
    /// The time between comparisons with the hashes of etcd members. It is never 0.
    pub etcd_hash_check_time: Duration,
    /// Whether etcd would checkpoint leases with these settings. Chainfire ignores that gate.
    pub etcd_lease_checkpoints: bool,

    pub client_tls: TlsConfig,
    pub peer_tls: TlsConfig,
    pub cipher_suites: Vec<String>,
    /// The oldest TLS version to allow: `TLS1.2`, `TLS1.3`, or empty for no bound.
    pub tls_min_version: String,
    pub tls_max_version: String,
    /// The validity of a self-signed certificate, in years.
    pub self_signed_cert_validity: u32,

    pub auth_token: String,
    /// The lifetime of an unused simple token, in seconds.
    pub auth_token_ttl: u64,
    pub bcrypt_cost: u32,

    pub listen_client_http_urls: Vec<Url>,
    pub listen_metrics_urls: Vec<Url>,
    pub enable_grpc_gateway: bool,
    pub cors: Vec<String>,
    pub host_whitelist: Vec<String>,

    pub metrics: String,
    pub warning_apply_duration: Duration,
    pub warning_unary_request_duration: Duration,
    pub log: LogConfig,
    pub traces: Option<TraceConfig>,
}

impl Config {
    pub fn has_backups(&self) -> bool {
        self.backup_dir.is_some() || !self.backup_url.is_empty()
    }

    pub fn is_worker(&self) -> bool {
        self.role == Role::Worker
    }

    /// Returns the minimum TTL of a lease, in seconds. A shorter lease could expire during a single
    /// election.
    pub fn min_lease_ttl(&self) -> i64 {
        (self.election_timeout.as_secs_f64() * 1.5).ceil() as i64
    }
}

/// The TLS settings for either a member's client connections or its peer connections.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsConfig {
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub client_cert_file: Option<PathBuf>,
    pub client_key_file: Option<PathBuf>,
    pub trusted_ca_file: Option<PathBuf>,
    pub crl_file: Option<PathBuf>,
    pub client_cert_auth: bool,
    pub auto_tls: bool,
    pub allowed_common_names: Vec<String>,
    pub allowed_hostnames: Vec<String>,
    pub skip_client_san_verification: bool,
}

/// Whether a member without data bootstraps a new cluster or joins an existing one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClusterState {
    #[default]
    New,
    Existing,
}

fields! {
    ClusterState: Text(state) => match state.as_str() {
        "existing" => ClusterState::Existing,
        _ => ClusterState::New,
    };
}

/// How much history automatic compaction keeps. The amount is always positive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AutoCompaction {
    Periodic(Duration),
    Revision(i64),
}

/// Whether a data directory holds the files of an etcd member or a Chainfire member.
pub(super) fn has_member(data_dir: &Path) -> bool {
    ["member/wal", "member/snap/db"].iter().any(|path| data_dir.join(path).exists())
}
