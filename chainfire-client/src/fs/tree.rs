//! Reading a mount.

use chainfire_proto::v1;
use chainfire_proto::v1::fs_meta_client::FsMetaClient;

use super::types::{DirPage, Inode, Place};
use crate::keys::copy;
use crate::request::rpc;
use crate::{Client, Result};

/// A read-only view of a mount, either of its current state or of one of its snapshots.
#[derive(Clone, Debug)]
pub struct Tree {
    pub(super) client: Client,
    pub(super) mount: String,
    pub(super) snapshot: u64,
}

impl Tree {
    /// Returns the inode that a name refers to.
    pub async fn lookup(&self, place: Place) -> Result<Inode> {
        let (mount, snapshot) = (self.mount.clone(), self.snapshot);
        let request = v1::LookupRequest { mount, place: place.into_wire(), snapshot };
        rpc!(&self.client, Read, FsMetaClient::lookup, request).map(Inode::from_response)
    }

    /// Returns the inode with this id.
    pub async fn inode(&self, id: u64) -> Result<Inode> {
        let request =
            v1::GetInodeRequest { mount: self.mount.clone(), id, snapshot: self.snapshot };
        rpc!(&self.client, Read, FsMetaClient::get_inode, request).map(Inode::from_response)
    }

    /// Follows a path from a directory, with one request for each component.
    pub async fn resolve(&self, directory: u64, path: impl AsRef<[u8]>) -> Result<Inode> {
        let mut reached = None;
        for name in path.as_ref().split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            let parent = reached.map_or(directory, |inode: Inode| inode.id);
            reached = Some(self.lookup(Place::new(parent, name)).await?);
        }
        match reached {
            Some(inode) => Ok(inode),
            None => self.inode(directory).await,
        }
    }

    /// Reads up to `limit` entries whose names sort after `after`. A page has at most 1,000
    /// entries.
    pub async fn read_dir(
        &self,
        directory: u64,
        after: impl AsRef<[u8]>,
        limit: u32,
    ) -> Result<DirPage> {
        let request = self.page(directory, after, limit);
        rpc!(&self.client, Read, FsMetaClient::read_dir, request).map(DirPage::from_wire)
    }

    /// Works like [`Self::read_dir`], but also returns each entry's inode, as of the same revision.
    pub async fn read_dir_plus(
        &self,
        directory: u64,
        after: impl AsRef<[u8]>,
        limit: u32,
    ) -> Result<DirPage> {
        let request = self.page(directory, after, limit);
        rpc!(&self.client, Read, FsMetaClient::read_dir_plus, request).map(DirPage::from_wire)
    }

    fn page(&self, directory: u64, after: impl AsRef<[u8]>, limit: u32) -> v1::ReadDirRequest {
        let (mount, snapshot) = (self.mount.clone(), self.snapshot);
        v1::ReadDirRequest { mount, directory, after: copy(after), limit, snapshot }
    }
}
