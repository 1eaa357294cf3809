//! The table of every flag and feature gate of etcd 3.5 to 3.7, and of Chainfire's own flags.
//!
//! A row is built by `setting`, `steering`, `inert` or `refused`, one for each [`Effect`]. To add a
//! flag, or to give an ignored flag an effect, add a field to `Config` and write a `setting` row
//! that points at it. The variable, the file key, the default and the help all follow from the row.

use super::flag::{Effect, Flag, Slot, Topic};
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
    setting("name", Text, "default", |d| &mut d.config.name,
        "What this member is called in --initial-cluster and in member lists."),
    setting("node-id", Text, "", |d| &mut d.config.node_id,
        "A stable label for this node. It and --name each stand in for the other."),
    setting("data-dir", Path, "", |d| &mut d.config.data_dir,
        "Where the member keeps its state; <name>.etcd unless given."),
    setting("wal-dir", Path, "", |d| &mut d.config.wal_dir,
        "A separate home for the write-ahead log, such as a faster disk."),
    setting("heartbeat-interval", Millis, "100", |d| &mut d.config.heartbeat_interval,
        "How often the leader shows that it is alive."),
    setting("election-timeout", Millis, "1000", |d| &mut d.config.election_timeout,
        "Silence after which a follower stands for election: 5 heartbeats to 50000."),
    setting("initial-election-tick-advance", Bool, "true",
        |d| &mut d.config.initial_election_tick_advance,
        "Shorten the wait for the first election after a start."),
    setting("pre-vote", Bool, "true", |d| &mut d.config.pre_vote,
        "Poll before standing, so that a returning member cannot unseat the leader."),
];

#[rustfmt::skip]
const LISTENERS: &[Flag] = &[
    steering("api-addr", Text, "Short for the two flags of client URLs below, as host:port or a URL."),
    steering("raft-addr", Text, "Short for the two flags of peer URLs below, likewise."),
    setting("listen-client-urls", Urls, "http://localhost:2379",
        |d| &mut d.config.listen_client_urls,
        "Where to accept clients. Setting it requires --advertise-client-urls."),
    setting("advertise-client-urls", Urls, "http://localhost:2379",
        |d| &mut d.config.advertise_client_urls,
        "Where clients are told to find this member."),
    setting("listen-peer-urls", Urls, "http://localhost:2380", |d| &mut d.config.listen_peer_urls,
        "Where to accept other members."),
    setting("initial-advertise-peer-urls", Urls, "http://localhost:2380",
        |d| &mut d.config.initial_advertise_peer_urls,
        "Where other members are told to find this one."),
    setting("socket-reuse-port", Bool, "false", |d| &mut d.config.socket_reuse_port,
        "Listen with SO_REUSEPORT.").in_file("socket-options.reuse-port"),
    inert("socket-reuse-address", Bool).in_file("socket-options.reuse-address"),
    setting("enable-grpc-gateway", Bool, "true", |d| &mut d.config.enable_grpc_gateway,
        "Serve the API as JSON under /v3/."),
    inert("raft-read-timeout", Duration),
    inert("raft-write-timeout", Duration),
    setting("listen-client-http-urls", Urls, "", |d| &mut d.config.listen_client_http_urls,
        "Serve the HTTP routes here, and only gRPC on --listen-client-urls."),
    setting("listen-metrics-urls", Urls, "", |d| &mut d.config.listen_metrics_urls,
        "Serve the metrics and health routes here as well."),
];

#[rustfmt::skip]
const CLUSTER: &[Flag] = &[
    setting("initial-cluster", Text, "", |d| &mut d.initial_cluster,
        "Every member as name=peer-URL, with commas between; this one alone unless given."),
    setting("initial-cluster-state", OneOf(&["new", "existing"]), "new",
        |d| &mut d.config.initial_cluster_state,
        "Whether a member without data founds the cluster or joins it."),
    setting("initial-cluster-token", Text, "etcd-cluster", |d| &mut d.config.initial_cluster_token,
        "Goes into the ids, to tell apart clusters founded with the same URLs."),
    setting("strict-reconfig-check", Bool, "true", |d| &mut d.config.strict_reconfig_check,
        "Refuse a change of members that could cost the quorum."),
    setting("max-learners", Uint, "1", |d| &mut d.config.max_learners,
        "How many members may be learners at once.").formerly(&["experimental-max-learners"]),
    inert("downgrade-check-time", Duration).formerly(&["experimental-downgrade-check-time"]),
    setting("force-new-cluster", Bool, "false", |d| &mut d.config.force_new_cluster,
        "Drop every other member, to recover from the loss of a quorum."),
    setting("corrupt-check-time", Duration, "0s", |d| &mut d.config.corrupt_check_time,
        "How often the leader compares all members' hashes; 0 never does.")
        .formerly(&["experimental-corrupt-check-time"]),
    setting("compact-hash-check-time", Duration, "1m", |d| &mut d.config.compact_hash_check_time,
        "How often the gate CompactHashCheck compares the hashes of compactions.")
        .formerly(&["experimental-compact-hash-check-time"]),
];

#[rustfmt::skip]
const JOINING: &[Flag] = &[
    setting("join", List, "", |d| &mut d.node.join,
        "Client URLs of a cluster to which a member without data adds itself."),
    setting("bootstrap", Bool, "true", |d| &mut d.node.bootstrap,
        "If false, add itself likewise, through the others of --initial-cluster."),
    setting("raft-role", OneOf(&["voter", "learner", "none", ""]), "", |d| &mut d.node.raft_role,
        "A member that adds itself takes a vote once it has caught up, unless learner."),
    setting("join-user", Text, "", |d| &mut d.config.access.user,
        "The user to log in as, for joining and for a worker's client."),
    setting("join-password", Text, "", |d| &mut d.config.access.password,
        "That user's password."),
    setting("join-cacert", Path, "", |d| &mut d.config.access.ca,
        "The authorities that vouch for the client URLs; the system's unless given."),
    setting("join-cert", Path, "", |d| &mut d.config.access.cert,
        "The certificate chain shown there."),
    setting("join-key", Path, "", |d| &mut d.config.access.key,
        "The private key of --join-cert."),
];

#[rustfmt::skip]
const WORKERS: &[Flag] = &[
    setting("node-role", OneOf(&["control-plane", "worker", ""]), "", |d| &mut d.node.role,
        "A worker is no member: it stores nothing, and only gossips."),
    setting("node-labels", List, "", |d| &mut d.config.node_labels,
        "What a worker says of itself, each as name=value."),
    setting("gossip-addr", Text, "", |d| &mut d.node.gossip_addr,
        "Turns gossip on, at this IP address and UDP port; 2381 is the custom."),
    setting("gossip-advertise-addr", Text, "", |d| &mut d.node.gossip_advertise_addr,
        "Where other nodes are told to find this one, if that differs."),
    setting("gossip-seeds", List, "", |d| &mut d.node.gossip_seeds,
        "Some other nodes' gossip addresses, each as host:port."),
    setting("gossip-key-file", Path, "", |d| &mut d.node.gossip_key_file,
        "The key that all nodes share. Without one, gossip stays on loopback."),
];

#[rustfmt::skip]
const REQUESTS: &[Flag] = &[
    setting("max-txn-ops", Uint, "128", |d| &mut d.config.max_txn_ops,
        "The most operations that one transaction may hold."),
    setting("max-request-bytes", Uint, "1572864", |d| &mut d.config.max_request_bytes,
        "The size of the largest write."),
    setting("max-concurrent-streams", Uint, "4294967295", |d| &mut d.config.max_concurrent_streams,
        "The most calls that one connection may have open."),
    setting("max-client-connections", Uint, "65536", |d| &mut d.config.max_client_connections,
        "The most connections from clients; further ones are closed."),
    setting("max-open-calls", Uint, "100000", |d| &mut d.config.max_open_calls,
        "The most calls of one method, such as watch streams, that may be open at once."),
    setting("max-watchers", Uint, "1000000", |d| &mut d.config.max_watchers,
        "The most watchers, over all streams."),
    setting("max-response-bytes-in-flight", Uint, "536870912",
        |d| &mut d.config.max_response_bytes_in_flight,
        "Memory for large answers that clients have yet to take; further ones wait."),
    setting("grpc-keepalive-interval", Duration, "2h", |d| &mut d.config.grpc_keepalive_interval,
        "How often to ping a quiet client; 0 never does."),
    setting("grpc-keepalive-timeout", Duration, "20s", |d| &mut d.config.grpc_keepalive_timeout,
        "How long a client has to answer a ping; 0 turns pings off."),
    setting("watch-progress-notify-interval", Duration, "10m",
        |d| &mut d.config.watch_progress_notify_interval,
        "How often an idle watch that asked for it hears the revision; 100ms at least.")
        .formerly(&["experimental-watch-progress-notify-interval"]),
    inert("grpc-keepalive-min-time", Duration),
];

#[rustfmt::skip]
const STORAGE: &[Flag] = &[
    setting("backend", OneOf(&["redb", "sled", ""]), "", |d| &mut d.config.backend,
        "The engine of a new data directory; redb unless given. The directory remembers it."),
    setting("quota-backend-bytes", Int, "2147483648", |d| &mut d.config.quota_backend_bytes,
        "Retained data at which the NOSPACE alarm stops writes; negative for no limit."),
    setting("auto-disarm-nospace", Bool, "false", |d| &mut d.config.auto_disarm_nospace,
        "Lift the NOSPACE alarm once the data is below 90% of the quota again."),
    setting("auto-defragment", Bool, "true", |d| &mut d.config.auto_defragment,
        "Defragment the backend whenever most of it is free space."),
    setting("value-cache-bytes", Uint, "67108864", |d| &mut d.config.value_cache_bytes,
        "Memory for recently used values; the rest are read from disk."),
    setting("auto-compaction-mode", OneOf(&["periodic", "revision"]), "periodic",
        |d| &mut d.auto_compaction_mode,
        "Whether --auto-compaction-retention counts time or revisions."),
    setting("auto-compaction-retention", Text, "0", |d| &mut d.auto_compaction_retention,
        "History to keep: a duration, or a number of hours or revisions; 0 keeps all."),
    setting("compaction-batch-limit", Uint, "1000", |d| &mut d.config.compaction_batch_limit,
        "How much a compaction removes before other work gets a turn.")
        .formerly(&["experimental-compaction-batch-limit"]),
    setting("backend-batch-interval", Duration, "100ms", |d| &mut d.config.backend_batch_interval,
        "How long applied changes may wait to be written to the backend."),
    setting("backend-batch-limit", Uint, "10000", |d| &mut d.config.backend_batch_limit,
        "How many applied changes may wait to be written to the backend."),
    setting("max-wals", Uint, "5", |d| &mut d.config.max_wals,
        "Segments of the write-ahead log to keep on disk; 0 keeps all."),
    setting("snapshot-catchup-entries", Uint, "5000", |d| &mut d.config.snapshot_catchup_entries,
        "How many entries a follower may lag before it needs a snapshot.")
        .formerly(&["experimental-snapshot-catchup-entries"])
        .in_file("experimental-snapshot-catch-up-entries"),
    setting("unsafe-no-fsync", Bool, "false", |d| &mut d.config.unsafe_no_fsync,
        "Never wait for the disk. A power cut can then lose acknowledged writes."),
    inert("snapshot-count", Uint),
    inert("max-snapshots", Uint),
    inert("backend-bbolt-freelist-type", Text)
        .formerly(&["experimental-backend-bbolt-freelist-type"]),
    inert("bootstrap-defrag-threshold-megabytes", Uint)
        .formerly(&["experimental-bootstrap-defrag-threshold-megabytes"]),
    inert("compaction-sleep-interval", Duration)
        .formerly(&["experimental-compaction-sleep-interval"]),
    inert("memory-mlock", Bool).formerly(&["experimental-memory-mlock"]),
];

#[rustfmt::skip]
const BACKUPS: &[Flag] = &[
    setting("backup-dir", Path, "", |d| &mut d.config.backup_dir,
        "Save snapshots here regularly, in etcd's format."),
    setting("backup-interval", Duration, "1h", |d| &mut d.config.backup_interval,
        "How long to wait after each."),
    setting("backup-keep", Uint, "24", |d| &mut d.config.backup_keep,
        "How many of this member's to keep."),
];

#[rustfmt::skip]
const LOGGING: &[Flag] = &[
    setting("log-level", Text, "info", |d| &mut d.config.log.level,
        "The least that is logged: debug, info, warn, error, panic or fatal."),
    setting("log-format", OneOf(&["json", "console", ""]), "json", |d| &mut d.config.log.format,
        "One JSON object a line, or columns for people."),
    setting("log-outputs", List, "default", |d| &mut d.log_outputs,
        "Any of stderr, stdout and file paths; or systemd/journal; or default (stderr)."),
    setting("enable-log-rotation", Bool, "false", |d| &mut d.enable_log_rotation,
        "Rotate the one file among --log-outputs."),
    setting("log-rotation-config-json", Text, r#"{"maxsize": 100}"#, |d| &mut d.log_rotation_json,
        "Any of maxsize (MiB), maxage (days), maxbackups, localtime and compress."),
    inert("logger", OneOf(&["zap"])),
    setting("warning-apply-duration", Duration, "100ms", |d| &mut d.config.warning_apply_duration,
        "Warn of a command that takes longer than this to apply.")
        .formerly(&["experimental-warning-apply-duration"]),
    setting("warning-unary-request-duration", Duration, "300ms",
        |d| &mut d.config.warning_unary_request_duration,
        "Warn of a call that takes longer than this to answer.")
        .formerly(&["experimental-warning-unary-request-duration"]),
];

#[rustfmt::skip]
const SECURITY: &[Flag] = &[
    setting("cert-file", Path, "", |d| &mut d.config.client_tls.cert_file,
        "The certificate chain shown to clients, in PEM.")
        .in_file("client-transport-security.cert-file"),
    setting("key-file", Path, "", |d| &mut d.config.client_tls.key_file,
        "The private key of --cert-file.").in_file("client-transport-security.key-file"),
    setting("client-cert-file", Path, "", |d| &mut d.config.client_tls.client_cert_file,
        "The certificate shown when dialling, in place of --cert-file.")
        .in_file("client-transport-security.client-cert-file"),
    setting("client-key-file", Path, "", |d| &mut d.config.client_tls.client_key_file,
        "The private key of --client-cert-file.")
        .in_file("client-transport-security.client-key-file"),
    setting("trusted-ca-file", Path, "", |d| &mut d.config.client_tls.trusted_ca_file,
        "The authorities that vouch for clients, who must then show a certificate.")
        .in_file("client-transport-security.trusted-ca-file"),
    setting("client-cert-auth", Bool, "false", |d| &mut d.config.client_tls.client_cert_auth,
        "Require a certificate from clients.")
        .in_file("client-transport-security.client-cert-auth"),
    setting("client-crl-file", Path, "", |d| &mut d.config.client_tls.crl_file,
        "A list of revoked certificates of clients."),
    setting("client-cert-allowed-hostname", List, "",
        |d| &mut d.config.client_tls.allowed_hostnames,
        "Admit only clients whose certificate is valid for one of these hosts.")
        .in_file("client-transport-security.allowed-hostname"),
    setting("auto-tls", Bool, "false", |d| &mut d.config.client_tls.auto_tls,
        "Make a self-signed certificate to show to clients.")
        .in_file("client-transport-security.auto-tls"),

    setting("peer-cert-file", Path, "", |d| &mut d.config.peer_tls.cert_file,
        "The certificate chain shown to other members, in PEM.")
        .in_file("peer-transport-security.cert-file"),
    setting("peer-key-file", Path, "", |d| &mut d.config.peer_tls.key_file,
        "The private key of --peer-cert-file.").in_file("peer-transport-security.key-file"),
    setting("peer-client-cert-file", Path, "", |d| &mut d.config.peer_tls.client_cert_file,
        "The certificate shown when dialling, in place of --peer-cert-file.")
        .in_file("peer-transport-security.client-cert-file"),
    setting("peer-client-key-file", Path, "", |d| &mut d.config.peer_tls.client_key_file,
        "The private key of --peer-client-cert-file.")
        .in_file("peer-transport-security.client-key-file"),
    setting("peer-trusted-ca-file", Path, "", |d| &mut d.config.peer_tls.trusted_ca_file,
        "The authorities that vouch for members, who must then show a certificate.")
        .in_file("peer-transport-security.trusted-ca-file"),
    setting("peer-client-cert-auth", Bool, "false", |d| &mut d.config.peer_tls.client_cert_auth,
        "Require a certificate from other members.")
        .in_file("peer-transport-security.client-cert-auth"),
    setting("peer-crl-file", Path, "", |d| &mut d.config.peer_tls.crl_file,
        "A list of revoked certificates of other members."),
    setting("peer-cert-allowed-cn", List, "", |d| &mut d.config.peer_tls.allowed_common_names,
        "Admit only members whose certificate has one of these common names.")
        .in_file("peer-transport-security.allowed-cn"),
    setting("peer-cert-allowed-hostname", List, "", |d| &mut d.config.peer_tls.allowed_hostnames,
        "Admit only members whose certificate is valid for one of these hosts.")
        .in_file("peer-transport-security.allowed-hostname"),
    setting("peer-auto-tls", Bool, "false", |d| &mut d.config.peer_tls.auto_tls,
        "Make a self-signed certificate to show to other members.")
        .in_file("peer-transport-security.auto-tls"),
    setting("peer-skip-client-san-verification", Bool, "false",
        |d| &mut d.config.peer_tls.skip_client_san_verification,
        "Do not check a member's address against its certificate.")
        .formerly(&["experimental-peer-skip-client-san-verification"])
        .in_file("peer-transport-security.skip-client-san-verification"),

    setting("cipher-suites", List, "", |d| &mut d.config.cipher_suites,
        "The TLS 1.2 cipher suites to allow, by their IANA names."),
    setting("tls-min-version", OneOf(&["TLS1.2", "TLS1.3", ""]), "TLS1.2",
        |d| &mut d.config.tls_min_version,
        "The oldest TLS version to allow."),
    setting("tls-max-version", OneOf(&["TLS1.2", "TLS1.3", ""]), "TLS1.3",
        |d| &mut d.config.tls_max_version,
        "The newest TLS version to allow."),
    setting("self-signed-cert-validity", Uint, "1", |d| &mut d.config.self_signed_cert_validity,
        "For how many years a self-signed certificate is valid."),

    setting("auth-token", Text, "simple", |d| &mut d.config.auth_token,
        "simple, or jwt,pub-key=PATH,priv-key=PATH,sign-method=NAME,ttl=DURATION."),
    setting("auth-token-ttl", Uint, "300", |d| &mut d.config.auth_token_ttl,
        "For how many seconds an unused simple token stays valid."),
    setting("bcrypt-cost", Uint, "10", |d| &mut d.config.bcrypt_cost,
        "The cost of hashing a new password, from 4 to 31."),
    setting("cors", List, "*", |d| &mut d.config.cors,
        "The origins whose pages may call the HTTP routes."),
    setting("host-whitelist", List, "*", |d| &mut d.config.host_whitelist,
        "The Host names to accept in HTTP requests without TLS."),
];

/// The keys that exist only in the YAML config file.
#[rustfmt::skip]
pub(super) static FILE_ONLY: &[Flag] = &[
    setting("client-transport-security.allowed-cn", List, "",
        |d| &mut d.config.client_tls.allowed_common_names, ""),
    setting("client-transport-security.skip-client-san-verification", Bool, "false",
        |d| &mut d.config.client_tls.skip_client_san_verification, ""),
];

#[rustfmt::skip]
const DISCOVERY: &[Flag] = &[
    setting("discovery-srv", Text, "", |d| &mut d.srv.domain,
        "Find the first members in this domain's SRV records."),
    setting("discovery-srv-name", Text, "", |d| &mut d.srv.suffix,
        "A suffix to the records' service name, for several clusters in one domain."),
    setting("discovery-endpoints", List, "", |d| &mut d.registry_endpoints,
        "Find the first members by registering with the etcd cluster at these URLs.")
        .in_file("discovery-config.client.endpoints"),
    setting("discovery-token", Text, "", |d| &mut d.registry.token,
        "The name under which the new cluster registers there.").in_file("discovery-config.token"),
    setting("discovery-dial-timeout", Duration, "2s", |d| &mut d.registry.dial_timeout,
        "How long an endpoint may take to accept a connection.")
        .in_file("discovery-config.client.dial-timeout"),
    setting("discovery-request-timeout", Duration, "5s", |d| &mut d.registry.request_timeout,
        "How long it may take to answer.").in_file("discovery-config.client.request-timeout"),
    setting("discovery-insecure-transport", Bool, "true", |d| &mut d.registry_in_plaintext,
        "Use no TLS with an endpoint that has no scheme, unless a TLS flag is given.")
        .in_file("discovery-config.client.secure.insecure-transport"),
    setting("discovery-insecure-skip-tls-verify", Bool, "false", |d| &mut d.registry.skip_verify,
        "Accept any certificate from an endpoint.")
        .in_file("discovery-config.client.secure.insecure-skip-tls-verify"),
    setting("discovery-cert", Path, "", |d| &mut d.registry.cert,
        "The certificate chain shown to the endpoints.")
        .in_file("discovery-config.client.secure.cert"),
    setting("discovery-key", Path, "", |d| &mut d.registry.key,
        "The private key of --discovery-cert.").in_file("discovery-config.client.secure.key"),
    setting("discovery-cacert", Path, "", |d| &mut d.registry.ca,
        "The authorities that vouch for the endpoints; the system's unless given.")
        .in_file("discovery-config.client.secure.cacert"),
    setting("discovery-user", Text, "", |d| &mut d.registry.user,
        "The user to log in as.").in_file("discovery-config.client.auth.username"),
    setting("discovery-password", Text, "", |d| &mut d.registry.password,
        "That user's password.").in_file("discovery-config.client.auth.password"),
    inert("discovery-keepalive-time", Duration).in_file("discovery-config.client.keepalive-time"),
    inert("discovery-keepalive-timeout", Duration)
        .in_file("discovery-config.client.keepalive-timeout"),
    inert("discovery-fallback", OneOf(&["exit", "proxy"])),
];

#[rustfmt::skip]
const TELEMETRY: &[Flag] = &[
    setting("metrics", Text, "basic", |d| &mut d.config.metrics,
        "basic, or extensive to add histograms of gRPC handling times."),
    inert("enable-pprof", Bool),
    setting("enable-distributed-tracing", Bool, "false", |d| &mut d.traces.enabled,
        "Send a span for each sampled call to an OpenTelemetry collector.")
        .formerly(&["experimental-enable-distributed-tracing"]),
    setting("distributed-tracing-address", Text, "localhost:4317", |d| &mut d.traces.address,
        "Where the collector takes OTLP over gRPC, without TLS.")
        .formerly(&["experimental-distributed-tracing-address"]),
    setting("distributed-tracing-service-name", Text, "etcd", |d| &mut d.traces.service_name,
        "The spans' service.name, the same on every member.")
        .formerly(&["experimental-distributed-tracing-service-name"]),
    setting("distributed-tracing-instance-id", Text, "", |d| &mut d.traces.instance_id,
        "The spans' service.instance.id, different on every member.")
        .formerly(&["experimental-distributed-tracing-instance-id"]),
    setting("distributed-tracing-sampling-rate", Int, "0", |d| &mut d.traces.sampling_rate,
        "How many to sample of a million calls that are not part of a trace already.")
        .formerly(&["experimental-distributed-tracing-sampling-rate"]),
];

#[rustfmt::skip]
const GENERAL: &[Flag] = &[
    steering("config", Path, "Read this TOML file too; flags and variables prevail over it."),
    steering("config-file", Path, "Read this YAML file in place of all other flags and variables."),
    steering("feature-gates", List, "etcd's feature gates, each as Name=true or Name=false."),
    steering("version", Bool, "Show the versions and exit."),
];

#[rustfmt::skip]
const RETIRED: &[Flag] = &[
    inert("v2-deprecation", Text),
    inert("enable-v2", Bool),
    inert("experimental-enable-v2v3", Text),
    inert("experimental-wait-cluster-ready-timeout", Duration),
    refused("discovery", Text, "", "v2 discovery"),
    inert("discovery-proxy", Text),
    refused("proxy", OneOf(&["off", "readonly", "on"]), "off", "the v2 proxy"),
    inert("proxy-dial-timeout", Millis),
    inert("proxy-failure-wait", Millis),
    inert("proxy-read-timeout", Millis),
    inert("proxy-refresh-interval", Millis),
    inert("proxy-write-timeout", Millis),

    inert("cluster-active-size", Anything),
    inert("cluster-remove-delay", Anything),
    inert("cluster-sync-interval", Anything),
    inert("force", Anything),
    inert("max-result-buffer", Anything),
    inert("max-retry-attempts", Anything),
    inert("peer-election-timeout", Anything),
    inert("peer-heartbeat-interval", Anything),
    inert("retry-interval", Anything),
    inert("snapshot", Anything),
    inert("test.coverprofile", Anything),
    inert("test.outputdir", Anything),
    inert("v", Anything),
    inert("vv", Anything),
];

/// The names that `--feature-gates` takes.
#[rustfmt::skip]
pub(super) static GATES: &[Flag] = &[
    steering("InitialCorruptCheck", Bool, "").formerly(&["experimental-initial-corrupt-check"]),
    steering("CompactHashCheck", Bool, "").formerly(&["experimental-compact-hash-check-enabled"]),
    steering("AllAlpha", Bool, ""),
    inert("AllBeta", Bool),
    inert("FastLeaseKeepAlive", Bool),
    inert("LeaseCheckpoint", Bool).formerly(&["experimental-enable-lease-checkpoint"]),
    inert("LeaseCheckpointPersist", Bool)
        .formerly(&["experimental-enable-lease-checkpoint-persist"]),
    inert("PriorityRequest", Bool),
    steering("SetMemberLocalAddr", Bool, "").formerly(&["experimental-set-member-localaddr"]),
    inert("StopGRPCServiceOnDefrag", Bool).formerly(&["experimental-stop-grpc-service-on-defrag"]),
    inert("TxnModeWriteWithSharedBuffer", Bool)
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

const fn setting(name: Str, kind: Kind, default: Str, slot: Slot, help: Str) -> Flag {
    Flag::new(name, kind, default, Effect::Store(slot), help)
}

const fn steering(name: Str, kind: Kind, help: Str) -> Flag {
    Flag::new(name, kind, "", Effect::Steer, help)
}

const fn inert(name: Str, kind: Kind) -> Flag {
    Flag::new(name, kind, "", Effect::Inert, "")
}

const fn refused(name: Str, kind: Kind, default: Str, feature: Str) -> Flag {
    Flag::new(name, kind, default, Effect::Refused(feature), "")
}
