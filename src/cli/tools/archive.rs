//! `chainfire archive` lists and verifies an archive.

use std::env;

use clap::{Args, Subcommand};
use indicatif::HumanBytes;

use super::error::ToolResult;
use super::moment::ArchiveArgs;
use super::output::{Format, Table, row};
use crate::archive::Window;
use crate::history::format_time;

#[derive(Subcommand)]
pub enum Action {
    /// Show the windows of time that an archive can restore
    List(Flags),
    /// Read and replay a whole archive, and compare the hashes that the cluster recorded
    Verify(Flags),
}

#[derive(Args)]
pub struct Flags {
    /// The archive, as in --archive-url
    url: String,
    #[command(flatten)]
    archive: ArchiveArgs,
    /// How to print the result
    #[arg(long, short, default_value = "table")]
    write_out: Format,
}

pub fn run(action: Action) -> ToolResult<String> {
    let (Action::List(flags) | Action::Verify(flags)) = &action;
    let reader = flags.archive.open(&flags.url, env::temp_dir())?;
    let windows = reader.windows()?;
    if let Action::List(_) = action {
        return Ok(list(&windows, flags.write_out).render(flags.write_out));
    }
    if windows.is_empty() {
        return Err("the archive has no complete base yet".into());
    }
    let mut rows = Vec::new();
    for window in &windows {
        let (id, (end, hashes)) = (window.id().to_string(), reader.verify(window)?);
        if let Some(damage) = &window.damage {
            return Err(format!(
                "the timeline {id} is sound up to revision {}, but {damage}",
                end.revision
            )
            .into());
        }
        rows.push(row![id, window.start().revision, end.revision, window.bases.len(), hashes]);
    }
    let titles = ["timeline", "first_revision", "last_revision", "bases", "equal_hashes"];
    Ok(Table::new(titles, rows).render(flags.write_out))
}

fn list(windows: &[Window], format: Format) -> Table {
    let titles = [
        "timeline",
        "cluster",
        "first_revision",
        "first_time",
        "last_revision",
        "last_time",
        "bases",
        "size",
        "problem",
    ];
    let rows = windows.iter().map(|window| {
        let (start, end) = (window.start(), window.end);
        let size = match format {
            Format::Table => HumanBytes(window.bytes()).to_string().into(),
            Format::Json => serde_json::Value::from(window.bytes()),
        };
        row![
            window.id().to_string(),
            format!("{:x}", window.cluster_id()),
            start.revision,
            format_time(start.time),
            end.revision,
            format_time(end.time),
            window.bases.len(),
            size,
            window.damage,
        ]
    });
    Table::new(titles, rows)
}
