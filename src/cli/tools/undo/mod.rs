//! `chainfire undo` puts keys back as they were at an earlier moment, in a running cluster.
//!
//! It is an ordinary client. `selection` says which keys are meant, `plan` compares them then and now,
//! and `write` makes each change on the condition that the key has not changed since the comparison.
//! So a run that is interrupted can be repeated.

mod plan;
mod selection;
mod write;

use std::env;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

use chainfire_client::{Client, Error};
use clap::Args;

use self::plan::{Action, Outcome, Past, Step};
use self::selection::{Selection, SelectionArgs};
use super::error::ToolResult;
use super::moment::{ArchiveArgs, MomentArgs};
use super::output::{Format, Table, row, text};
use super::remote::RemoteArgs;
use crate::archive::Moment;
use crate::cli::console::{print, remark};

#[derive(Args)]
pub struct UndoArgs {
    #[command(flatten)]
    keys: SelectionArgs,
    #[command(flatten)]
    moment: MomentArgs,
    /// Bring back only the keys that are missing, and change or delete none
    #[arg(long)]
    only_deleted: bool,
    /// Read the past from this archive, if the cluster has compacted it
    #[arg(long, value_name = "URL")]
    from_archive: Option<String>,
    #[command(flatten)]
    archive: ArchiveArgs,
    /// Make the changes without asking
    #[arg(long, short)]
    yes: bool,
    /// Only show the changes
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    #[command(flatten)]
    remote: RemoteArgs,
}

pub fn run(args: UndoArgs) -> ToolResult<ExitCode> {
    let UndoArgs { keys, moment, only_deleted, from_archive, archive, yes, dry_run, remote } = args;
    let (selection, moment, format) = (Selection::new(keys)?, moment.moment(), remote.write_out);
    if moment == Moment::Latest {
        return Err("give --to-time or --to-revision".into());
    }
    if from_archive.is_none() && archive.is_given() {
        return Err("--archive-key-file and --timeline need --from-archive".into());
    }
    // The cluster is asked first, so that a wrong endpoint fails before a long replay.
    let status = remote.run(async |client| Ok(client.status_response().await?))?;
    let past = match (from_archive, moment) {
        (Some(url), _) => {
            let restored = archive.open(&url, env::temp_dir())?.restore(moment)?;
            let cluster_id = status.header.unwrap_or_default().cluster_id;
            if restored.cluster_id != cluster_id && archive.timeline.is_none() {
                return Err(format!(
                    "the archive is of cluster {:x}, not {cluster_id:x}; to use it all the same, give --timeline {}",
                    restored.cluster_id, restored.timeline
                ).into());
            }
            Past::Archived(Box::new(restored))
        }
        (None, Moment::Time(time)) => Past::Revision(
            remote.connection.run_on_chainfire(async |it| it.revision_at(time).await)?,
        ),
        (None, Moment::Revision(revision)) => Past::Revision(revision),
        (None, Moment::Latest) => unreachable!("it was refused above"),
    };
    remote.run(async |client| {
        let mut steps = plan::make(&client, &selection, &past, only_deleted)
            .await
            .map_err(|error| explain(error, past.revision()))?;
        if format == Format::Table {
            print(&table(&steps, false).render(format));
        }
        remark(&summary(&steps, past.revision()));
        let has_work = steps.iter().any(|step| step.outcome == Outcome::Planned);
        if has_work && !dry_run {
            confirm(yes)?;
            carry_out(&client, &mut steps).await?;
        }
        if format == Format::Json {
            print(&table(&steps, true).render(format));
        }
        let is_whole =
            steps.iter().all(|step| matches!(step.outcome, Outcome::Planned | Outcome::Done));
        Ok(if is_whole { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    })
}

async fn carry_out(client: &Client, steps: &mut [Step]) -> ToolResult<()> {
    let outcome = write::carry_out(client, steps).await;
    for step in steps.iter().filter(|step| step.outcome == Outcome::ChangedMeanwhile) {
        remark(&format!("Left alone, since it has changed meanwhile: {:?}", text(&step.key)));
    }
    let done = steps.iter().filter(|step| step.outcome == Outcome::Done).count();
    remark(&format!("Made {done} of {} changes.", steps.len()));
    Ok(outcome.map_err(|error| format!("{error}; run the same command again to go on"))?)
}

fn explain(error: Error, revision: i64) -> String {
    match error {
        Error::Compacted { .. } => {
            format!("revision {revision} has been compacted; read it with --from-archive")
        }
        Error::FutureRevision => format!("the cluster has not reached revision {revision}"),
        error => error.to_string(),
    }
}

fn table(steps: &[Step], with_every_outcome: bool) -> Table {
    if steps.is_empty() && !with_every_outcome {
        return Table::default();
    }
    let outcome = |step: &Step| {
        (with_every_outcome || step.outcome != Outcome::Planned).then(|| step.outcome.name())
    };
    let rows = steps.iter().map(|step| row![step.action.name(), text(&step.key), outcome(step)]);
    Table::new(["action", "key", "outcome"], rows)
}

fn summary(steps: &[Step], revision: i64) -> String {
    let planned = |action| {
        steps.iter().filter(|it| it.action == action && it.outcome == Outcome::Planned).count()
    };
    let [created, changed, deleted] = [Action::Create, Action::Change, Action::Delete].map(planned);
    let left = match steps.len() - created - changed - deleted {
        0 => String::new(),
        count => format!(" {count} more cannot be put back, since their leases are gone."),
    };
    format!(
        "To return to revision {revision}: {created} keys to create, {changed} to change and {deleted} to delete.{left}"
    )
}

fn confirm(is_confirmed: bool) -> ToolResult<()> {
    if is_confirmed {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err("nothing was changed; give --yes to make these changes".into());
    }
    remark("Make these changes? Type yes to go on.");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err("nothing was changed".into()),
    }
}
