//! Tests of the `ETCD_*` variables that etcd 3.7 ignores.

use std::fs;

use super::*;

/// Parses `NAME=value` words and flags, and lists the variables that were left out.
fn leniently(line: &str) -> Result<(Config, Vec<String>), String> {
    let (variables, flags): (Vec<_>, Vec<_>) =
        line.split_whitespace().partition(|word| !word.starts_with('-'));
    let environment = variables.iter().filter_map(|word| word.split_once('='));
    let environment = environment.map(|(name, value)| (name.into(), value.into()));
    let command = parse(flags.into_iter().map(OsString::from), environment);
    let Command::Serve { config, notices } = command.map_err(|error| error.to_string())? else {
        panic!("{line} does not serve")
    };
    let unusable = notices.into_iter().filter_map(|notice| match notice {
        Notice::Unusable { variable, .. } => Some(variable),
        _ => None,
    });
    Ok((*config, unusable.collect()))
}

#[test]
fn an_unusable_value_is_left_out_with_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let yaml = folder.path().join("etcd.yml");
    fs::write(&yaml, "name: a\n").unwrap();
    let config_in_yaml = format!("ETCD_CONFIG={}", yaml.display());
    let lines = [
        &config_in_yaml,
        "ETCD_BACKUP_INTERVAL=5m",
        "ETCD_BACKEND=etcd3",
        "ETCD_PROXY=false",
        "ETCD_DISCOVERY=http://a/b",
        "ETCD_NODE_ROLE=worker",
        "ETCD_BOOTSTRAP=false",
        "ETCD_JOIN=true",
        "ETCD_JOIN_CACERT=/missing",
        "ETCD_EXPERIMENTAL_MAX_LEARNERS=many",
        "ETCD_EXPERIMENTAL_ENABLE_LEASE_CHECKPOINT_PERSIST=true",
    ];
    let name = |line: &str| line.split_once('=').unwrap().0.to_owned();
    for line in lines.into_iter().chain(["ETCD_CONFIG=missing.yml"]) {
        assert_eq!(leniently(line), Ok((config(""), vec![name(line)])));
    }

    // All the unusable variables are set at once, beside one that is usable.
    let (all, mut unusable) = leniently(&(lines.join(" ") + " ETCD_MAX_WATCHERS=7")).unwrap();
    let mut names = lines.map(name);
    unusable.sort();
    names.sort();
    assert_eq!((all, unusable), (config("--max-watchers=7"), names.into()));
}

#[test]
fn a_usable_value_takes_effect_and_yields_only_to_its_flag() {
    let line = "ETCD_BACKUP_DIR=b ETCD_BACKUP_INTERVAL=5m ETCD_BACKEND=sled CHAINFIRE_BACKEND=redb";
    let flags = "--backup-dir=b --backup-interval=5m --backend=sled";
    assert_eq!(leniently(line), Ok((config(flags), vec![])));
    assert_eq!(
        leniently("ETCD_BACKEND=sled --backend=redb"),
        Ok((config("--backend=redb"), vec!["ETCD_BACKEND".into()]))
    );
}

#[test]
fn errors_remain_for_everything_else() {
    for (line, cause) in [
        ("--backend=etcd3", "for --backend"),
        ("CHAINFIRE_BACKEND=etcd3", "for CHAINFIRE_BACKEND"),
        ("ETCD_MAX_WALS=many ETCD_BACKEND=etcd3", "for ETCD_MAX_WALS"),
        ("ETCD_BACKUP_DIR=b --backup-keep=1 --heartbeat-interval=0", "--heartbeat-interval must"),
        ("ETCD_CONFIG=missing.toml", "cannot read config file missing.toml"),
    ] {
        let error = leniently(line).unwrap_err();
        assert!(error.contains(cause), "{line}: {error}");
    }
}

#[test]
fn no_optional_variable_leads_past_a_members_data() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().display();
    let worker = "ETCD_NODE_ROLE=worker ETCD_GOSSIP_ADDR=127.0.0.1:1 ETCD_GOSSIP_SEEDS=a:1";
    let worker = format!("{worker} ETCD_NAME={root}/a");
    let moved = format!("ETCD_CONFIG={root}/settings ETCD_NAME={root}/a");
    fs::write(folder.path().join("settings"), format!("[storage]\ndata_dir = '{root}/b'")).unwrap();
    let data_dir = |line: &str| leniently(line).unwrap().0.data_dir;
    assert!(leniently(&worker).unwrap().0.is_worker());
    assert_eq!(data_dir(&moved), folder.path().join("b"));

    fs::create_dir_all(folder.path().join("a.etcd/member/wal")).unwrap();
    assert_eq!(leniently(&worker).unwrap().1, ["ETCD_NODE_ROLE"]);
    assert_eq!(data_dir(&moved), folder.path().join("a.etcd"));

    // Data that was written while the variable was in effect is not ignored either.
    fs::create_dir_all(folder.path().join("b/member/wal")).unwrap();
    assert_eq!(data_dir(&moved), folder.path().join("b"));
}

#[test]
fn a_new_flag_has_no_etcd_variable() {
    assert!(!config("CHAINFIRE_AUTO_DEFRAGMENT=false").auto_defragment);
    let (config, notices) = run("ETCD_AUTO_DEFRAGMENT=false").unwrap();
    assert!(config.auto_defragment && matches!(notices[..], [Notice::Unknown { .. }]));
}
