//! The arguments and the parsers that several subcommands share.

use std::time::Duration;

use clap::Args;

use super::error::ToolResult;
use crate::config::{self, Command, Config};

#[derive(Args)]
pub struct StoppedMember {
    /// The data directory of a member that is not running
    #[arg(long)]
    pub data_dir: String,
    /// The directory of its write-ahead log, if that is separate
    #[arg(long)]
    pub wal_dir: Option<String>,
}

impl StoppedMember {
    pub fn config(self) -> ToolResult<Config> {
        config([("data-dir", Some(self.data_dir)), ("wal-dir", self.wal_dir)])
    }
}

/// Builds a configuration from these flags, which mean the same as the server's.
pub fn config<const N: usize>(flags: [(&str, Option<String>); N]) -> ToolResult<Config> {
    let args =
        flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?).into()));
    match config::parse(args, [])? {
        Command::Serve { config, .. } => Ok(*config),
        Command::Help | Command::Version => unreachable!("neither is among the flags"),
    }
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    config::parse_duration(text).ok_or("a duration is like 500ms, 10s or 1h30m")
}
