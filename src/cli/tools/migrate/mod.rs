//! `chainfire migrate` helps to move a cluster from etcd to Chainfire.
//!
//! `check` says whether a cluster can move, and what stands in the way. For it, `survey` asks the
//! members for facts, `cluster` and `member` turn facts into findings, and `report` prints them.
//! `rollback` and `finalize` are the two ways in which a move ends.

mod check;
mod cluster;
mod member;
mod report;
mod survey;

use std::process::ExitCode;
use std::time::Duration;

use clap::Subcommand;

use super::args::StoppedMember;
use super::error::ToolResult;
use super::remote::ConnectionArgs;
use crate::cli::console::print;
use crate::node::offline;

/// Finalizing first compares the members' hashes, which reads all of their data.
const FINALIZE_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Subcommand)]
pub enum Action {
    /// Say whether an etcd cluster can move to Chainfire, and change nothing
    Check(check::CheckArgs),
    /// Turn a stopped member back into an etcd member
    Rollback(StoppedMember),
    /// End a migration once every member runs Chainfire, and turn on what etcd lacks
    Finalize(ConnectionArgs),
}

pub fn run(action: Action) -> ToolResult<ExitCode> {
    match action {
        Action::Check(args) => check::run(args),
        Action::Rollback(member) => Ok(print(&roll_back(member)?)),
        Action::Finalize(connection) => {
            let connection = connection.with_least_timeout(FINALIZE_TIMEOUT);
            connection.run_on_chainfire(async |client| client.finalize_migration().await)?;
            Ok(print("The migration is finalized on every member.\n"))
        }
    }
}

fn roll_back(member: StoppedMember) -> ToolResult<String> {
    Ok(match offline::roll_back(&member.config()?)? {
        Some(release) => format!(
            "The directory is etcd's again. Start etcd {} or a later {release} release on it, with the member's flags.\n",
            release.least_release()
        ),
        None => "The directory is etcd's already.\n".into(),
    })
}
