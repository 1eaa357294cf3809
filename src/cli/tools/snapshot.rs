//! `chainfire snapshot` saves, checks and restores snapshots, with etcdutl's flags.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum};

use super::args::{StoppedMember, config, duration};
use super::error::ToolResult;
use crate::etcd;
use crate::etcd::{Advance, Status};
use crate::node::offline::{self, RestoreOptions};
use crate::services::tso::Margins;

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
    /// Save a snapshot of a stopped or crashed member, its whole log included
    Save {
        file: PathBuf,
        #[command(flatten)]
        member: StoppedMember,
    },
    /// Check a snapshot, and print its hash, revision, number of keys, size and version
    Status { file: PathBuf },
    /// Make the data directory of one member of a new cluster
    Restore(RestoreFlags),
}

#[derive(Args)]
struct RestoreFlags {
    file: PathBuf,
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
        Action::Save { file, member } => {
            Ok(describe(&offline::save(&member.config()?, &file)?, write_out))
        }
        Action::Status { file } => Ok(describe(&etcd::status(&file)?, write_out)),
        Action::Restore(flags) => restore(flags),
    }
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
    let options = RestoreOptions {
        check_hash: flags.skip_hash_check != Some(true),
        advance: Advance {
            revisions: flags.bump_revision,
            rewrite: Some(Box::new(Margins {
                timestamps: flags.timestamp_margin,
                ids: flags.id_margin,
            })),
        },
    };
    let imported = offline::restore(&config, &flags.file, &options)?;
    let warning =
        imported.warning().map(|warning| format!("Warning: {warning}.\n")).unwrap_or_default();
    Ok(format!("Restored {:?} at revision {}.\n{warning}", config.data_dir, imported.revision))
}

fn describe(status: &Status, format: Format) -> String {
    let Status { hash, revision, total_key, total_size, version } = status;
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
