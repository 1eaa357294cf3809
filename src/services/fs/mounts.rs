//! Registering, opening and retiring mounts.

use chainfire_proto::internal::FsJournal;
use chainfire_proto::v1::{Inode, InodeType, ListMountsRequest, ListMountsResponse, Mount, Reason};
use tonic::Status;

use super::layout::{Item, LIVE, Layout, MOUNTS, ROOT};
use crate::services::checks::check_name;
use crate::services::error::{not_found, require};
use crate::services::{Keyspace, Result, reject};
use crate::store::Prefix;

/// The limit includes retired mounts, since their names stay taken.
const MAX_MOUNTS: usize = 4096;

pub fn list_mounts(keys: &Keyspace, _: &ListMountsRequest) -> Result<ListMountsResponse> {
    Ok(ListMountsResponse {
        header: None,
        mounts: keys.list(&Prefix::new(MOUNTS), &[], usize::MAX)?,
    })
}

pub fn register(keys: &mut Keyspace, layout: &Layout, now: i64) -> Result<()> {
    let name = layout.mount.clone();
    check_name("a mount", &name)?;
    require!(keys.raw(&layout.record())?.is_none(), Exists, "the name {name} is taken");
    let mounts = keys.scan(&Prefix::new(MOUNTS), &[], MAX_MOUNTS)?.len();
    require!(mounts < MAX_MOUNTS, OverLimit, "there are {MAX_MOUNTS} mounts");
    keys.put(layout.record(), &Mount { name, last_inode: ROOT, ..Default::default() });
    let root = Inode { links: 1, ..new_inode(ROOT, InodeType::Directory, 0o755, now) };
    keys.put(layout.key(LIVE, Item::Inode(ROOT)), &root);
    Ok(())
}

pub fn retire(keys: &mut Keyspace, layout: &Layout, purge: bool) -> Result<()> {
    let mut mount = find(keys, layout)?;
    if purge {
        mount.snapshots.clear();
        keys.clear(layout.contents());
    }
    keys.put(layout.record(), &Mount { retired: true, ..mount });
    keys.append_to_journal(layout.journal(), &FsJournal { entries: vec![], retired: true });
    Ok(())
}

/// Returns a mount's record, unless the mount is missing or retired.
pub fn open(keys: &Keyspace, layout: &Layout) -> Result<Mount> {
    let mount = find(keys, layout)?;
    if mount.retired { Err(retired().into()) } else { Ok(mount) }
}

pub fn retired() -> Status {
    reject(Reason::Retired, "the mount is retired")
}

pub fn new_inode(id: u64, kind: InodeType, mode: u32, now: i64) -> Inode {
    let (created, modified, accessed, changed) = (now, now, now, now);
    Inode {
        id,
        r#type: kind.into(),
        mode,
        created,
        modified,
        accessed,
        changed,
        ..Default::default()
    }
}

fn find(keys: &Keyspace, layout: &Layout) -> Result<Mount> {
    check_name("a mount", &layout.mount)?;
    keys.get(&layout.record())?.ok_or_else(|| not_found(format_args!("mount {}", layout.mount)))
}
