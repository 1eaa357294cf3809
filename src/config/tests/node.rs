//! Tests of the settings that etcd lacks, and of the TOML file.

use super::*;

const FILE: &str = r#"
[node]
id = 7
name = "seven"
[storage]
data_dir = "from-file"
[network]
api_addr = "0.0.0.0:1"
raft_addr = "https://127.0.0.1:2"
[cluster]
initial_members = [{ id = 7, raft_addr = "https://127.0.0.1:2" }, { id = "b", raft_addr = "b:3" }]
"#;

fn with_toml(line: &str, text: &str) -> Result<Config, String> {
    run_with_file(&format!("{line} --config=FILE"), text).map(|(config, _)| config)
}

#[test]
fn a_file_stands_for_etcds_flags() {
    let expected = config(
        "--name=seven --node-id=7 --data-dir=from-file \
         --listen-client-urls=http://0.0.0.0:1 --advertise-client-urls=http://10.0.0.7:1 \
         --listen-peer-urls=https://127.0.0.1:2 --initial-advertise-peer-urls=https://127.0.0.1:2 \
         --initial-cluster=seven=https://127.0.0.1:2,b=http://b:3",
    );
    assert_eq!(with_toml("", FILE).unwrap(), expected);
    assert_eq!(
        with_toml("", &format!("\u{feff}{}", FILE.replace('\n', "\r\n"))).unwrap(),
        expected
    );
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    for (line, winner) in [
        ("CHAINFIRE_DATA_DIR=variable --data-dir=flag", "flag"),
        ("CHAINFIRE_DATA_DIR=variable CHAINFIRE_SERVICE_HOST=other", "variable"),
        ("CHAINFIRE_DATA_DIR=variable ETCD_DATA_DIR=etcds", "etcds"),
    ] {
        assert_eq!(with_toml(line, FILE).unwrap().data_dir, PathBuf::from(winner));
    }
    assert_eq!(run_with_file("CHAINFIRE_CONFIG_FILE=FILE", "name: yaml").unwrap().0.name, "yaml");
    let config =
        with_toml("CHAINFIRE_API_ADDR=localhost:5 CHAINFIRE_RAFT_ADDR=localhost:6", FILE).unwrap();
    assert_eq!(config.advertise_client_urls, urls("http://localhost:5"));
    assert_eq!(config.listen_peer_urls, urls("http://localhost:6"));
}

#[test]
#[rustfmt::skip]
fn a_wrong_file_names_the_line_and_the_cause() {
    for (text, start) in [
        ("[node]\nnmae = 1", "FILE line 2: unknown key node.nmae; did you mean node.name?"),
        ("# nothing", "FILE line 1: it has no settings"),
        ("data_dir = 'a'", "FILE line 1: unknown key data_dir; did you mean storage.data_dir?"),
        ("[node]\nid = 1\nid = 2", "FILE line 3: duplicate key"),
        ("[node]\nid = [1]", "FILE line 2: node.id cannot take a value of the type array"),
        ("node.labels = { a = 'b,c' }", "FILE line 1: node.labels cannot have a comma"),
        ("cluster.initial_members = [{ id = 1 }]", "FILE line 1: cluster.initial_members must list each"),
        ("raft.role = 'king'", r#"invalid value "king" for raft.role (FILE line 1)"#),
        ("raft.role = 'learner'", "raft.role (FILE line 1) cannot be learner for a founder"),
        ("node.role = 'worker'\nraft.role = 'voter'", "raft.role (FILE line 2) cannot be voter while"),
        ("node.role = 'worker'", "--node-id must be given to a worker"),
        ("node.id = 1\nraft.role = 'none'", "--gossip-seeds and --gossip-addr must be given"),
        ("cluster.bootstrap = false", "cluster.bootstrap (FILE line 1) is false, which needs --join"),
        ("network.gossip_addr = '10.0.0.1:2381'", "network.gossip_addr (FILE line 1) must be on loopback"),
        ("gossip.seeds = ['a:1']", "gossip.seeds (FILE line 1) needs --gossip-addr"),
        ("network.gossip_addr = 'localhost:1'\ngossip.seeds = ['a']", r#"invalid value "a" for gossip.seeds"#),
    ] {
        let error = with_toml("", text).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn an_empty_list_is_as_good_as_none() {
    let alone = "node.id = 1\nnetwork.raft_addr = '127.0.0.1:2'\ncluster.bootstrap = true\n";
    let config = with_toml("", alone).unwrap();
    assert_eq!(config.initial_cluster["1"], urls("http://127.0.0.1:2"));
    for key in ["cluster.initial_members", "cluster.join", "gossip.seeds"] {
        assert_eq!(with_toml("", &format!("{alone}{key} = []")).as_ref(), Ok(&config), "{key}");
    }
}

#[test]
fn a_url_is_not_taken_for_a_path() {
    for (line, text) in [
        ("--backup-dir=s3://bucket/prod", "node.id = 1"),
        ("CHAINFIRE_WAL_DIR=file:///var/wal", "node.id = 1"),
        ("--log-outputs=syslog+tcp://logs:514", "node.id = 1"),
        ("", "storage.data_dir = 'gs://bucket'"),
    ] {
        let error = with_toml(line, text).unwrap_err();
        assert!(error.contains("local path") && error.contains("URL"), "{error}");
    }
    assert_eq!(config("--backup-dir=./s3://odd").backup_dir, Some("./s3://odd".into()));
    assert_eq!(config("--log-outputs=file:///var/log/a"), config("--log-outputs=/var/log/a"));
}
