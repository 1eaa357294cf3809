//! `chainfire snapshot` saves, checks and restores snapshots, with etcdutl's flags.

use std::path::{Path, PathBuf};
use std::time::Duration;

use chainfire_client::Client;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, Subcommand, ValueEnum};

use super::args::{StoppedMember, config, duration};
use super::error::ToolResult;
use super::moment::{ArchiveArgs, MomentArgs};
use super::remote::ConnectionArgs;
use crate::cli::console::remark;
use crate::etcd::{Advance, Download, Minor, Status};
use crate::history::format_time;
use crate::node::offline;
use crate::services::tso::Margins;
use crate::store::RESERVED_PREFIX;
use crate::{etcd, net, progress};

#[derive(Args)]
pub struct SnapshotArgs {
    #[command(subcommand)]
    action: Action,
    /// How to print a snapshot's figures
    #[arg(long, short, global = true, default_value = "simple")]
    write_out: Format,
}

#[derive(Subcommand)]
enum Action {
    /// Save a snapshot of a running cluster, or of a stopped or crashed member
    Save(Box<SaveFlags>),
    /// Check a snapshot, and print its hash, revision, number of keys, size and version
    Status { file: PathBuf },
    /// Make the data directory of one member of a new cluster
    Restore(Box<RestoreFlags>),
}

#[derive(Args)]
struct SaveFlags {
    file: PathBuf,
    /// Convert the snapshot for this release of etcd: 3.5, 3.6 or 3.7
    #[arg(long)]
    etcd_version: Option<Minor>,
    /// Save the member in this directory, with its whole log, and contact no cluster
    #[arg(long)]
    data_dir: Option<String>,
    /// The directory of its write-ahead log, if that is separate
    #[arg(long, requires = "data_dir")]
    wal_dir: Option<String>,
    #[command(flatten)]
    connection: ConnectionArgs,
}

#[derive(Args)]
struct RestoreFlags {
    #[arg(required_unless_present = "from_archive", conflicts_with_all = ["from_archive", "to_revision", "to_time", "archive_key_file", "timeline"])]
    file: Option<PathBuf>,
    /// Restore from this archive instead of a file, by default to its latest state
    #[arg(long, value_name = "URL")]
    from_archive: Option<String>,
    #[command(flatten)]
    moment: MomentArgs,
    #[command(flatten)]
    archive: ArchiveArgs,
    /// The member's name [default: default]
    #[arg(long)]
    name: Option<String>,
    // As a doc comment, this text would be taken for HTML.
    #[arg(long, help = "The directory to make [default: <name>.etcd]")]
    data_dir: Option<String>,
    /// A separate directory for the write-ahead log
    #[arg(long)]
    wal_dir: Option<String>,
    /// The engine to keep the state in: redb or sled [default: redb]
    #[arg(long)]
    backend: Option<String>,
    /// Every member of the new cluster, as name=peer-URL with commas between
    #[arg(long)]
    initial_cluster: Option<String>,
    /// A token that goes into the ids, to distinguish the new cluster from the old [default:
    /// etcd-cluster]
    #[arg(long)]
    initial_cluster_token: Option<String>,
    /// The peer URLs of this member [default: http://localhost:2380]
    #[arg(long)]
    initial_advertise_peer_urls: Option<String>,
    /// Accept a file without a valid SHA-256, such as one copied from etcd's data directory
    #[arg(long, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true")]
    skip_hash_check: Option<bool>,
    /// Increase the revision by this much, past any that clients have seen
    #[arg(long, default_value = "0")]
    bump_revision: u64,
    /// Mark the new revision as compacted, so that watchers start again; required with
    /// --bump-revision
    #[arg(long, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true")]
    mark_compacted: Option<bool>,
    /// Advance timestamps by this much, past any issued since the backup [default: 2h, if in use]
    #[arg(long, value_parser = duration)]
    timestamp_margin: Option<Duration>,
    /// Advance ids by this much [default: 2^40, if in use]
    #[arg(long)]
    id_margin: Option<u64>,
    /// Accepted for compatibility with etcdutl
    #[arg(long, hide = true)]
    initial_memory_map_size: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Simple,
    Json,
    Table,
}

pub fn run(SnapshotArgs { action, write_out }: SnapshotArgs) -> ToolResult<String> {
    match action {
        Action::Save(flags) => Ok(describe(&save(*flags)?, write_out)),
        Action::Status { file } => Ok(describe(&etcd::status(&file)?, write_out)),
        Action::Restore(flags) => restore(*flags),
    }
}

/// Refuses `snapshot save` with both `--data-dir` and `--endpoints`. clap's own rule for conflicts
/// would refuse `ETCDCTL_ENDPOINTS` too, which is often set for other commands.
pub fn check_one_source(matches: &ArgMatches) -> ToolResult<()> {
    let snapshot = matches.subcommand_matches("snapshot");
    let Some(save) = snapshot.and_then(|snapshot| snapshot.subcommand_matches("save")) else {
        return Ok(());
    };
    let is_given = |flag: &str| save.value_source(flag) == Some(ValueSource::CommandLine);
    if is_given("data_dir") && is_given("endpoints") {
        return Err(
            "give --data-dir for a stopped member or --endpoints for a cluster, not both".into()
        );
    }
    Ok(())
}

fn save(flags: SaveFlags) -> ToolResult<Status> {
    let SaveFlags { file, etcd_version, data_dir, wal_dir, connection } = flags;
    let status = match data_dir {
        Some(data_dir) => {
            let release = etcd_version.unwrap_or(Minor::LATEST);
            offline::save(&StoppedMember { data_dir, wal_dir }.config()?, &file, release)?
        }
        None => connection.run(|client| download(client, &file))?.finish(etcd_version)?,
    };
    if etcd_version.is_some() && status.reserved_keys > 0 {
        remark(&format!(
            "Note: {} of the keys are under {RESERVED_PREFIX}. etcd keeps them as ordinary keys, but \
             runs none of Chainfire's services, and shows a tenant's keys only under their full names.",
            status.reserved_keys
        ));
    }
    Ok(status)
}

async fn download(client: Client, path: &Path) -> ToolResult<Download> {
    let mut download = Download::create(path)?;
    let mut chunks = client.snapshot().await?;
    let progress = progress::bytes("Receiving the snapshot", 0);
    let explain = |status| format!("cannot receive the snapshot: {}", net::explain(&status));
    while let Some(chunk) = chunks.message().await.map_err(explain)? {
        download.append(&chunk.blob)?;
        progress.inc(chunk.blob.len() as u64);
        progress.set_length(progress.position().saturating_add(chunk.remaining_bytes));
    }
    Ok(download)
}

fn restore(flags: RestoreFlags) -> ToolResult<String> {
    if (flags.bump_revision > 0) != (flags.mark_compacted == Some(true)) {
        return Err("--mark-compacted and a --bump-revision above 0 go together".into());
    }
    let config = config([
        ("name", flags.name),
        ("data-dir", flags.data_dir),
        ("wal-dir", flags.wal_dir),
        ("backend", flags.backend),
        ("initial-cluster", flags.initial_cluster),
        ("initial-cluster-token", flags.initial_cluster_token),
        ("initial-advertise-peer-urls", flags.initial_advertise_peer_urls),
    ])?;
    let margins = Margins { timestamps: flags.timestamp_margin, ids: flags.id_margin };
    let advance = Advance { revisions: flags.bump_revision, rewrite: Some(Box::new(margins)) };
    let mut chosen = String::new();
    let imported = match &flags.from_archive {
        Some(url) => offline::restore_archived(&config, &advance, |scratch| {
            let restored =
                flags.archive.open(url, scratch.into())?.restore(flags.moment.moment())?;
            let (revision, time) = (restored.view.revision, format_time(restored.time));
            chosen = format!(
                "Chose revision {revision} of the timeline {}, as of {time}.\n",
                restored.timeline
            );
            Ok(restored)
        })?,
        None => {
            let (file, check_hash) =
                (flags.file.unwrap_or_default(), flags.skip_hash_check != Some(true));
            offline::restore(&config, &file, check_hash, &advance)?
        }
    };
    let warning =
        imported.warning().map(|warning| format!("Warning: {warning}.\n")).unwrap_or_default();
    Ok(format!(
        "{chosen}Restored {:?} at revision {}.\n{warning}",
        config.data_dir, imported.revision
    ))
}

fn describe(status: &Status, format: Format) -> String {
    let Status { hash, revision, total_key, total_size, version, .. } = status;
    let cells = [
        format!("{hash:x}"),
        revision.to_string(),
        total_key.to_string(),
        format!("{total_size} B"),
        version.clone(),
    ];
    match format {
        Format::Simple => cells.join(", ") + "\n",
        Format::Json => serde_json::json!(status).to_string() + "\n",
        Format::Table => {
            let rows =
                ["HASH", "REVISION", "TOTAL KEYS", "TOTAL SIZE", "VERSION"].into_iter().zip(cells);
            rows.map(|(title, cell)| format!("{title:12}{cell}\n")).collect()
        }
    }
}
