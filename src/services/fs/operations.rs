//! The calls that change a mount.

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

/// A directory is made or moved only this far from the root, which counts too.
const MAX_DEPTH: usize = 256;
const MAX_LINKS: usize = 256;
const MAX_SNAPSHOTS: usize = 64;

impl Editor<'_, '_> {
    pub fn create(&mut self, request: CreateRequest) -> Result<Inode> {
        require!(InodeType::try_from(request.r#type).is_ok(), Invalid, "the type is unknown");
        let (kind, place) = (request.r#type(), request.place.unwrap_or_default());
        self.check_free(&place)?;
        if kind == InodeType::Directory {
            require!(request.size == 0, IsDirectory, "a directory's size cannot be set");
            self.check_depth(place.parent)?;
        }
        self.mount.last_inode += 1;
        self.save_mount();
        let blank = new_inode(self.mount.last_inode, kind, request.mode, self.now);
        let inode = Inode { size: request.size, parents: vec![place.parent], ..blank };
        let inode = self.save(None, inode, Quotas::Enforce)?;
        self.relink(Kind::Created, inode, None, Some(place))
    }

    pub fn update(&mut self, request: UpdateInodeRequest) -> Result<Inode> {
        let UpdateInodeRequest { id, size, mode, modified, accessed, .. } = request;
        let old = self.tree().inode(id)?;
        require!(size.is_none() || !is_directory(&old), IsDirectory, "its size cannot be set");
        let new = Inode {
            size: size.unwrap_or(old.size),
            mode: mode.unwrap_or(old.mode),
            modified: modified.or(size.map(|_| self.now)).unwrap_or(old.modified),
            accessed: accessed.unwrap_or(old.accessed),
            ..old.clone()
        };
        let new = self.save(Some(&old), new, Quotas::Enforce)?;
        let event =
            FsEvent { kind: Kind::Updated.into(), inode: Some(new.clone()), from: None, to: None };
        self.journal_event(event, &old.parents)?;
        Ok(new)
    }

    pub fn link(&mut self, request: LinkRequest) -> Result<Inode> {
        let (old, place) = (self.tree().inode(request.id)?, request.place.unwrap_or_default());
        require!(!is_directory(&old), IsDirectory, "a directory has only one name");
        self.check_free(&place)?;
        require!(old.parents.len() < MAX_LINKS, OverLimit, "the file has {MAX_LINKS} links");
        let mut new = old.clone();
        new.parents.push(place.parent);
        let new = self.save(Some(&old), new, Quotas::Enforce)?;
        self.relink(Kind::Linked, new, None, Some(place))
    }

    pub fn unlink(&mut self, place: Place) -> Result<Inode> {
        let old = self.tree().lookup(&place)?;
        require!(
            !is_directory(&old) || old.size == 0,
            NotEmpty,
            "directory {} has entries",
            old.id
        );
        let new = self.save(Some(&old), moved(&old, place.parent, None), Quotas::Waive)?;
        self.relink(Kind::Unlinked, new, Some(place), None)
    }

    pub fn rename(&mut self, request: RenameSubtreeRequest) -> Result<Inode> {
        let (from, to) = (request.from.unwrap_or_default(), request.to.unwrap_or_default());
        let (old, occupant) = (self.tree().lookup(&from)?, self.tree().occupant(&to)?);
        if is_directory(&old) {
            let is_inside = self.tree().ancestry(Some(to.parent))?.contains(&old.id);
            require!(!is_inside, Cycle, "directory {} cannot go below itself", old.id);
            self.check_depth(to.parent)?;
        }
        match occupant.filter(|_| request.replace) {
            // As in POSIX, a rename between two names of one file does nothing.
            Some(occupant) if occupant.id == old.id => return Ok(old),
            Some(occupant) => {
                let (is, was) = (is_directory(&old), is_directory(&occupant));
                require!(is || !was, IsDirectory, "a file cannot replace a directory");
                require!(was || !is, NotDirectory, "a directory cannot replace a file");
                self.unlink(to.clone())?;
            }
            None => self.check_free(&to)?,
        }
        let new =
            self.save(Some(&old), moved(&old, from.parent, Some(to.parent)), Quotas::Enforce)?;
        self.relink(Kind::Renamed, new, Some(from), Some(to))
    }

    /// It copies nothing yet.
    pub fn take_snapshot(&mut self, directory: u64) -> Result<u64> {
        self.tree().directory(directory)?;
        let mount = &mut self.mount;
        require!(
            mount.snapshots.len() < MAX_SNAPSHOTS,
            OverLimit,
            "it has {MAX_SNAPSHOTS} snapshots"
        );
        mount.last_snapshot += 1;
        let id = mount.last_snapshot;
        mount.snapshots.push(SubtreeSnapshot { id, directory, last_inode: mount.last_inode });
        self.save_mount();
        Ok(id)
    }

    pub fn retire_snapshot(&mut self, id: u64) -> Result<()> {
        let retired = self.mount.snapshots.extract_if(.., |snapshot| snapshot.id == id).count();
        require!(retired > 0, NotFound, "there is no snapshot {id}");
        self.save_mount();
        self.keys.clear(Prefix::new(self.layout.version(id)));
        Ok(())
    }

    pub fn set_quota(&mut self, request: SetQuotaRequest) -> Result<Usage> {
        let directory = self.tree().directory(request.directory)?.id;
        let usage = Usage { quota: request.quota, ..self.tree().usage(directory)? };
        self.keys.put(self.layout.usage(directory), &usage);
        Ok(usage)
    }

    /// Moves the name of an inode that has been saved, and tells the watchers.
    fn relink(
        &mut self,
        kind: Kind,
        inode: Inode,
        from: Option<Place>,
        to: Option<Place>,
    ) -> Result<Inode> {
        from.iter().try_for_each(|from| self.set_entry(from, None))?;
        to.iter().try_for_each(|to| self.set_entry(to, Some(&inode)))?;
        let mut directories = inode.parents.clone();
        directories.extend(from.iter().map(|place| place.parent));
        self.journal_event(
            FsEvent { kind: kind.into(), inode: Some(inode.clone()), from, to },
            &directories,
        )?;
        Ok(inode)
    }

    fn check_free(&self, place: &Place) -> Result<()> {
        let (name, parent) = (place.name.escape_ascii(), place.parent);
        require!(
            self.tree().occupant(place)?.is_none(),
            Exists,
            "directory {parent} has \"{name}\""
        );
        Ok(())
    }

    fn check_depth(&self, parent: u64) -> Result<()> {
        let depth = self.tree().ancestry(Some(parent))?.len();
        require!(depth < MAX_DEPTH, OverLimit, "it would be over {MAX_DEPTH} directories deep");
        Ok(())
    }
}

/// The inode with one link less in `from`. The last is taken, so that its charge moves only if it must.
fn moved(inode: &Inode, from: u64, to: Option<u64>) -> Inode {
    let mut inode = inode.clone();
    if let Some(link) = inode.parents.iter().rposition(|&parent| parent == from) {
        inode.parents.splice(link..=link, to);
    }
    inode
}
