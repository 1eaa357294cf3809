//! Tests how a member starts, stops and recovers from a crash, and which data directories it
//! refuses.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::home::{Home, Running, files};

const MARKER: &str = "member/wal/0000000000000000-0000000000000000.wal";
const SEGMENT: &str = "member/wal/0000000000000001.log";
const STATE: &str = "member/state/live.db";

#[test]
fn a_write_survives_a_kill_and_a_clean_stop_exits_with_zero() {
    let home = Home::used(Signal::KILL);
    let member = home.start(&[]);
    assert_eq!(home.get("greeting").unwrap(), "hello");
    assert_eq!(member.stop(Signal::TERM), Some(0));
}

#[test]
fn a_signal_ends_the_search_for_a_cluster() {
    for flags in ["--discovery-token=t --discovery-endpoints", "--join"] {
        let (home, silent) = (Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let flags = format!("{flags}=http://{}", silent.local_addr().unwrap());
        let mut member = Running(home.command(&Vec::from_iter(flags.split(' '))).spawn().unwrap());
        let (log, _asking) = (member.0.stderr.take().unwrap(), silent.accept().unwrap());
        assert_eq!(member.stop(Signal::TERM), Some(1), "{flags}");
        let log = std::io::read_to_string(log).unwrap();
        assert!(log.ends_with("a signal interrupted the start\n"), "{log}");
        assert!(!log.contains(r#""level":"fatal""#), "{log}");
    }
}

#[test]
fn the_data_is_private_and_carries_the_marker_that_stops_etcd() {
    let home = Home::used(Signal::TERM);
    for path in files(&home.data("")).keys() {
        let mode = path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(mode, if path.is_dir() { 0o700 } else { 0o600 }, "{path:?}");
    }
    assert!(home.data(MARKER).is_file());
}

#[test]
fn bad_flags_and_a_busy_port_are_refused_before_anything_is_created() {
    let home = Home::new();
    home.assert_refused(&["--data-dri=x"], "data-dri");
    home.assert_refused(
        &["--initial-cluster=other=http://localhost:1"],
        "couldn't find local name",
    );
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("--listen-client-urls=http://{}", taken.local_addr().unwrap());
    home.assert_refused(&[&flag], "Address already in use");
}

#[test]
fn a_directory_in_use_is_refused() {
    let home = Home::used(Signal::TERM);
    let lock = fs::File::open(home.data("")).unwrap();
    lock.lock().unwrap();
    home.assert_refused(&[], "is locked");
}

#[test]
fn foreign_directories_are_refused() {
    for (file, cause) in
        [("member/snap/db", "is not an etcd snapshot or database"), ("member/notes/a", "\"notes\"")]
    {
        let home = Home::new();
        fs::create_dir_all(home.data(file).parent().unwrap()).unwrap();
        fs::write(home.data(file), "something").unwrap();
        home.assert_refused(&[], cause);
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
            let home = Home::used(signal);
            home.damage(file, text);
            home.assert_refused(&[], cause);
        }
    }
}

#[test]
fn a_missing_file_is_never_taken_for_a_new_member() {
    for (file, cause) in
        [("member/identity", "is missing"), (SEGMENT, "holds no log"), (STATE, "live.db")]
    {
        let home = Home::used(Signal::TERM);
        fs::remove_file(home.data(file)).unwrap();
        home.assert_refused(&[], cause);
    }
}

#[test]
fn a_damaged_value_is_never_served_and_stops_the_member() {
    let home = Home::used(Signal::TERM);
    home.damage(STATE, b"hello");
    let mut member = home.start(&[]);
    assert_eq!(home.get("greeting"), Err(tonic::Code::Unavailable));
    assert_eq!(member.0.wait().unwrap().code(), Some(1));
}

#[test]
fn a_separate_log_directory_belongs_to_its_data() {
    let home = Home::new();
    let member = home.start(&["--wal-dir=log"]);
    home.put("greeting", "hello");
    member.stop(Signal::KILL);
    home.assert_refused(&[], "holds no log");

    let member = home.start(&["--wal-dir=log"]);
    assert_eq!(home.get("greeting").unwrap(), "hello");
    member.stop(Signal::TERM);
    fs::remove_dir_all(home.data("member")).unwrap();
    home.assert_refused(&["--wal-dir=log"], "the data directory has no state");
}
