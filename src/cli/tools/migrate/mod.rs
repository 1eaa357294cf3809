//! `chainfire migrate` helps to move a cluster from etcd to Chainfire.
//!
//! `check` says whether a cluster can move, and what stands in the way. For it, `survey` asks the
//! members for facts, `cluster` and `member` turn facts into findings, and `report` prints them.

mod check;
mod cluster;
mod member;
mod report;
mod survey;

use std::process::ExitCode;

use clap::Subcommand;

use super::error::ToolResult;

#[derive(Subcommand)]
pub enum Action {
    /// Say whether an etcd cluster can move to Chainfire, and change nothing
    Check(check::CheckArgs),
}

pub fn run(action: Action) -> ToolResult<ExitCode> {
    match action {
        Action::Check(args) => check::run(args),
    }
}
