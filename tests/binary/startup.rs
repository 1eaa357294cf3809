//! Tests how a member starts, stops and recovers from a crash, and which data directories it
//! refuses.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::work_dir::{Running, WorkDir, files};

const MARKER: &str = "member/wal/0000000000000000-0000000000000000.wal";
const SEGMENT: &str = "member/wal/0000000000000001.log";
const STATE: &str = "member/state/live.db";

#[test]
fn a_write_survives_a_kill_and_a_clean_stop_exits_with_zero() {
    let dir = WorkDir::used(Signal::KILL);
    let member = dir.start(&[]);
    assert_eq!(dir.get("greeting").unwrap(), "hello");
    assert_eq!(member.stop(Signal::TERM), Some(0));
}

#[test]
fn a_signal_ends_the_search_for_a_cluster() {
    for flags in ["--discovery-token=t --discovery-endpoints", "--join"] {
        let (dir, silent) = (WorkDir::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let flags = format!("{flags}=http://{}", silent.local_addr().unwrap());
        let mut member = Running(dir.command(&Vec::from_iter(flags.split(' '))).spawn().unwrap());
        let (log, _asking) = (member.0.stderr.take().unwrap(), silent.accept().unwrap());
        assert_eq!(member.stop(Signal::TERM), Some(1), "{flags}");
        let log = std::io::read_to_string(log).unwrap();
        assert!(log.ends_with("a signal interrupted the start\n"), "{log}");
        assert!(!log.contains(r#""level":"fatal""#), "{log}");
    }
}

#[test]
fn the_data_is_private_and_carries_the_marker_that_stops_etcd() {
    let dir = WorkDir::used(Signal::TERM);
    for path in files(&dir.data("")).keys() {
        let mode = path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(mode, if path.is_dir() { 0o700 } else { 0o600 }, "{path:?}");
    }
    assert!(dir.data(MARKER).is_file());
}

#[test]
fn bad_flags_and_a_busy_port_are_refused_before_anything_is_created() {
    let dir = WorkDir::new();
    dir.assert_refused(&["--data-dri=x"], "data-dri");
    dir.assert_refused(&["--initial-cluster=other=http://localhost:1"], "couldn't find local name");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("--listen-client-urls=http://{}", taken.local_addr().unwrap());
    dir.assert_refused(&[&flag], "Address already in use");
}

#[test]
fn a_directory_in_use_is_refused() {
    let dir = WorkDir::used(Signal::TERM);
    let lock = fs::File::open(dir.data("")).unwrap();
    lock.lock().unwrap();
    dir.assert_refused(&[], "is locked");
}

#[test]
fn foreign_directories_are_refused() {
    for (file, cause) in
        [("member/snap/db", "is not an etcd snapshot or database"), ("member/notes/a", "\"notes\"")]
    {
        let dir = WorkDir::new();
        fs::create_dir_all(dir.data(file).parent().unwrap()).unwrap();
        fs::write(dir.data(file), "something").unwrap();
        dir.assert_refused(&[], cause);
    }
}

#[test]
fn damage_and_later_formats_are_refused_untouched() {
    let damage: [(&str, &[u8], &str); 5] = [
        ("member/identity", b"redb", "identity\" is damaged"),
        ("member/identity", b"\x01\0\0\0", "has format version 3"),
        (SEGMENT, b"hello", "0000000000000001.log\" is damaged"),
        (STATE, b"localhost", "live.db\" is damaged"),
        (STATE, b"redb", "live.db\" is damaged"),
    ];
    for signal in [Signal::KILL, Signal::TERM] {
        for (file, text, cause) in damage {
            let dir = WorkDir::used(signal);
            dir.damage(file, text);
            dir.assert_refused(&[], cause);
        }
    }
}

#[test]
fn a_missing_file_is_never_taken_for_a_new_member() {
    for (file, cause) in
        [("member/identity", "is missing"), (SEGMENT, "holds no log"), (STATE, "live.db")]
    {
        let dir = WorkDir::used(Signal::TERM);
        fs::remove_file(dir.data(file)).unwrap();
        dir.assert_refused(&[], cause);
    }
}

#[test]
fn a_damaged_value_is_never_served_and_stops_the_member() {
    let dir = WorkDir::used(Signal::TERM);
    dir.damage(STATE, b"hello");
    let mut member = dir.start(&[]);
    assert_eq!(dir.get("greeting"), Err(tonic::Code::Unavailable));
    assert_eq!(member.0.wait().unwrap().code(), Some(1));
}

#[test]
fn a_separate_log_directory_belongs_to_its_data() {
    let dir = WorkDir::new();
    let member = dir.start(&["--wal-dir=log"]);
    dir.put("greeting", "hello");
    member.stop(Signal::KILL);
    dir.assert_refused(&[], "holds no log");

    let member = dir.start(&["--wal-dir=log"]);
    assert_eq!(dir.get("greeting").unwrap(), "hello");
    member.stop(Signal::TERM);
    fs::remove_dir_all(dir.data("member")).unwrap();
    dir.assert_refused(&["--wal-dir=log"], "the data directory has no state");
}
