//! Tests of whole command lines, environments and files, and of the `Config` or the error that they
//! give.

mod node;
mod variables;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use super::error::Error;
use super::*;

type Outcome = Result<(Config, Vec<Notice>), Error>;

impl Config {
    /// Returns the configuration that these flags give in an empty environment.
    pub fn from_args(args: &[&str]) -> Result<Config, Error> {
        match parse(args.iter().map(OsString::from), [])? {
            Command::Serve { config, .. } => Ok(*config),
            other => panic!("{args:?} asks for {other:?}"),
        }
    }
}

/// Runs a line as a shell would: leading `NAME=value` words are the environment.
fn run(line: &str) -> Outcome {
    let mut words = line.split_whitespace().peekable();
    let mut environment = Vec::new();
    while let Some(word) = words.next_if(|word| word.starts_with(char::is_uppercase)) {
        let (name, value) = word.split_once('=').unwrap();
        environment.push((name.into(), value.into()));
    }
    match source::read(words.map(OsString::from), environment)? {
        source::Request::Serve(mut settings) => {
            let host = || Some(Ipv4Addr::new(10, 0, 0, 7).into());
            resolve::expand_shorthands(&mut settings, host)?;
            resolve::resolve(&settings, host)
        }
        _ => panic!("{line} does not serve"),
    }
}

/// Runs `line` with a temporary file of these bytes. `FILE` stands for the file's path, in the line
/// and in any error.
fn run_with_file(line: &str, bytes: impl AsRef<[u8]>) -> Result<(Config, Vec<Notice>), String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let path = file.path().to_str().unwrap();
    run(&line.replace("=FILE", &format!("={path}")))
        .map_err(|error| error.to_string().replace(path, "FILE"))
}

fn from_file(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    run_with_file("--config-file=FILE", bytes).map(|(config, _)| config)
}

fn config(line: &str) -> Config {
    run(line).unwrap().0
}

fn urls(list: &str) -> Vec<Url> {
    list.split(',').map(|url| url.parse().unwrap()).collect()
}

#[test]
fn defaults_are_those_of_etcd() {
    let expected = Config {
        node_id: "default".into(),
        node_labels: vec![],
        role: Role::Voter,
        join: None,
        credentials: Credentials::default(),
        gossip: None,
        backend: String::new(),
        name: "default".into(),
        data_dir: "default.etcd".into(),
        wal_dir: None,
        max_wals: 5,
        backup_interval: Duration::from_secs(3600),
        backup_keep: 24,
        backup_dir: None,
        backup_url: String::new(),
        archive_url: String::new(),
        archive_key_file: None,
        archive_interval: Duration::from_secs(2),
        archive_base_interval: Duration::from_secs(12 * 3600),
        archive_retention: Duration::from_secs(7 * 24 * 3600),
        archive_backlog_bytes: 1 << 30,
        audit_log: None,
        audit_log_rotation: None,
        snapshot_catchup_entries: 5000,
        heartbeat_interval: Duration::from_millis(100),
        election_timeout: Duration::from_secs(1),
        initial_election_tick_advance: true,
        pre_vote: true,
        listen_client_urls: urls("http://localhost:2379"),
        advertise_client_urls: urls("http://localhost:2379"),
        listen_peer_urls: urls("http://localhost:2380"),
        initial_advertise_peer_urls: urls("http://localhost:2380"),
        socket_reuse_port: false,
        set_member_local_addr: false,
        initial_cluster: [("default".into(), urls("http://localhost:2380"))].into(),
        initial_cluster_state: ClusterState::New,
        initial_cluster_token: "etcd-cluster".into(),
        strict_reconfig_check: true,
        max_learners: 1,
        max_txn_ops: 128,
        max_request_bytes: 1536 * 1024,
        max_concurrent_streams: u32::MAX,
        max_client_connections: 65_536,
        max_open_calls: 100_000,
        max_watchers: 1_000_000,
        max_response_bytes_in_flight: 512 << 20,
        grpc_keepalive_interval: Some(Duration::from_secs(7200)),
        grpc_keepalive_timeout: Duration::from_secs(20),
        watch_progress_notify_interval: Duration::from_secs(600),
        quota_backend_bytes: 2 << 30,
        auto_disarm_nospace: false,
        auto_defragment: true,
        backend_batch_interval: Duration::from_millis(100),
        backend_batch_limit: 10_000,
        compaction_batch_limit: 1000,
        unsafe_no_fsync: false,
        value_cache_bytes: 64 << 20,
        auto_compaction: None,
        log: LogConfig { outputs: vec![LogOutput::Stderr], ..LogConfig::default() },
        discovery: None,
        force_new_cluster: false,
        initial_corrupt_check: false,
        corrupt_check_time: None,
        compact_hash_check: false,
        etcd_lease_checkpoints: false,
        compact_hash_check_time: Duration::from_secs(60),
        etcd_hash_check_time: Duration::from_secs(300),
        client_tls: TlsConfig::default(),
        peer_tls: TlsConfig::default(),
        cipher_suites: vec![],
        tls_min_version: "TLS1.2".into(),
        tls_max_version: "TLS1.3".into(),
        self_signed_cert_validity: 1,
        auth_token: "simple".into(),
        auth_token_ttl: 300,
        bcrypt_cost: 10,
        listen_client_http_urls: vec![],
        listen_metrics_urls: vec![],
        enable_grpc_gateway: true,
        cors: vec!["*".into()],
        host_whitelist: vec!["*".into()],
        metrics: "basic".into(),
        warning_apply_duration: Duration::from_millis(100),
        warning_unary_request_duration: Duration::from_millis(300),
        traces: None,
    };
    assert_eq!(Config::from_args(&[]).unwrap(), expected);

    let blanks = "--quota-backend-bytes=0 --backend-batch-interval=0 --backend-batch-limit=0 \
                  --compaction-batch-limit=0 --watch-progress-notify-interval=0 --data-dir= \
                  --listen-peer-urls= --max-concurrent-streams=0 --log-outputs= --cors= \
                  --host-whitelist= --auth-token-ttl=0 --warning-unary-request-duration=0 \
                  --self-signed-cert-validity=0";
    assert_eq!(config(blanks), expected);
}

#[test]
fn the_table_has_distinct_names_and_valid_defaults() {
    let mut names = BTreeSet::new();
    for (name, flag) in table::spellings() {
        assert!(names.insert(name), "{name} appears twice");
        if flag.is_refused() {
            let line = format!("--{name}={}", flag.default);
            assert_eq!(run(&line).unwrap(), (config(""), vec![]), "{line}");
        }
    }
}

#[test]
fn flags_follow_go_syntax() {
    let config = config(
        "-name a --name=b -pre-vote=F --unsafe-no-fsync --max-wals 0x10 --quota-backend-bytes -1 \
         --experimental-watch-progress-notify-interval=1ms --grpc-keepalive-timeout=0 \
         --listen-peer-urls=unix://b:1,http://[::1]:2,unix://b:1 --",
    );
    assert_eq!((config.name.as_str(), config.data_dir), ("b", "b.etcd".into()));
    assert_eq!((config.pre_vote, config.unsafe_no_fsync), (false, true));
    assert_eq!((config.max_wals, config.quota_backend_bytes), (16, -1));
    assert_eq!(config.watch_progress_notify_interval, Duration::from_millis(100));
    assert_eq!(config.grpc_keepalive_interval, None);
    assert_eq!(config.listen_peer_urls, urls("http://[::1]:2,unix://b:1"));
}

#[test]
fn help_and_version_need_no_valid_configuration() {
    let command = |args: &[&str]| parse(args.iter().map(OsString::from), []).unwrap();
    assert!(matches!(command(&["-h", "--nonsense"]), Command::Help));
    assert!(matches!(command(&["--auto-tls", "--version"]), Command::Version));
}

#[test]
fn the_initial_cluster_is_parsed_or_made_from_the_name() {
    let members = |line| Vec::from_iter(config(line).initial_cluster);
    assert_eq!(
        members("--initial-cluster=b=http://b:2,a=http://a:1,,b=http://b:1"),
        [("a".into(), urls("http://a:1")), ("b".into(), urls("http://b:1,http://b:2"))]
    );
    assert_eq!(
        members("--name=a --initial-advertise-peer-urls=http://a:1"),
        [("a".into(), urls("http://a:1"))]
    );
    assert_eq!(
        members("--name=a --listen-peer-urls=http://0.0.0.0:9"),
        [("a".into(), urls("http://10.0.0.7:9"))]
    );
    assert_eq!(
        members("--initial-advertise-peer-urls=http://a:1"),
        [("default".into(), urls("http://localhost:2380"))]
    );
}

#[test]
fn retention_counts_hours_or_revisions() {
    let retention = |rest| config(&format!("--auto-compaction-retention={rest}")).auto_compaction;
    let periodic = |seconds| Some(AutoCompaction::Periodic(Duration::from_secs(seconds)));
    assert_eq!(retention("2"), periodic(7200));
    assert_eq!(retention("5m"), periodic(300));
    assert_eq!(retention("0s"), None);
    assert_eq!(
        retention("1000 --auto-compaction-mode=revision"),
        Some(AutoCompaction::Revision(1000))
    );
}

#[test]
fn all_alpha_sets_the_gates_that_are_not_named() {
    let checks = |line| {
        let config = config(line);
        (config.initial_corrupt_check, config.compact_hash_check)
    };
    assert_eq!(checks("--feature-gates=AllAlpha=true"), (true, true));
    assert_eq!(checks("--feature-gates=CompactHashCheck=false,AllAlpha=true"), (true, false));
    assert_eq!(checks("--feature-gates=CompactHashCheck=true,AllAlpha=false"), (false, true));
    assert_eq!(checks("--experimental-initial-corrupt-check"), (true, false));
}

#[test]
fn a_discovery_endpoint_without_a_scheme_follows_the_tls_flags() {
    let endpoints = |flag| {
        let line = format!("--discovery-token=t --discovery-endpoints=b:1,http://a:1 {flag}");
        match config(&line).discovery {
            Some(Discovery::V3(v3)) => v3.endpoints,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(endpoints(""), urls("http://b:1,http://a:1"));
    for flag in [
        "--discovery-insecure-transport=false",
        "--discovery-insecure-skip-tls-verify",
        "--discovery-cacert=ca.crt",
    ] {
        assert_eq!(endpoints(flag), urls("https://b:1,http://a:1"), "{flag}");
    }
}

#[test]
fn discovery_nests_in_a_file() {
    let file = "initial-cluster: default=http://localhost:2380\n\
                discovery-config:\n  token: t\n  client:\n    endpoints: [a:1]\n    \
                auth: {username: u, password: hunter2}\n";
    let loaded = from_file(file).unwrap();
    let flags = "--discovery-token=t --discovery-endpoints=a:1 --discovery-user=u \
                 --discovery-password=hunter2";
    assert_eq!(loaded, config(flags));
    assert!(loaded.initial_cluster.is_empty());
    assert!(!format!("{loaded:?}").contains("hunter2"));
}

#[test]
fn log_flags_combine() {
    let line = r#"--log-level=WARN --log-format=console --log-outputs=a.log,stdout
                  --enable-log-rotation
                  --log-rotation-config-json={"MaxSize":2,"maxage":1,"compress":true}"#;
    let expected = LogConfig {
        level: LogLevel::Warn,
        format: LogFormat::Console,
        outputs: vec![LogOutput::Stdout, LogOutput::File("a.log".into())],
        rotation: Some(LogRotation {
            max_bytes: 2 << 20,
            max_age: Some(Duration::from_secs(86_400)),
            max_backups: None,
            local_time: false,
            compress: true,
        }),
    };
    assert_eq!(config(line).log, expected);
}

#[test]
fn variables_are_read_and_oddities_noticed() {
    let line = "ETCD_NAME=a ETCD_WAL_DIR= ETCD_DATADIR=x ETCD_VERSION=3 HOME=/ \
                --snapshot-count=1 --snapshot-count=2 --wal-dir=w";
    let (config, notices) = run(line).unwrap();
    assert_eq!((config.name.as_str(), config.wal_dir), ("a", Some("w".into())));
    let unknown = |name: &str, nearest: Option<&str>| Notice::Unknown {
        origin: Origin::Variable(name.into()),
        nearest: nearest.map(String::from),
    };
    let expected = [
        unknown("ETCD_DATADIR", Some("ETCD_DATA_DIR")),
        Notice::UsedVariable("ETCD_NAME".into()),
        Notice::NoEffect { origin: Origin::Variable("ETCD_VERSION".into()), name: "ETCD_VERSION" },
        Notice::NoEffect { origin: Origin::Flag("snapshot-count".into()), name: "snapshot-count" },
    ];
    assert_eq!(notices, expected);
}

#[test]
#[rustfmt::skip]
fn a_command_line_that_cannot_be_parsed_is_a_usage_error() {
    let cases = [
        ("--data_dir=x", "unknown flag --data_dir; did you mean --data-dir?"),
        ("--nmae=x", "unknown flag --nmae; did you mean --name?"),
        ("--frobnicate", "unknown flag --frobnicate; --help lists the flags"),
        ("--name", "--name needs a value"),
        ("--pre-vote=yes", r#"invalid value "yes" for --pre-vote: expected true or false"#),
        ("--max-learners=4294967296",
            r#"invalid value "4294967296" for --max-learners: the number is too large"#),
        ("--logger=capnslog", r#"invalid value "capnslog" for --logger: expected zap"#),
        ("--feature-gates=AllBeta=2",
            r#"invalid value "2" for AllBeta in --feature-gates: expected true or false"#),
        ("--feature-gates=AlBeta=1",
            r#"invalid value "AlBeta=1" for --feature-gates: no such gate; did you mean AllBeta?"#),
    ];
    for (line, message) in cases {
        let error = run(line).unwrap_err();
        assert_eq!((error.to_string().as_str(), error.is_usage()), (message, true));
    }
    let error = parse([OsString::from_vec(b"--name=\xff".to_vec())], []).unwrap_err();
    assert_eq!(error.to_string(), "argument 1 is not UTF-8");
}

#[test]
#[rustfmt::skip]
fn broken_rules_and_missing_features_are_refused() {
    let cases = [
        ("--pre-vote false", r#"unexpected argument "false""#),
        ("ETCD_NAME=a --name=a", "both --name and ETCD_NAME are set"),
        ("ETCD_MAX_WALS=-1", r#"invalid value "-1" for ETCD_MAX_WALS"#),
        ("--listen-client-urls=http://[::]:1", "--listen-client-urls needs --advertise-client"),
        ("--listen-peer-urls=http://a:1", "--listen-peer-urls needs an IP address or localhost"),
        ("--advertise-client-urls=http://:1", "--advertise-client-urls has no host in http://:1"),
        ("--initial-cluster=http://a:1", r#"--initial-cluster has "http://a:1" where name=URL"#),
        ("--heartbeat-interval=0", "--heartbeat-interval must be above 0"),
        ("--heartbeat-interval=201", "--election-timeout (1000 ms) must be at least 5 times"),
        ("--election-timeout=50001", "--election-timeout must be at most 50000, not 50001"),
        ("--auto-compaction-retention=-1", "--auto-compaction-retention must be a number"),
        ("--auto-compaction-retention=9999999", "--auto-compaction-retention must be a number"),
        ("--log-outputs=default,stdout", "--log-outputs cannot combine default"),
        ("--enable-log-rotation", "--enable-log-rotation needs exactly one file"),
        ("--discovery-fallback=proxy", "--discovery-fallback cannot be proxy"),
        ("--feature-gates=LeaseCheckpointPersist=true",
            "LeaseCheckpointPersist in --feature-gates needs the gate LeaseCheckpoint"),
        ("--feature-gates=AllAlpha=true,LeaseCheckpoint=false",
            "AllAlpha in --feature-gates needs the gate LeaseCheckpoint"),
        ("--listen-metrics-urls=http://a:1", "--listen-metrics-urls needs an IP address"),
        ("--listen-client-http-urls=http://a:1", "--listen-client-http-urls needs an IP address"),
        ("--listen-client-http-urls=https://localhost:2379",
            "--listen-client-http-urls cannot share https://localhost:2379 with --listen-client"),
        ("--compact-hash-check-time=0", "--compact-hash-check-time must be above 0"),
        ("--tls-min-version=TLS1.3 --tls-max-version=TLS1.2", "--tls-min-version is above"),
        ("--tls-min-version=TLS1.3 --cipher-suites=A", "--cipher-suites cannot be chosen"),
        ("--discovery-token=t", "--discovery-token needs --discovery-endpoints"),
        ("--discovery-endpoints=a:1", "--discovery-endpoints needs --discovery-token"),
        ("--discovery-token=t --discovery-endpoints=a", "--discovery-endpoints is invalid"),
        ("--discovery-token=t --discovery-endpoints=a:1 --discovery-key=k",
            "--discovery-key needs --discovery-cert"),
        ("--discovery-token=t --discovery-endpoints=a:1 --discovery-dial-timeout=0",
            "--discovery-dial-timeout must be above 0"),
        ("--discovery-token=t --discovery-endpoints=a:1 --discovery-srv=d",
            "--discovery-srv cannot be combined with --discovery-endpoints"),
        ("--discovery-srv=d --initial-cluster=a=http://a:1",
            "--initial-cluster cannot be combined"),
        ("--enable-distributed-tracing --distributed-tracing-sampling-rate=1000001",
            "--distributed-tracing-sampling-rate must be from 0 to 1000000"),
        ("--enable-distributed-tracing --distributed-tracing-address=https://a:1",
            "--distributed-tracing-address must be host:port"),
        ("CHAINFIRE_DISCOVERY=http://a/b", "CHAINFIRE_DISCOVERY asks for v2 discovery"),
        ("--proxy=on", "--proxy asks for the v2 proxy"),
        ("grpc-proxy start", "`grpc-proxy` is not part of Chainfire"),
    ];
    for (line, start) in cases {
        let error = run(line).unwrap_err();
        assert!(error.to_string().starts_with(start) && !error.is_usage(), "{line}: {error}");
    }
}

const FILE: &str = "\
# Für den Test
shared: &shared
  max-wals: 7
<<: *shared
name: nœud
wal-dir:
pre-vote: no
proxy: off
v2-deprecation: not-yet
discovery-fallback: proxy
quota-backend-bytes: 8e9
backend-batch-interval: 5000000
grpc-keepalive-timeout: 3s
auto-compaction-retention: 1
listen-client-urls: http://127.0.0.1:1
log-outputs: [stdout, stderr]
socket-options:
  reuse-port: true
client-transport-security:
  cert-file:
  auto-tls: true
peer-transport-security:
  allowed-cn: [a, b]
";

#[test]
fn a_file_means_the_same_as_flags_in_any_encoding() {
    let expected = config(
        "--name=nœud --max-wals=7 --pre-vote=false --quota-backend-bytes=8000000000 \
         --backend-batch-interval=5ms --grpc-keepalive-timeout=3s --auto-compaction-retention=1h \
         --listen-client-urls=http://127.0.0.1:1 --advertise-client-urls=http://localhost:2379 \
         --log-outputs=stderr,stdout --socket-reuse-port --auto-tls --peer-cert-allowed-cn=a,b",
    );
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let encodings: [Vec<u8>; 5] = [
        FILE.into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        FILE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for bytes in encodings {
        assert_eq!(from_file(bytes).unwrap(), expected);
    }
    assert_eq!(from_file("# nothing\n").unwrap(), config(""));
}

#[test]
fn a_file_overrides_flags_and_variables_and_says_so() {
    let line = "ETCD_CONFIG_FILE=FILE ETCD_NAME=a --max-wals=9";
    let (loaded, notices) = run_with_file(line, "name: b\ndatadir: x\n").unwrap();
    assert_eq!(loaded, config("--name=b"));
    let Notice::UsedFile(path) = notices[0].clone() else { panic!("{notices:?}") };
    let expected = [
        Notice::Unknown {
            origin: Origin::File { path, line: 2, key: "datadir".into() },
            nearest: Some("data-dir".into()),
        },
        Notice::Overridden(Origin::Flag("max-wals".into())),
        Notice::Overridden(Origin::Variable("ETCD_NAME".into())),
    ];
    assert_eq!(notices[1..], expected);
    let (_, notices) = run_with_file("--config-file=FILE", "config: more.toml").unwrap();
    assert!(matches!(notices[1], Notice::Unknown { .. }), "{notices:?}");
}

#[test]
#[rustfmt::skip]
fn a_wrong_file_names_the_line_and_the_key() {
    let deep = format!("a: {}", "[".repeat(100));
    let cases: [(&[u8], &str); 11] = [
        (b"name: a\r\nmax-wals: few\r\n", r#"invalid value "few" for max-wals (FILE line 2)"#),
        (b"\nname: [a]", "name (FILE line 2) must be a single value"),
        (b"election-timeout: 99999", "election-timeout (FILE line 1) must be at most 50000"),
        (b"socket-options: true", "socket-options (FILE line 1) must hold indented"),
        (b"peer-transport-security:\n  auto-tls: [a]",
            "peer-transport-security.auto-tls (FILE line 2) must be a single value"),
        (b"proxy: readonly", "proxy (FILE line 1) asks for the v2 proxy"),
        (b"name: a\n  wal-dir: b", r#"FILE line 2: invalid YAML at "wal-dir""#),
        (b"ETCD_NAME=a", "FILE line 1: expected lines of the form `key: value`"),
        (b"\nname: caf\xe9", "FILE line 2: the text is neither UTF-8 nor UTF-16"),
        (b"name: a\n\0auto-tls: true", "FILE line 2: found a control character"),
        (deep.as_bytes(), "FILE line 1: too many levels of nesting"),
    ];
    for (bytes, start) in cases {
        let error = from_file(bytes).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
}
