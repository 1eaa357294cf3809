//! The subcommands for operators.
//!
//! Each one either is a client of a running cluster, or works on the files of a stopped member.
//! None of them starts a server.

mod archive;
mod args;
mod cluster;
mod completions;
mod error;
mod fs;
mod history;
mod log;
mod member;
mod migrate;
mod moment;
mod output;
mod regions;
mod remote;
mod snapshot;
mod status;
mod tenant;
mod tso;
mod undo;
mod verify;

use std::ffi::OsStr;
use std::process::ExitCode;

use chainfire_client::Client;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use self::args::StoppedMember;
use self::error::ToolResult;
use self::remote::RemoteArgs;
use super::console::{fail, print};
use crate::progress;

/// The groups in which `--help` lists the subcommands.
pub const GROUPS: [(&str, &[&str]); 6] = [
    ("Look after a running cluster", &["status", "member", "workers", "leader-lease"]),
    ("Back up, restore and check", &["snapshot", "archive", "verify", "log"]),
    ("Recover from a mistake", &["history", "undo"]),
    ("Move from etcd", &["migrate"]),
    ("Use the services", &["tso", "store", "region", "mount", "fs", "tenant"]),
    ("Set up a shell", &["completions"]),
];

#[derive(Parser)]
#[command(bin_name = "chainfire")]
enum Tool {
    /// Show the members, their lag, size and backups, and what is wrong
    Status(RemoteArgs),
    /// Replace a dead member
    Member(RemoteAction<member::Action>),
    /// List the workers that a cluster has recorded
    Workers(RemoteArgs),
    /// Show or set whether the leader serves reads under a lease
    LeaderLease {
        /// The new setting; without it, the current one is shown
        turn: Option<cluster::Switch>,
        #[command(flatten)]
        remote: RemoteArgs,
    },
    /// Save, check or restore a snapshot
    Snapshot(snapshot::SnapshotArgs),
    /// List or verify a continuous archive
    #[command(subcommand)]
    Archive(archive::Action),
    /// Show who changed a key, and when
    History(history::HistoryArgs),
    /// Put keys back as they were, in a running cluster
    Undo(undo::UndoArgs),
    /// Check all of a stopped member's data, and change nothing
    Verify(StoppedMember),
    /// Print stopped members' committed commands
    #[command(subcommand)]
    Log(log::Action),
    /// Check, roll back or finalize a move from etcd
    #[command(subcommand)]
    Migrate(migrate::Action),
    /// Allocate timestamps or ids
    Tso(RemoteAction<tso::Action>),
    /// List or register the stores of a sharded data plane
    Store(RemoteAction<regions::StoreAction>),
    /// Look up, split, merge or watch the regions of a data plane
    Region(RemoteAction<regions::RegionAction>),
    /// List, register or retire trees of file-system metadata
    Mount(RemoteAction<fs::MountAction>),
    /// Read and change a mount's files, snapshots and quotas
    Fs {
        #[command(flatten)]
        fs: fs::FsArgs,
        #[command(flatten)]
        remote: RemoteArgs,
    },
    /// Give users their own keyspaces, with quotas
    Tenant(RemoteAction<tenant::Action>),
    /// Print a shell's script for completing this command
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct RemoteAction<A: Subcommand> {
    #[command(subcommand)]
    action: A,
    #[command(flatten)]
    remote: RemoteArgs,
}

pub fn exists(name: &OsStr) -> bool {
    name.to_str().is_some_and(Tool::has_subcommand)
}

/// Returns the name and the one-line summary of each subcommand.
pub fn summaries() -> Vec<(String, String)> {
    let summary =
        |tool: &clap::Command| Some((tool.get_name().into(), tool.get_about()?.to_string()));
    Tool::command().get_subcommands().filter_map(summary).collect()
}

pub fn main() -> ExitCode {
    progress::show(true);
    let matches = Tool::command().get_matches();
    let tool = Tool::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = snapshot::check_one_source(&matches).and_then(|()| run(tool));
    outcome.unwrap_or_else(|error| fail(error, ExitCode::FAILURE))
}

fn run(tool: Tool) -> ToolResult<ExitCode> {
    let text = match tool {
        Tool::Status(remote) => {
            let overview =
                remote.connection.run_on_chainfire(async |client| client.overview().await)?;
            let printed = print(&status::describe(&overview, remote.write_out)?);
            return Ok(if overview.problems.is_empty() { printed } else { ExitCode::FAILURE });
        }
        Tool::Member(RemoteAction { action, remote }) => {
            remote.run(|client| member::run(client, action))
        }
        Tool::Workers(remote) => remote.run(|client| cluster::workers(client, remote.write_out)),
        Tool::LeaderLease { turn, remote } => {
            remote.run(|client| cluster::leader_lease(client, turn, remote.write_out))
        }
        Tool::Snapshot(snapshot) => snapshot::run(snapshot),
        Tool::Archive(action) => archive::run(action),
        Tool::History(args) => history::run(args),
        Tool::Undo(args) => return undo::run(args),
        Tool::Verify(member) => verify::run(member),
        Tool::Log(action) => log::run(action).map(|()| String::new()),
        Tool::Migrate(action) => return migrate::run(action),
        Tool::Tso(RemoteAction { action, remote }) => {
            remote.show(|client| tso::run(client, action))
        }
        Tool::Store(RemoteAction { action, remote }) => {
            remote.show(|client: Client| regions::store(client.regions(), action))
        }
        Tool::Region(RemoteAction { action, remote }) => remote
            .show(|client: Client| regions::region(client.regions(), action, remote.write_out)),
        Tool::Mount(RemoteAction { action, remote }) => {
            remote.show(|client| fs::mount(client, action))
        }
        Tool::Fs { fs, remote } => remote.show(|client| fs::run(client, fs, remote.write_out)),
        Tool::Tenant(RemoteAction { action, remote }) => {
            remote.show(|client| tenant::run(client, action))
        }
        Tool::Completions { shell } => Ok(completions::script(Tool::command(), shell)),
    };
    Ok(print(&text?))
}
