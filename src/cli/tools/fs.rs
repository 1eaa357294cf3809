//! `chainfire mount` and `chainfire fs` read and change file-system metadata by path.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use chainfire_client::fs::{Attributes, FsEvent, Inode, Mount, Place, ROOT};
use chainfire_client::{Client, Quota};
use clap::{Args, Subcommand};

use super::error::ToolResult;
use super::output::{Format, Table, follow, row, text};

#[derive(Subcommand)]
pub enum MountAction {
    /// List the mounts and their snapshots
    List,
    /// Create a mount with an empty root directory
    Register { name: String },
    /// Close a mount permanently
    Retire {
        name: String,
        /// Also delete everything in it
        #[arg(long)]
        purge: bool,
    },
}

#[derive(Args)]
#[group(skip)]
pub struct FsArgs {
    /// The mount to work in
    #[arg(long, short, global = true)]
    mount: Option<String>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List a directory, or show a file
    Ls {
        #[arg(default_value = "/")]
        path: OsString,
        /// Read from this snapshot; the path then starts at the snapshot's directory
        #[arg(long)]
        snapshot: Option<u64>,
        /// Start the path at this inode; a snapshot can then be read without the right to list
        /// mounts
        #[arg(long)]
        directory: Option<u64>,
    },
    /// Make a directory
    Mkdir {
        path: OsString,
        #[arg(long, default_value = "755", value_parser = octal)]
        mode: u32,
    },
    /// Make a file
    Create {
        path: OsString,
        #[arg(long, default_value = "644", value_parser = octal)]
        mode: u32,
        #[arg(long, default_value = "0")]
        size: u64,
    },
    /// Set a mode, or a file's size
    Set {
        path: OsString,
        #[arg(long, value_parser = octal)]
        mode: Option<u32>,
        #[arg(long)]
        size: Option<u64>,
    },
    /// Give a file another name
    Ln { path: OsString, new_path: OsString },
    /// Remove a file's name, or an empty directory
    Rm { path: OsString },
    /// Move a file or a whole directory
    Mv {
        path: OsString,
        new_path: OsString,
        /// Replace a file, or an empty directory
        #[arg(long)]
        replace: bool,
    },
    /// Print each change at and below a directory
    Watch {
        #[arg(default_value = "/")]
        path: OsString,
        /// Begin after this cursor or revision, instead of now
        #[arg(long, default_value = "0")]
        cursor: i64,
    },
    /// Take a snapshot, which keeps a directory readable as it is now
    Snapshot { path: OsString },
    /// Delete a snapshot, and free what it kept
    RetireSnapshot { id: u64 },
    /// Show the usage below a directory, or set its quota
    Quota {
        #[arg(default_value = "/")]
        path: OsString,
        /// The most bytes; 0 for no limit
        #[arg(long)]
        max_bytes: Option<u64>,
        /// The most inodes; 0 for no limit
        #[arg(long)]
        max_inodes: Option<u64>,
    },
}

pub async fn mount(client: Client, action: MountAction) -> ToolResult<Table> {
    match action {
        MountAction::Register { name } => client.mount(name).register().await?,
        MountAction::Retire { name, purge } => client.mount(name).retire(purge).await?,
        MountAction::List => {
            let rows = client.mounts().await?.into_iter().map(|mount| {
                let snapshots = Vec::from_iter(mount.snapshots.iter().map(|&(id, _)| id));
                row![mount.name, if mount.is_retired { "retired" } else { "active" }, snapshots]
            });
            return Ok(Table::new(["name", "state", "snapshots"], rows));
        }
    }
    Ok(Table::default())
}

pub async fn run(
    client: Client,
    FsArgs { mount: name, action }: FsArgs,
    format: Format,
) -> ToolResult<Table> {
    let name = name.ok_or("give --mount; `chainfire mount list` shows them")?;
    let mount = client.mount(&name);
    let id = async |path: &OsString| {
        mount.tree().resolve(ROOT, path.as_bytes()).await.map(|inode| inode.id)
    };
    let at = async |path: &OsString| place(&mount, path.as_bytes()).await;
    let (inode, path) = match action {
        Action::Ls { path, snapshot, directory } => {
            let top = match (directory, snapshot) {
                (None, Some(snapshot)) => directory_of(&client, &name, snapshot).await?,
                _ => directory.unwrap_or(ROOT),
            };
            return list(&mount, snapshot.unwrap_or(0), top, path.as_bytes()).await;
        }
        Action::Mkdir { path, mode } => {
            (mount.create_directory(at(&path).await?, mode).await?, path)
        }
        Action::Create { path, mode, size } => {
            (mount.create_file(at(&path).await?, mode, size).await?, path)
        }
        Action::Set { path, mode, size } => {
            let attributes = mode.into_iter().fold(Attributes::default(), Attributes::mode);
            let attributes = size.into_iter().fold(attributes, Attributes::size);
            (mount.update(id(&path).await?, attributes).await?, path)
        }
        Action::Ln { path, new_path } => {
            (mount.link(id(&path).await?, at(&new_path).await?).await?, new_path)
        }
        Action::Rm { path } => (mount.unlink(at(&path).await?).await?, path),
        Action::Mv { path, new_path, replace } => {
            let (from, to) = (at(&path).await?, at(&new_path).await?);
            let moved = if replace {
                mount.rename_over(from, to).await
            } else {
                mount.rename(from, to).await
            };
            (moved?, new_path)
        }
        Action::Watch { path, cursor } => {
            return follow(mount.watch(id(&path).await?, cursor).await?, format, events).await;
        }
        Action::Snapshot { path } => {
            return Ok(Table::new(["snapshot"], [row![mount.snapshot(id(&path).await?).await?]]));
        }
        Action::RetireSnapshot { id } => {
            return Ok(mount.retire_snapshot(id).await.map(|()| Table::default())?);
        }
        Action::Quota { path, max_bytes, max_inodes } => {
            return quota(&mount, id(&path).await?, max_bytes, max_inodes).await;
        }
    };
    Ok(inodes([(text(path.as_bytes()), inode)]))
}

async fn place(mount: &Mount, path: &[u8]) -> chainfire_client::Result<Place> {
    let path = path.strip_suffix(b"/").unwrap_or(path);
    let (folder, name) =
        path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    Ok(Place::new(mount.tree().resolve(ROOT, folder).await?.id, name))
}

async fn directory_of(client: &Client, mount: &str, snapshot: u64) -> ToolResult<u64> {
    let mounts = client.mounts().await?.into_iter().filter(|listed| listed.name == mount);
    let found = mounts.flat_map(|listed| listed.snapshots).find(|&(id, _)| id == snapshot);
    Ok(found.ok_or(format!("there is no snapshot {snapshot}"))?.1)
}

async fn list(mount: &Mount, snapshot: u64, top: u64, path: &[u8]) -> ToolResult<Table> {
    let tree = mount.tree_at(snapshot);
    let inode = tree.resolve(top, path).await?;
    if !inode.is_directory {
        return Ok(inodes([(text(path), inode)]));
    }
    let (mut found, mut next) = (Vec::new(), Some(Bytes::new()));
    while let Some(after) = next {
        let page = tree.read_dir_plus(inode.id, after, 0).await?;
        found.extend(
            page.entries.into_iter().filter_map(|entry| Some((text(&entry.name), entry.inode?))),
        );
        next = page.next;
    }
    Ok(inodes(found))
}

/// Shows a directory's usage, after setting any limits that are given. A limit that is not given is
/// unchanged.
async fn quota(
    mount: &Mount,
    directory: u64,
    bytes: Option<u64>,
    inodes: Option<u64>,
) -> ToolResult<Table> {
    let mut usage = mount.usage(directory).await?;
    if bytes.or(inodes).is_some() {
        let quota =
            Quota::new(bytes.unwrap_or(usage.quota.bytes), inodes.unwrap_or(usage.quota.count));
        usage = mount.set_quota(directory, quota).await?;
    }
    let limit = |limit: u64| (limit > 0).then_some(limit);
    let row = row![usage.count, limit(usage.quota.count), usage.bytes, limit(usage.quota.bytes)];
    Ok(Table::new(["inodes", "max_inodes", "bytes", "max_bytes"], [row]))
}

fn inodes(named: impl IntoIterator<Item = (String, Inode)>) -> Table {
    let rows = named.into_iter().map(|(name, inode)| {
        let modified =
            jiff::Timestamp::try_from(inode.modified).ok().map(|time| format!("{time:.0}"));
        let kind = if inode.is_directory { "directory" } else { "file" };
        row![inode.id, kind, format!("{:o}", inode.mode), inode.links, inode.size, modified, name]
    });
    Table::new(["inode", "type", "mode", "links", "size", "modified", "name"], rows)
}

fn events(cursor: i64, events: Vec<FsEvent>) -> Table {
    let name =
        |place: Option<Place>| place.map(|place| format!("{}/{}", place.parent, text(&place.name)));
    let rows = events.into_iter().map(|event| {
        row![
            cursor,
            format!("{:?}", event.kind).to_lowercase(),
            event.inode.id,
            name(event.from),
            name(event.to)
        ]
    });
    Table::new(["cursor", "event", "inode", "from", "to"], rows)
}

fn octal(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).or(Err("a mode is in octal, as 644 is"))
}
