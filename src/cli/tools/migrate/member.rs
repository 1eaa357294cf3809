//! The findings about one member's flags and data directory.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;

use super::report::{Blocks, Check, Report};
use crate::cli::tools::error::ToolResult;
use crate::config::{self, Command, Notice};
use crate::node::preflight::{EtcdMember, Preflight, Step};

/// The most v2 keys that a finding names.
const NAMED_KEYS: usize = 5;

/// What a live migration needs, and no request to etcd shows.
pub const EQUAL_SETTINGS: &str = "whether --max-learners, --heartbeat-interval and \
    --election-timeout are equal on all members, as a live migration needs";

/// Checks the member that `flags` and this process's environment describe. Returns what its files
/// say, if they are etcd's and could be read.
pub fn check(flags: Vec<OsString>, report: &mut Report) -> ToolResult<Option<EtcdMember>> {
    let (config, notices) = match config::parse(flags, env::vars_os()) {
        Ok(Command::Serve { config, notices }) => (config, notices),
        Ok(Command::Help | Command::Version) => {
            return Err("--help and --version are not among a member's flags".into());
        }
        Err(error) => {
            let what = format!("Chainfire would not start with these flags: {error}");
            report.add(Check::Flags, Blocks::EveryMove, what, "Change or remove that setting");
            report.skip("the member's certificates, files and free space");
            return Ok(None);
        }
    };
    report_ignored_settings(&notices, report);
    report.skip(format!(
        "{EQUAL_SETTINGS}; this member has {}, {} and {}",
        config.max_learners,
        config.heartbeat_interval.as_millis(),
        config.election_timeout.as_millis()
    ));
    if config.etcd_lease_checkpoints {
        report_lease_checkpoints("in this member's flags", report);
    }

    let Preflight { failures, is_adopted, member } = Preflight::run(&config);
    for (step, error) in failures {
        let (check, blocks, remedy) = classify(step);
        report.add(check, blocks, format!("Chainfire would not start: {error}"), remedy);
    }
    match &member {
        Some(member) => report_files(member, report),
        None if is_adopted => report.add(
            Check::DataDirectory,
            Blocks::Nothing,
            format!("{:?} is already a Chainfire member's data directory", config.data_dir),
            "There is nothing left to move on this member",
        ),
        None => report.skip("the member's peer URLs, peer certificates and free space"),
    }
    Ok(member)
}

/// Returns what a failure at `step` is about, what it blocks, and its remedy.
fn classify(step: Step) -> (Check, Blocks, &'static str) {
    match step {
        Step::TlsFiles => (
            Check::Certificates,
            Blocks::EveryMove,
            "Correct the TLS flags or their files, which this command must be able to read",
        ),
        Step::TokenKeys => (Check::Flags, Blocks::EveryMove, "Correct --auth-token or its keys"),
        Step::PeerCertificates => (
            Check::Certificates,
            Blocks::Adoption,
            "Give the member a peer certificate that the other members accept",
        ),
        Step::PeerUrls => {
            (Check::Flags, Blocks::Adoption, "Give all the flags and variables that etcd runs with")
        }
        Step::EtcdFiles => (
            Check::DataDirectory,
            Blocks::Adoption,
            "Check --data-dir and --wal-dir, and run this command as etcd's user. If the files are \
             damaged, replace the member",
        ),
        Step::Folders => (
            Check::DataDirectory,
            Blocks::Adoption,
            "Put that folder right, and run this command as etcd's user",
        ),
        Step::Space => (
            Check::FreeSpace,
            Blocks::Adoption,
            "Free space on that disk, or compact and defragment etcd to make its data smaller",
        ),
        Step::Import => (
            Check::DataDirectory,
            Blocks::Adoption,
            "Stop etcd cleanly and check again. If the files are damaged, replace the member",
        ),
    }
}

fn report_files(member: &EtcdMember, report: &mut Report) {
    report_v2_keys(&member.v2_keys, report);
    for zombie in &member.zombies {
        report.add(
            Check::Members,
            Blocks::Nothing,
            format!(
                "etcd's database lists the dead member {}, which is not in Raft's configuration",
                label(zombie.id, &zombie.name)
            ),
            "Chainfire leaves it out when it adopts the directory",
        );
    }
    if member.is_running {
        report.skip(
            "the member's keys and the tail of its log, since etcd is running; once it has \
             stopped, check again with --offline",
        );
    }
}

fn report_ignored_settings(notices: &[Notice], report: &mut Report) {
    let ignored = Vec::from_iter(notices.iter().filter_map(|notice| match notice {
        Notice::NoEffect { origin, .. } | Notice::Unknown { origin, .. } => {
            Some(origin.to_string())
        }
        Notice::Unusable { variable, .. } => Some(variable.clone()),
        Notice::UsedVariable(_) | Notice::UsedFile(_) | Notice::Overridden(_) => None,
    }));
    if !ignored.is_empty() {
        let what = format!("These settings have no effect in Chainfire: {}", ignored.join(", "));
        report.add(Check::Flags, Blocks::Nothing, what, "They can stay");
    }
}

pub fn report_v2_keys(keys: &BTreeSet<String>, report: &mut Report) {
    if keys.is_empty() {
        return;
    }
    let mut named = Vec::from_iter(keys.iter().take(NAMED_KEYS).map(String::as_str)).join(", ");
    if keys.len() > NAMED_KEYS {
        named += &format!(" and {} more", keys.len() - NAMED_KEYS);
    }
    report.add(
        Check::V2Keys,
        Blocks::LiveMigration,
        format!(
            "The v2 store holds {named}. Chainfire has no v2 API, so even a move with all members \
             stopped leaves them behind"
        ),
        "Move their clients and data to the v3 API. Then, with --enable-v2 on a member, send \
         `DELETE /v2/keys/NAME?recursive=true` for each",
    );
}

pub fn report_lease_checkpoints(place: &str, report: &mut Report) {
    report.add(
        Check::FeatureGates,
        Blocks::LiveMigration,
        format!(
            "The gate LeaseCheckpoint is enabled {place}. Chainfire makes no checkpoints, so etcd \
             could end a lease that is still in use"
        ),
        "Restart every member without that gate, which etcd 3.5 calls \
         --experimental-enable-lease-checkpoint",
    );
}

/// Names a member. One that has never started has only an id.
pub fn label(id: u64, name: &str) -> String {
    if name.is_empty() { format!("{id:x}") } else { name.to_owned() }
}
