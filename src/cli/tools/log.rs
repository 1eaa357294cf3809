//! `chainfire log dump` prints a cluster's committed commands as lines of JSON.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};

use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{AuthCommand, Command, Entry};
use chainfire_proto::v1::Author;
use clap::{Args, Subcommand};
use prost::Message;
use prost_reflect::MessageDescriptor;
use serde_json::json;

use super::args::StoppedMember;
use super::error::ToolResult;
use super::moment::time;
use super::output::{descriptor, to_json};
use crate::history::{Origin, format_time};
use crate::node::offline;
use crate::store::may_write;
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
        #[command(flatten)]
        filter: Filter,
    },
}

#[derive(Args)]
pub struct Filter {
    /// Only the commands that may write a key with this prefix
    #[arg(long)]
    prefix: Option<OsString>,
    /// Only the commands of this user
    #[arg(long)]
    user: Option<String>,
    /// Only the commands from this time on: RFC 3339, a local date and time, or like "10m ago"
    #[arg(long, value_parser = time)]
    since: Option<u64>,
    /// Only the commands up to this time
    #[arg(long, value_parser = time)]
    until: Option<u64>,
}

impl Filter {
    /// A command that records no time passes no filter on times.
    fn admits(&self, command: &Command, author: &Author) -> bool {
        let writes = |prefix: &OsString| {
            command.kind.as_ref().is_some_and(|it| may_write(it, prefix.as_encoded_bytes()))
        };
        self.prefix.as_ref().is_none_or(writes)
            && self.user.as_ref().is_none_or(|user| *user == author.user)
            && self.since.is_none_or(|since| author.time >= since)
            && self.until.is_none_or(|until| (1..=until).contains(&author.time))
    }
}

pub fn run(Action::Dump { data_dirs, wal_dir, allow_gaps, filter }: Action) -> ToolResult<()> {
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
    let mut commands = entries.iter().filter(|(_, entry)| !entry.command.is_empty());
    match commands
        .try_for_each(|(revision, entry)| {
            write_line(&mut out, entry, *revision, &filter, &descriptor)
        })
        .and_then(|()| out.flush())
    {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn write_line(
    out: &mut impl Write,
    entry: &Entry,
    revision: Option<i64>,
    filter: &Filter,
    descriptor: &MessageDescriptor,
) -> io::Result<()> {
    let command =
        Command::decode(entry.command.clone()).ok().filter(|command| command.kind.is_some());
    let command = command.and_then(unwrap_command);
    let mut command = command
        .ok_or_else(|| io::Error::other(format!("entry {} is of a later release", entry.index)))?;
    let author = Origin::of(&command).author.unwrap_or_default();
    if !filter.admits(&command, &author) {
        return Ok(());
    }
    hide_credentials(&mut command);
    command.provenance = None;
    let time = (author.time != 0).then(|| format_time(author.time));
    let known = [
        ("time", time),
        ("revision", revision.map(|it| it.to_string())),
        ("user", Some(author.user)),
        ("client", Some(author.client)),
    ];
    let known = known.into_iter().filter_map(|(name, value)| {
        Some(format!(r#""{name}":{},"#, json!(value.filter(|it| !it.is_empty())?)))
    });
    let known = String::from_iter(known);
    let (Entry { index, term, .. }, command) = (entry, to_json(descriptor, &command)?);
    writeln!(out, r#"{{"index":"{index}","term":"{term}",{known}"command":{command}}}"#)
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
