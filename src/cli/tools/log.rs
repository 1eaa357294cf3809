//! `chainfire log dump` prints a cluster's committed commands as lines of JSON.

use std::io::{self, BufWriter, Write};

use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{AuthCommand, Command, Entry};
use clap::Subcommand;
use prost::Message;
use prost_reflect::MessageDescriptor;

use super::args::StoppedMember;
use super::error::ToolResult;
use super::output::{descriptor, to_json};
use crate::node::offline;
use crate::store::mixed::unwrap_command;

#[derive(Subcommand)]
pub enum Action {
    /// Merge the logs of one cluster's members, and print each committed command as a line of
    /// JSON. Password hashes and tokens are left out; keys and values are not
    Dump {
        #[arg(required = true)]
        data_dirs: Vec<String>,
        /// The write-ahead log of each data directory, in the same order, if the logs are separate
        #[arg(long)]
        wal_dir: Vec<String>,
        /// Print what the logs hold even if entries are missing, such as those that only etcd
        /// members have
        #[arg(long)]
        allow_gaps: bool,
    },
}

pub fn run(Action::Dump { data_dirs, wal_dir, allow_gaps }: Action) -> ToolResult<()> {
    if ![0, data_dirs.len()].contains(&wal_dir.len()) {
        return Err("give --wal-dir once for each data directory, or not at all".into());
    }
    let mut wal_dirs = wal_dir.into_iter();
    let members = data_dirs
        .into_iter()
        .map(|data_dir| StoppedMember { data_dir, wal_dir: wal_dirs.next() }.config());
    let members = members.collect::<ToolResult<Vec<_>>>()?;
    let entries = offline::committed_entries(&members, allow_gaps)?;

    let descriptor = descriptor("chainfire.internal.Command");
    let mut out = BufWriter::new(io::stdout().lock());
    let mut commands = entries.iter().filter(|entry| !entry.command.is_empty());
    match commands
        .try_for_each(|entry| write_line(&mut out, entry, &descriptor))
        .and_then(|()| out.flush())
    {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn write_line(
    out: &mut impl Write,
    entry: &Entry,
    descriptor: &MessageDescriptor,
) -> io::Result<()> {
    let command =
        Command::decode(entry.command.clone()).ok().filter(|command| command.kind.is_some());
    let command = command.and_then(unwrap_command);
    let mut command = command
        .ok_or_else(|| io::Error::other(format!("entry {} is of a later release", entry.index)))?;
    hide_credentials(&mut command);
    let (Entry { index, term, .. }, command) = (entry, to_json(descriptor, &command)?);
    writeln!(out, r#"{{"index":"{index}","term":"{term}","command":{command}}}"#)
}

fn hide_credentials(command: &mut Command) {
    let Some(Kind::Auth(AuthCommand { change: Some(change) })) = &mut command.kind else { return };
    match change {
        Change::AddUser(add) => add.password_hash.clear(),
        Change::SetPassword(password) => password.hash.clear(),
        Change::IssueToken(issue) => {
            issue.token.iter_mut().for_each(|token| token.digest.clear());
            issue.secret.clear();
        }
        // These are listed one by one, so that a new kind of change has to be considered here.
        Change::SetEnabled(_)
        | Change::DeleteUser(_)
        | Change::GrantRole(_)
        | Change::RevokeRole(_)
        | Change::AddRole(_)
        | Change::DeleteRole(_)
        | Change::GrantPermission(_)
        | Change::RevokePermission(_) => {}
    }
}
