//! Holds the code to the promise that programs written against a release keep working.
//!
//! The text files here list the public Rust API of each crate, and the flags, variables and
//! subcommands of the binary, one fact on each line. A line that stops being true breaks the
//! promise. A new line extends it, and `just update-promises` adds that line to its file.
//!
//! `tests/binary/formats.rs` checks the second promise, that stored data keeps opening.

mod command_line;
mod rust_api;
#[expect(dead_code, reason = "tests/layers.rs uses the rest")]
#[path = "../sources/mod.rs"]
mod sources;

use std::collections::BTreeSet;
use std::{env, fs};

use self::sources::Crate;

type Listing = BTreeSet<String>;

#[test]
fn the_api_of_chainfire_is_as_listed() {
    check("chainfire.txt", |_| rust_api::list(&Crate::read("src")));
}

#[test]
fn the_api_of_chainfire_client_is_as_listed() {
    check("chainfire-client.txt", |_| rust_api::list(&Crate::read("chainfire-client/src")));
}

#[test]
fn the_command_line_is_as_listed() {
    check("command-line.txt", |listed| command_line::list(env!("CARGO_BIN_EXE_chainfire"), listed));
}

/// The listings cannot show auto traits, so the compiler checks those of the types that hold state.
#[test]
fn handles_can_move_between_threads() {
    use chainfire::client::{self, fs, regions};

    fn is_send<T: Send + Unpin>() {}
    fn is_send_and_sync<T: Send + Sync + Unpin>() {}

    is_send::<(chainfire::ClusterBuilder, client::Watch, client::Feed<fs::FsEvent>)>();
    is_send_and_sync::<(chainfire::Cluster, chainfire::Error, chainfire::backend::Batch)>();
    is_send_and_sync::<(client::Client, client::ClientBuilder, client::Error, client::Scan)>();
    is_send_and_sync::<(client::Lease, client::Lock, client::Leadership, client::Txn)>();
    is_send_and_sync::<(fs::Mount, fs::Tree, regions::Regions, regions::RouteCache)>();
}

/// Compares a file with what `list` finds, which is given the lines of that file. With
/// `UPDATE_PROMISES` set, new lines are added to the file. No line is ever removed from it.
fn check(file: &str, list: impl FnOnce(&Listing) -> Listing) {
    let path = format!("tests/promises/{file}");
    let mut listed = Listing::from_iter(fs::read_to_string(&path).unwrap().lines().map(Into::into));
    let actual = list(&listed);
    if env::var_os("UPDATE_PROMISES").is_some() && listed.is_subset(&actual) {
        listed.clone_from(&actual);
        fs::write(&path, String::from_iter(listed.iter().map(|line| format!("{line}\n")))).unwrap();
    }
    if let Err(difference) = compare(&listed, &actual) {
        panic!("{path}: {difference}");
    }
}

fn compare(listed: &Listing, actual: &Listing) -> Result<(), String> {
    let removed = String::from_iter(listed.difference(actual).map(|line| format!("\n- {line}")));
    let added = String::from_iter(actual.difference(listed).map(|line| format!("\n+ {line}")));
    if !removed.is_empty() {
        Err(format!("programs rely on these lines, which were removed or changed:{removed}{added}"))
    } else if !added.is_empty() {
        Err(format!("run `just update-promises` if these are meant to be public:{added}"))
    } else {
        Ok(())
    }
}

#[test]
fn a_removal_breaks_the_promise_and_an_addition_asks_for_an_update() {
    let [one, two] =
        [&["a"][..], &["a", "b"]].map(|lines| lines.iter().map(|&l| l.into()).collect());
    assert_eq!(compare(&one, &one), Ok(()));
    assert!(compare(&two, &one).unwrap_err().ends_with("removed or changed:\n- b"));
    assert!(compare(&one, &two).unwrap_err().ends_with("meant to be public:\n+ b"));
}
