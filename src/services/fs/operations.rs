//! The requests that change a mount.

use chainfire_proto::v1::fs_event::Kind;
use chainfire_proto::v1::{
    CreateRequest, FsEvent, Inode, InodeType, LinkRequest, Place, RenameSubtreeRequest,
    SetQuotaRequest, SubtreeSnapshot, UpdateInodeRequest, Usage,
};

use super::editor::{Editor, Quotas};
use super::mounts::new_inode;
use super::tree::is_directory;
use crate::services::Result;
use crate::services::error::require;
use crate::store::Prefix;

/// The greatest depth at which a directory can be made or moved to. The root counts as one level.
const MAX_DEPTH: usize = 256;
const MAX_LINKS: usize = 256;
const MAX_SNAPSHOTS: usize = 64;

pub fn create(editor: &mut Editor, request: CreateRequest) -> Result<Inode> {
    require!(InodeType::try_from(request.r#type).is_ok(), Invalid, "the type is unknown");
    let (kind, place) = (request.r#type(), request.place.unwrap_or_default());
    check_free(editor, &place)?;
    if kind == InodeType::Directory {
        require!(request.size == 0, IsDirectory, "a directory's size cannot be set");
        check_depth(editor, place.parent)?;
    }
    editor.mount.last_inode += 1;
    editor.save_mount();
    let blank = new_inode(editor.mount.last_inode, kind, request.mode, editor.now);
    let inode = Inode { size: request.size, parents: vec![place.parent], ..blank };
    let inode = editor.save(None, inode, Quotas::Enforce)?;
    relink(editor, Kind::Created, inode, None, Some(place))
}

pub fn update(editor: &mut Editor, request: UpdateInodeRequest) -> Result<Inode> {
    let UpdateInodeRequest { id, size, mode, modified, accessed, .. } = request;
    let old = editor.tree().inode(id)?;
    require!(size.is_none() || !is_directory(&old), IsDirectory, "its size cannot be set");
    let new = Inode {
        size: size.unwrap_or(old.size),
        mode: mode.unwrap_or(old.mode),
        modified: modified.or(size.map(|_| editor.now)).unwrap_or(old.modified),
        accessed: accessed.unwrap_or(old.accessed),
        ..old.clone()
    };
    let new = editor.save(Some(&old), new, Quotas::Enforce)?;
    let event =
        FsEvent { kind: Kind::Updated.into(), inode: Some(new.clone()), from: None, to: None };
    editor.journal_event(event, &old.parents)?;
    Ok(new)
}

pub fn link(editor: &mut Editor, request: LinkRequest) -> Result<Inode> {
    let (old, place) = (editor.tree().inode(request.id)?, request.place.unwrap_or_default());
    require!(!is_directory(&old), IsDirectory, "a directory has only one name");
    check_free(editor, &place)?;
    require!(old.parents.len() < MAX_LINKS, OverLimit, "the file has {MAX_LINKS} links");
    let mut new = old.clone();
    new.parents.push(place.parent);
    let new = editor.save(Some(&old), new, Quotas::Enforce)?;
    relink(editor, Kind::Linked, new, None, Some(place))
}

pub fn unlink(editor: &mut Editor, place: Place) -> Result<Inode> {
    let old = editor.tree().lookup(&place)?;
    require!(!is_directory(&old) || old.size == 0, NotEmpty, "directory {} has entries", old.id);
    let new = editor.save(Some(&old), moved(&old, place.parent, None), Quotas::Waive)?;
    relink(editor, Kind::Unlinked, new, Some(place), None)
}

pub fn rename(editor: &mut Editor, request: RenameSubtreeRequest) -> Result<Inode> {
    let (from, to) = (request.from.unwrap_or_default(), request.to.unwrap_or_default());
    let (old, occupant) = (editor.tree().lookup(&from)?, editor.tree().occupant(&to)?);
    if is_directory(&old) {
        let is_inside = editor.tree().ancestry(Some(to.parent))?.contains(&old.id);
        require!(!is_inside, Cycle, "directory {} cannot go below itself", old.id);
        check_depth(editor, to.parent)?;
    }
    match occupant.filter(|_| request.replace) {
        // As in POSIX, a rename between two names of one file does nothing.
        Some(occupant) if occupant.id == old.id => return Ok(old),
        Some(occupant) => {
            let (is_dir, replaces_dir) = (is_directory(&old), is_directory(&occupant));
            require!(is_dir || !replaces_dir, IsDirectory, "a file cannot replace a directory");
            require!(replaces_dir || !is_dir, NotDirectory, "a directory cannot replace a file");
            unlink(editor, to.clone())?;
        }
        None => check_free(editor, &to)?,
    }
    let new =
        editor.save(Some(&old), moved(&old, from.parent, Some(to.parent)), Quotas::Enforce)?;
    relink(editor, Kind::Renamed, new, Some(from), Some(to))
}

/// Takes a snapshot of a subtree, and returns its id. Records are copied only when they change.
pub fn take_snapshot(editor: &mut Editor, directory: u64) -> Result<u64> {
    editor.tree().directory(directory)?;
    let mount = &mut editor.mount;
    require!(mount.snapshots.len() < MAX_SNAPSHOTS, OverLimit, "it has {MAX_SNAPSHOTS} snapshots");
    mount.last_snapshot += 1;
    let id = mount.last_snapshot;
    mount.snapshots.push(SubtreeSnapshot { id, directory, last_inode: mount.last_inode });
    editor.save_mount();
    Ok(id)
}

pub fn retire_snapshot(editor: &mut Editor, id: u64) -> Result<()> {
    let retired = editor.mount.snapshots.extract_if(.., |snapshot| snapshot.id == id).count();
    require!(retired > 0, NotFound, "there is no snapshot {id}");
    editor.save_mount();
    editor.keys.clear(Prefix::new(editor.layout.version(id)));
    Ok(())
}

pub fn set_quota(editor: &mut Editor, request: SetQuotaRequest) -> Result<Usage> {
    let directory = editor.tree().directory(request.directory)?.id;
    let usage = Usage { quota: request.quota, ..editor.tree().usage(directory)? };
    editor.keys.put(editor.layout.usage(directory), &usage);
    Ok(usage)
}

/// Moves the name of an inode that has been saved, and journals the event.
fn relink(
    editor: &mut Editor,
    kind: Kind,
    inode: Inode,
    from: Option<Place>,
    to: Option<Place>,
) -> Result<Inode> {
    from.iter().try_for_each(|from| editor.set_entry(from, None))?;
    to.iter().try_for_each(|to| editor.set_entry(to, Some(&inode)))?;
    let mut directories = inode.parents.clone();
    directories.extend(from.iter().map(|place| place.parent));
    editor.journal_event(
        FsEvent { kind: kind.into(), inode: Some(inode.clone()), from, to },
        &directories,
    )?;
    Ok(inode)
}

fn check_free(editor: &Editor, place: &Place) -> Result<()> {
    let (name, parent) = (place.name.escape_ascii(), place.parent);
    require!(editor.tree().occupant(place)?.is_none(), Exists, "directory {parent} has \"{name}\"");
    Ok(())
}

fn check_depth(editor: &Editor, parent: u64) -> Result<()> {
    let depth = editor.tree().ancestry(Some(parent))?.len();
    require!(depth < MAX_DEPTH, OverLimit, "it would be over {MAX_DEPTH} directories deep");
    Ok(())
}

/// Returns the inode with one link moved from the directory `from` to `to`, or removed. The last
/// such link is chosen, because usage is charged to the first parent.
fn moved(inode: &Inode, from: u64, to: Option<u64>) -> Inode {
    let mut inode = inode.clone();
    if let Some(link) = inode.parents.iter().rposition(|&parent| parent == from) {
        inode.parents.splice(link..=link, to);
    }
    inode
}
