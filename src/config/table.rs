//! The table of every flag and feature gate of etcd 3.5 to 3.7, and of Chainfire's own flags.
//!
//! A row is built by `setting`, `looked_up`, `ignored` or `refused`, one for each [`Effect`]. To
//! add a flag, or to give an ignored flag an effect, add a field to `Config` and write a `setting`
//! row that points at it. The variable, the file key, the default and the help all follow from the
//! row.

use super::flag::{Effect, FieldSelector, Flag, Topic};
use super::value::Kind::{self, *};

/// The flags, in the order of `--help`.
#[rustfmt::skip]
pub static TOPICS: &[Topic] = &[
    Topic { title: "Member", flags: MEMBER },
    Topic { title: "Listeners", flags: LISTENERS },
    Topic { title: "Cluster", flags: CLUSTER },
    Topic { title: "Joining", flags: JOINING },
    Topic { title: "Workers and gossip", flags: WORKERS },
    Topic { title: "Requests", flags: REQUESTS },
    Topic { title: "Storage", flags: STORAGE },
    Topic { title: "Backups", flags: BACKUPS },
    Topic { title: "Logging", flags: LOGGING },
    Topic { title: "Security", flags: SECURITY },
    Topic { title: "Discovery", flags: DISCOVERY },
    Topic { title: "Telemetry", flags: TELEMETRY },
    Topic { title: "General", flags: GENERAL },
    Topic { title: "Older releases", flags: RETIRED },
];

#[rustfmt::skip]
const MEMBER: &[Flag] = &[
    setting("name", Text, "default", |r| &mut r.config.name,
        "What this member is called in --initial-cluster and in member lists."),
    setting("node-id", Text, "", |r| &mut r.config.node_id,
        "A stable label for this node. It and --name each default to the other."),
    setting("data-dir", Path, "", |r| &mut r.config.data_dir,
        "Where the member keeps its state; <name>.etcd unless given."),
    setting("wal-dir", Path, "", |r| &mut r.config.wal_dir,
        "A separate directory for the write-ahead log, for example on a faster disk."),
    setting("heartbeat-interval", Millis, "100", |r| &mut r.config.heartbeat_interval,
        "How often the leader sends a heartbeat."),
    setting("election-timeout", Millis, "1000", |r| &mut r.config.election_timeout,
        "How long a follower waits before it campaigns: from 5 heartbeats to 50000."),
    setting("initial-election-tick-advance", Bool, "true",
        |r| &mut r.config.initial_election_tick_advance,
        "Shorten the wait for the first election after a start."),
    setting("pre-vote", Bool, "true", |r| &mut r.config.pre_vote,
        "Run a pre-vote first, so that a returning member cannot disrupt the leader."),
];

#[rustfmt::skip]
const LISTENERS: &[Flag] = &[
    looked_up("api-addr", Text, "Short for the two flags of client URLs below, as host:port or a URL."),
    looked_up("raft-addr", Text, "Short for the two flags of peer URLs below, as host:port or a URL."),
    setting("listen-client-urls", Urls, "http://localhost:2379",
        |r| &mut r.config.listen_client_urls,
        "Where to accept clients. Setting it requires --advertise-client-urls."),
    setting("advertise-client-urls", Urls, "http://localhost:2379",
        |r| &mut r.config.advertise_client_urls,
        "Where clients are told to find this member."),
    setting("listen-peer-urls", Urls, "http://localhost:2380", |r| &mut r.config.listen_peer_urls,
        "Where to accept other members."),
    setting("initial-advertise-peer-urls", Urls, "http://localhost:2380",
        |r| &mut r.config.initial_advertise_peer_urls,
        "Where other members are told to find this one."),
    setting("socket-reuse-port", Bool, "false", |r| &mut r.config.socket_reuse_port,
        "Listen with SO_REUSEPORT.").in_file("socket-options.reuse-port"),
    ignored("socket-reuse-address", Bool).in_file("socket-options.reuse-address"),
    setting("enable-grpc-gateway", Bool, "true", |r| &mut r.config.enable_grpc_gateway,
        "Serve the API as JSON under /v3/."),
    ignored("raft-read-timeout", Duration),
    ignored("raft-write-timeout", Duration),
    setting("listen-client-http-urls", Urls, "", |r| &mut r.config.listen_client_http_urls,
        "Serve the HTTP routes here, and only gRPC on --listen-client-urls."),
    setting("listen-metrics-urls", Urls, "", |r| &mut r.config.listen_metrics_urls,
        "Serve the metrics and health routes here as well."),
];

#[rustfmt::skip]
const CLUSTER: &[Flag] = &[
    setting("initial-cluster", Text, "", |r| &mut r.initial_cluster,
        "Every member as name=peer-URL, with commas between; this one alone unless given."),
    setting("initial-cluster-state", OneOf(&["new", "existing"]), "new",
        |r| &mut r.config.initial_cluster_state,
        "Whether a member without data bootstraps a new cluster or joins one."),
    setting("initial-cluster-token", Text, "etcd-cluster", |r| &mut r.config.initial_cluster_token,
        "Hashed into the ids, to distinguish clusters that start with the same URLs."),
    setting("strict-reconfig-check", Bool, "true", |r| &mut r.config.strict_reconfig_check,
        "Refuse a change of members that could cost the quorum."),
    setting("max-learners", Uint, "1", |r| &mut r.config.max_learners,
        "How many members may be learners at once.").formerly(&["experimental-max-learners"]),
    ignored("downgrade-check-time", Duration).formerly(&["experimental-downgrade-check-time"]),
    setting("force-new-cluster", Bool, "false", |r| &mut r.config.force_new_cluster,
        "Drop every other member, to recover from the loss of a quorum."),
    setting("corrupt-check-time", Duration, "0s", |r| &mut r.config.corrupt_check_time,
        "How often the leader compares all members' hashes; 0 never does.")
        .formerly(&["experimental-corrupt-check-time"]),
    setting("compact-hash-check-time", Duration, "1m", |r| &mut r.config.compact_hash_check_time,
        "How often the gate CompactHashCheck compares the hashes of compactions.")
        .formerly(&["experimental-compact-hash-check-time"]),
    setting("etcd-hash-check-time", Duration, "5m", |r| &mut r.config.etcd_hash_check_time,
        "How often a member compares its hash with etcd's, during a migration."),
];

#[rustfmt::skip]
const JOINING: &[Flag] = &[
    setting("join", List, "", |r| &mut r.node.join,
        "Client URLs of a cluster to which a member without data adds itself."),
    setting("bootstrap", Bool, "true", |r| &mut r.node.bootstrap,
        "If false, a new member adds itself through the others in --initial-cluster."),
    setting("raft-role", OneOf(&["voter", "learner", "none", ""]), "", |r| &mut r.node.raft_role,
        "A member that adds itself is promoted once caught up, unless this is learner."),
    setting("join-user", Text, "", |r| &mut r.config.credentials.user,
        "The user to log in as, for joining and for a worker's client."),
    setting("join-password", Text, "", |r| &mut r.config.credentials.password,
        "That user's password."),
    setting("join-cacert", Path, "", |r| &mut r.config.credentials.ca,
        "The trusted authorities for the client URLs; the system's unless given."),
    setting("join-cert", Path, "", |r| &mut r.config.credentials.cert,
        "The certificate chain presented to those URLs."),
    setting("join-key", Path, "", |r| &mut r.config.credentials.key,
        "The private key of --join-cert."),
];

#[rustfmt::skip]
const WORKERS: &[Flag] = &[
    setting("node-role", OneOf(&["control-plane", "worker", ""]), "", |r| &mut r.node.role,
        "A worker is not a member: it stores nothing, and only gossips."),
    setting("node-labels", List, "", |r| &mut r.config.node_labels,
        "The labels of a worker, each as name=value."),
    setting("gossip-addr", Text, "", |r| &mut r.node.gossip_addr,
        "Turns gossip on, at this IP address and UDP port; 2381 is the usual port."),
    setting("gossip-advertise-addr", Text, "", |r| &mut r.node.gossip_advertise_addr,
        "Where other nodes are told to find this one, if that differs."),
    setting("gossip-seeds", List, "", |r| &mut r.node.gossip_seeds,
        "Some other nodes' gossip addresses, each as host:port."),
    setting("gossip-key-file", Path, "", |r| &mut r.node.gossip_key_file,
        "The key that all nodes share. Without one, gossip stays on loopback."),
];

#[rustfmt::skip]
const REQUESTS: &[Flag] = &[
    setting("max-txn-ops", Uint, "128", |r| &mut r.config.max_txn_ops,
        "The most operations that one transaction may hold."),
    setting("max-request-bytes", Uint, "1572864", |r| &mut r.config.max_request_bytes,
        "The size of the largest write."),
    setting("max-concurrent-streams", Uint, "4294967295", |r| &mut r.config.max_concurrent_streams,
        "The most streams that one connection may have open."),
    setting("max-client-connections", Uint, "65536", |r| &mut r.config.max_client_connections,
        "The most connections from clients; further ones are closed."),
    setting("max-open-calls", Uint, "100000", |r| &mut r.config.max_open_calls,
        "The most requests of one method, such as watch streams, that may be open at once."),
    setting("max-watchers", Uint, "1000000", |r| &mut r.config.max_watchers,
        "The most watchers, over all streams."),
    setting("max-response-bytes-in-flight", Uint, "536870912",
        |r| &mut r.config.max_response_bytes_in_flight,
        "Memory for large responses that clients have not read yet; further ones wait."),
    setting("grpc-keepalive-interval", Duration, "2h", |r| &mut r.config.grpc_keepalive_interval,
        "How often to ping a quiet client; 0 never does."),
    setting("grpc-keepalive-timeout", Duration, "20s", |r| &mut r.config.grpc_keepalive_timeout,
        "How long a client has to acknowledge a ping; 0 turns pings off."),
    setting("watch-progress-notify-interval", Duration, "10m",
        |r| &mut r.config.watch_progress_notify_interval,
        "How often an idle watch that asked for it is sent the revision; 100ms at least.")
        .formerly(&["experimental-watch-progress-notify-interval"]),
    ignored("grpc-keepalive-min-time", Duration),
];

#[rustfmt::skip]
const STORAGE: &[Flag] = &[
    setting("backend", OneOf(&["redb", "sled", ""]), "", |r| &mut r.config.backend,
        "The engine of a new data directory; redb unless given. The directory remembers it."),
    setting("quota-backend-bytes", Int, "2147483648", |r| &mut r.config.quota_backend_bytes,
        "Retained data at which the NOSPACE alarm stops writes; negative for no limit."),
    setting("auto-disarm-nospace", Bool, "false", |r| &mut r.config.auto_disarm_nospace,
        "Lift the NOSPACE alarm once the data is below 90% of the quota again."),
    setting("auto-defragment", Bool, "true", |r| &mut r.config.auto_defragment,
        "Defragment the backend whenever most of it is free space."),
    setting("value-cache-bytes", Uint, "67108864", |r| &mut r.config.value_cache_bytes,
        "Memory for recently used values; the rest are read from disk."),
    setting("auto-compaction-mode", OneOf(&["periodic", "revision"]), "periodic",
        |r| &mut r.auto_compaction_mode,
        "Whether --auto-compaction-retention counts time or revisions."),
    setting("auto-compaction-retention", Text, "0", |r| &mut r.auto_compaction_retention,
        "History to keep: a duration, or a number of hours or revisions; 0 keeps all."),
    setting("compaction-batch-limit", Uint, "1000", |r| &mut r.config.compaction_batch_limit,
        "How much a compaction removes before it yields to other work.")
        .formerly(&["experimental-compaction-batch-limit"]),
    setting("backend-batch-interval", Duration, "100ms", |r| &mut r.config.backend_batch_interval,
        "How long applied changes may wait to be written to the backend."),
    setting("backend-batch-limit", Uint, "10000", |r| &mut r.config.backend_batch_limit,
        "How many applied changes may wait to be written to the backend."),
    setting("max-wals", Uint, "5", |r| &mut r.config.max_wals,
        "Segments of the write-ahead log to keep on disk; 0 keeps all."),
    setting("snapshot-catchup-entries", Uint, "5000", |r| &mut r.config.snapshot_catchup_entries,
        "How many entries a follower may lag before it needs a snapshot.")
        .formerly(&["experimental-snapshot-catchup-entries"])
        .in_file("experimental-snapshot-catch-up-entries"),
    setting("unsafe-no-fsync", Bool, "false", |r| &mut r.config.unsafe_no_fsync,
        "Never wait for the disk. A power cut can then lose acknowledged writes."),
    ignored("snapshot-count", Uint),
    ignored("max-snapshots", Uint),
    ignored("backend-bbolt-freelist-type", Text)
        .formerly(&["experimental-backend-bbolt-freelist-type"]),
    ignored("bootstrap-defrag-threshold-megabytes", Uint)
        .formerly(&["experimental-bootstrap-defrag-threshold-megabytes"]),
    ignored("compaction-sleep-interval", Duration)
        .formerly(&["experimental-compaction-sleep-interval"]),
    ignored("memory-mlock", Bool).formerly(&["experimental-memory-mlock"]),
];

#[rustfmt::skip]
const BACKUPS: &[Flag] = &[
    setting("backup-dir", Path, "", |r| &mut r.config.backup_dir,
        "Save snapshots here regularly, in etcd's format."),
    setting("backup-interval", Duration, "1h", |r| &mut r.config.backup_interval,
        "How long to wait after each backup."),
    setting("backup-keep", Uint, "24", |r| &mut r.config.backup_keep,
        "How many of this member's backups to keep."),
    setting("backup-url", Text, "", |r| &mut r.config.backup_url,
        "Save the backups to this object store instead, such as s3://bucket/path."),
    setting("archive-url", Text, "", |r| &mut r.config.archive_url,
        "Archive the log continuously to this s3://, gs://, az:// or file:// URL."),
    setting("archive-key-file", Path, "", |r| &mut r.config.archive_key_file,
        "Encrypt the archive with the key in this file."),
    setting("archive-interval", Duration, "2s", |r| &mut r.config.archive_interval,
        "How often new entries are uploaded."),
    setting("archive-base-interval", Duration, "12h", |r| &mut r.config.archive_base_interval,
        "The longest time between two uploads of the whole state."),
    setting("archive-retention", Duration, "168h", |r| &mut r.config.archive_retention,
        "How far back the archive can restore; older parts are deleted."),
    setting("archive-backlog-bytes", Uint, "1073741824", |r| &mut r.config.archive_backlog_bytes,
        "The most log that is kept on disk while the archive is behind."),
];

#[rustfmt::skip]
const LOGGING: &[Flag] = &[
    setting("log-level", Text, "info", |r| &mut r.config.log.level,
        "The lowest level that is logged: debug, info, warn, error, panic or fatal."),
    setting("log-format", OneOf(&["json", "console", ""]), "json", |r| &mut r.config.log.format,
        "One JSON object a line, or columns for people."),
    setting("log-outputs", List, "default", |r| &mut r.log_outputs,
        "Any of stderr, stdout and file paths; or systemd/journal; or default (stderr)."),
    setting("enable-log-rotation", Bool, "false", |r| &mut r.enable_log_rotation,
        "Rotate the one file among --log-outputs."),
    setting("log-rotation-config-json", Text, r#"{"maxsize": 100}"#, |r| &mut r.log_rotation_json,
        "Any of maxsize (MiB), maxage (days), maxbackups, localtime and compress."),
    setting("audit-log", Path, "", |r| &mut r.config.audit_log,
        "Record each write, login and denial in this file, as a line of JSON."),
    setting("audit-log-rotation-config-json", Text, r#"{"maxsize": 100, "maxbackups": 10}"#, |r| &mut r.audit_rotation_json,
        "The same settings, for the audit log."),
    ignored("logger", OneOf(&["zap"])),
    setting("warning-apply-duration", Duration, "100ms", |r| &mut r.config.warning_apply_duration,
        "Warn of a command that takes longer than this to apply.")
        .formerly(&["experimental-warning-apply-duration"]),
    setting("warning-unary-request-duration", Duration, "300ms",
        |r| &mut r.config.warning_unary_request_duration,
        "Warn of a request that takes longer than this to serve.")
        .formerly(&["experimental-warning-unary-request-duration"]),
];

#[rustfmt::skip]
const SECURITY: &[Flag] = &[
    setting("cert-file", Path, "", |r| &mut r.config.client_tls.cert_file,
        "The certificate chain shown to clients, in PEM.")
        .in_file("client-transport-security.cert-file"),
    setting("key-file", Path, "", |r| &mut r.config.client_tls.key_file,
        "The private key of --cert-file.").in_file("client-transport-security.key-file"),
    setting("client-cert-file", Path, "", |r| &mut r.config.client_tls.client_cert_file,
        "The certificate shown when dialling, in place of --cert-file.")
        .in_file("client-transport-security.client-cert-file"),
    setting("client-key-file", Path, "", |r| &mut r.config.client_tls.client_key_file,
        "The private key of --client-cert-file.")
        .in_file("client-transport-security.client-key-file"),
    setting("trusted-ca-file", Path, "", |r| &mut r.config.client_tls.trusted_ca_file,
        "The trusted authorities for clients, who must then present a certificate.")
        .in_file("client-transport-security.trusted-ca-file"),
    setting("client-cert-auth", Bool, "false", |r| &mut r.config.client_tls.client_cert_auth,
        "Require a certificate from clients.")
        .in_file("client-transport-security.client-cert-auth"),
    setting("client-crl-file", Path, "", |r| &mut r.config.client_tls.crl_file,
        "A list of revoked certificates of clients."),
    setting("client-cert-allowed-hostname", List, "",
        |r| &mut r.config.client_tls.allowed_hostnames,
        "Admit only clients whose certificate is valid for one of these hosts.")
        .in_file("client-transport-security.allowed-hostname"),
    setting("auto-tls", Bool, "false", |r| &mut r.config.client_tls.auto_tls,
        "Make a self-signed certificate to show to clients.")
        .in_file("client-transport-security.auto-tls"),

    setting("peer-cert-file", Path, "", |r| &mut r.config.peer_tls.cert_file,
        "The certificate chain shown to other members, in PEM.")
        .in_file("peer-transport-security.cert-file"),
    setting("peer-key-file", Path, "", |r| &mut r.config.peer_tls.key_file,
        "The private key of --peer-cert-file.").in_file("peer-transport-security.key-file"),
    setting("peer-client-cert-file", Path, "", |r| &mut r.config.peer_tls.client_cert_file,
        "The certificate shown when dialling, in place of --peer-cert-file.")
        .in_file("peer-transport-security.client-cert-file"),
    setting("peer-client-key-file", Path, "", |r| &mut r.config.peer_tls.client_key_file,
        "The private key of --peer-client-cert-file.")
        .in_file("peer-transport-security.client-key-file"),
    setting("peer-trusted-ca-file", Path, "", |r| &mut r.config.peer_tls.trusted_ca_file,
        "The trusted authorities for members, who must then present a certificate.")
        .in_file("peer-transport-security.trusted-ca-file"),
    setting("peer-client-cert-auth", Bool, "false", |r| &mut r.config.peer_tls.client_cert_auth,
        "Require a certificate from other members.")
        .in_file("peer-transport-security.client-cert-auth"),
    setting("peer-crl-file", Path, "", |r| &mut r.config.peer_tls.crl_file,
        "A list of revoked certificates of other members."),
    setting("peer-cert-allowed-cn", List, "", |r| &mut r.config.peer_tls.allowed_common_names,
        "Admit only members whose certificate has one of these common names.")
        .in_file("peer-transport-security.allowed-cn"),
    setting("peer-cert-allowed-hostname", List, "", |r| &mut r.config.peer_tls.allowed_hostnames,
        "Admit only members whose certificate is valid for one of these hosts.")
        .in_file("peer-transport-security.allowed-hostname"),
    setting("peer-auto-tls", Bool, "false", |r| &mut r.config.peer_tls.auto_tls,
        "Make a self-signed certificate to show to other members.")
        .in_file("peer-transport-security.auto-tls"),
    setting("peer-skip-client-san-verification", Bool, "false",
        |r| &mut r.config.peer_tls.skip_client_san_verification,
        "Do not check a member's address against its certificate.")
        .formerly(&["experimental-peer-skip-client-san-verification"])
        .in_file("peer-transport-security.skip-client-san-verification"),

    setting("cipher-suites", List, "", |r| &mut r.config.cipher_suites,
        "The TLS 1.2 cipher suites to allow, by their IANA names."),
    setting("tls-min-version", OneOf(&["TLS1.2", "TLS1.3", ""]), "TLS1.2",
        |r| &mut r.config.tls_min_version,
        "The oldest TLS version to allow."),
    setting("tls-max-version", OneOf(&["TLS1.2", "TLS1.3", ""]), "TLS1.3",
        |r| &mut r.config.tls_max_version,
        "The newest TLS version to allow."),
    setting("self-signed-cert-validity", Uint, "1", |r| &mut r.config.self_signed_cert_validity,
        "For how many years a self-signed certificate is valid."),

    setting("auth-token", Text, "simple", |r| &mut r.config.auth_token,
        "simple, or jwt,pub-key=PATH,priv-key=PATH,sign-method=NAME,ttl=DURATION."),
    setting("auth-token-ttl", Uint, "300", |r| &mut r.config.auth_token_ttl,
        "For how many seconds an unused simple token stays valid."),
    setting("bcrypt-cost", Uint, "10", |r| &mut r.config.bcrypt_cost,
        "The cost of hashing a new password, from 4 to 31."),
    setting("cors", List, "*", |r| &mut r.config.cors,
        "The origins whose pages may call the HTTP routes."),
    setting("host-whitelist", List, "*", |r| &mut r.config.host_whitelist,
        "The Host names to accept in HTTP requests without TLS."),
];

/// The keys that exist only in the YAML config file.
#[rustfmt::skip]
pub(super) static FILE_ONLY: &[Flag] = &[
    setting("client-transport-security.allowed-cn", List, "",
        |r| &mut r.config.client_tls.allowed_common_names, ""),
    setting("client-transport-security.skip-client-san-verification", Bool, "false",
        |r| &mut r.config.client_tls.skip_client_san_verification, ""),
];

#[rustfmt::skip]
const DISCOVERY: &[Flag] = &[
    setting("discovery-srv", Text, "", |r| &mut r.srv.domain,
        "Find the first members in this domain's SRV records."),
    setting("discovery-srv-name", Text, "", |r| &mut r.srv.suffix,
        "A suffix to the records' service name, for several clusters in one domain."),
    setting("discovery-endpoints", List, "", |r| &mut r.v3_endpoints,
        "Find the first members by registering with the etcd cluster at these URLs.")
        .in_file("discovery-config.client.endpoints"),
    setting("discovery-token", Text, "", |r| &mut r.v3.token,
        "The name under which the new cluster registers there.").in_file("discovery-config.token"),
    setting("discovery-dial-timeout", Duration, "2s", |r| &mut r.v3.dial_timeout,
        "How long an endpoint may take to accept a connection.")
        .in_file("discovery-config.client.dial-timeout"),
    setting("discovery-request-timeout", Duration, "5s", |r| &mut r.v3.request_timeout,
        "How long an endpoint may take to respond.").in_file("discovery-config.client.request-timeout"),
    setting("discovery-insecure-transport", Bool, "true", |r| &mut r.v3_in_plaintext,
        "Use no TLS with an endpoint that has no scheme, unless a TLS flag is given.")
        .in_file("discovery-config.client.secure.insecure-transport"),
    setting("discovery-insecure-skip-tls-verify", Bool, "false", |r| &mut r.v3.skip_verify,
        "Accept any certificate from an endpoint.")
        .in_file("discovery-config.client.secure.insecure-skip-tls-verify"),
    setting("discovery-cert", Path, "", |r| &mut r.v3.cert,
        "The certificate chain shown to the endpoints.")
        .in_file("discovery-config.client.secure.cert"),
    setting("discovery-key", Path, "", |r| &mut r.v3.key,
        "The private key of --discovery-cert.").in_file("discovery-config.client.secure.key"),
    setting("discovery-cacert", Path, "", |r| &mut r.v3.ca,
        "The trusted authorities for the endpoints; the system's unless given.")
        .in_file("discovery-config.client.secure.cacert"),
    setting("discovery-user", Text, "", |r| &mut r.v3.user,
        "The user to log in as.").in_file("discovery-config.client.auth.username"),
    setting("discovery-password", Text, "", |r| &mut r.v3.password,
        "That user's password.").in_file("discovery-config.client.auth.password"),
    ignored("discovery-keepalive-time", Duration).in_file("discovery-config.client.keepalive-time"),
    ignored("discovery-keepalive-timeout", Duration)
        .in_file("discovery-config.client.keepalive-timeout"),
    ignored("discovery-fallback", OneOf(&["exit", "proxy"])),
];

#[rustfmt::skip]
const TELEMETRY: &[Flag] = &[
    setting("metrics", Text, "basic", |r| &mut r.config.metrics,
        "basic, or extensive to add histograms of gRPC handling times."),
    ignored("enable-pprof", Bool),
    setting("enable-distributed-tracing", Bool, "false", |r| &mut r.traces.enabled,
        "Send a span for each sampled request to an OpenTelemetry collector.")
        .formerly(&["experimental-enable-distributed-tracing"]),
    setting("distributed-tracing-address", Text, "localhost:4317", |r| &mut r.traces.address,
        "Where the collector takes OTLP over gRPC, without TLS.")
        .formerly(&["experimental-distributed-tracing-address"]),
    setting("distributed-tracing-service-name", Text, "etcd", |r| &mut r.traces.service_name,
        "The spans' service.name, the same on every member.")
        .formerly(&["experimental-distributed-tracing-service-name"]),
    setting("distributed-tracing-instance-id", Text, "", |r| &mut r.traces.instance_id,
        "The spans' service.instance.id, different on every member.")
        .formerly(&["experimental-distributed-tracing-instance-id"]),
    setting("distributed-tracing-sampling-rate", Int, "0", |r| &mut r.traces.sampling_rate,
        "How many to sample of a million requests that are not part of a trace already.")
        .formerly(&["experimental-distributed-tracing-sampling-rate"]),
];

#[rustfmt::skip]
const GENERAL: &[Flag] = &[
    looked_up("config", Path, "Read this TOML file too; flags and variables prevail over it."),
    looked_up("config-file", Path, "Read this YAML file in place of all other flags and variables."),
    looked_up("feature-gates", List, "etcd's feature gates, each as Name=true or Name=false."),
    looked_up("version", Bool, "Show the versions and exit."),
];

#[rustfmt::skip]
const RETIRED: &[Flag] = &[
    ignored("v2-deprecation", Text),
    ignored("enable-v2", Bool),
    ignored("experimental-enable-v2v3", Text),
    ignored("experimental-wait-cluster-ready-timeout", Duration),
    refused("discovery", Text, "", "v2 discovery"),
    ignored("discovery-proxy", Text),
    refused("proxy", OneOf(&["off", "readonly", "on"]), "off", "the v2 proxy"),
    ignored("proxy-dial-timeout", Millis),
    ignored("proxy-failure-wait", Millis),
    ignored("proxy-read-timeout", Millis),
    ignored("proxy-refresh-interval", Millis),
    ignored("proxy-write-timeout", Millis),

    ignored("cluster-active-size", Anything),
    ignored("cluster-remove-delay", Anything),
    ignored("cluster-sync-interval", Anything),
    ignored("force", Anything),
    ignored("max-result-buffer", Anything),
    ignored("max-retry-attempts", Anything),
    ignored("peer-election-timeout", Anything),
    ignored("peer-heartbeat-interval", Anything),
    ignored("retry-interval", Anything),
    ignored("snapshot", Anything),
    ignored("test.coverprofile", Anything),
    ignored("test.outputdir", Anything),
    ignored("v", Anything),
    ignored("vv", Anything),
];

/// The names that `--feature-gates` takes.
#[rustfmt::skip]
pub(super) static GATES: &[Flag] = &[
    looked_up("InitialCorruptCheck", Bool, "").formerly(&["experimental-initial-corrupt-check"]),
    looked_up("CompactHashCheck", Bool, "").formerly(&["experimental-compact-hash-check-enabled"]),
    looked_up("AllAlpha", Bool, ""),
    ignored("AllBeta", Bool),
    ignored("FastLeaseKeepAlive", Bool),
    ignored("LeaseCheckpoint", Bool).formerly(&["experimental-enable-lease-checkpoint"]),
    ignored("LeaseCheckpointPersist", Bool)
        .formerly(&["experimental-enable-lease-checkpoint-persist"]),
    ignored("PriorityRequest", Bool),
    looked_up("SetMemberLocalAddr", Bool, "").formerly(&["experimental-set-member-localaddr"]),
    ignored("StopGRPCServiceOnDefrag", Bool).formerly(&["experimental-stop-grpc-service-on-defrag"]),
    ignored("TxnModeWriteWithSharedBuffer", Bool)
        .formerly(&["experimental-txn-mode-write-with-shared-buffer"]),
];

/// Returns every flag, without the feature gates.
pub(super) fn flags() -> impl Iterator<Item = &'static Flag> {
    TOPICS.iter().flat_map(|topic| topic.flags)
}

/// Returns every name that the command line accepts, with its flag. The names include those of
/// the feature gates that were flags in older releases of etcd.
pub(super) fn spellings() -> impl Iterator<Item = (&'static str, &'static Flag)> {
    let current = flags().map(|flag| (flag.name, flag));
    let former =
        flags().chain(GATES).flat_map(|flag| flag.aliases.iter().map(move |alias| (*alias, flag)));
    current.chain(former)
}

pub(super) fn find(name: &str) -> Option<&'static Flag> {
    spellings().find_map(|(spelling, flag)| (spelling == name).then_some(flag))
}

type Str = &'static str;

const fn setting(name: Str, kind: Kind, default: Str, field: FieldSelector, help: Str) -> Flag {
    Flag::new(name, kind, default, Effect::Store(field), help)
}

const fn looked_up(name: Str, kind: Kind, help: Str) -> Flag {
    Flag::new(name, kind, "", Effect::LookUp, help)
}

const fn ignored(name: Str, kind: Kind) -> Flag {
    Flag::new(name, kind, "", Effect::Ignored, "")
}

const fn refused(name: Str, kind: Kind, default: Str, feature: Str) -> Flag {
    Flag::new(name, kind, default, Effect::Refused(feature), "")
}
