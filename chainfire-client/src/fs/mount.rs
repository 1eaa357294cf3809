//! Changing a mount, and watching its changes.

use chainfire_proto::v1::fs_meta_client::FsMetaClient;
use chainfire_proto::v1::{self, InodeType};
use tonic::Request;

use super::tree::Tree;
use super::types::{Attributes, FsEvent, Inode, MountInfo, Place};
use crate::endpoints::Channel;
use crate::feed::{Opened, Source};
use crate::request::rpc;
use crate::{Changes, Client, Feed, Quota, Result, Usage};

/// The inode of every mount's root directory.
pub const ROOT: u64 = 1;

/// A handle to a mount, which is one tree of files. Each request is atomic.
#[derive(Clone, Debug)]
pub struct Mount {
    client: Client,
    name: String,
}

impl Client {
    /// Returns a handle to a mount, which need not exist yet.
    pub fn mount(&self, name: impl Into<String>) -> Mount {
        Mount { client: self.clone(), name: name.into() }
    }

    /// Lists all mounts in the order of their names, including retired ones.
    pub async fn mounts(&self) -> Result<Vec<MountInfo>> {
        let list = rpc!(self, Read, FsMetaClient::list_mounts, v1::ListMountsRequest {})?;
        Ok(list.mounts.into_iter().map(MountInfo::from_wire).collect())
    }
}

impl Mount {
    /// Creates the mount, with an empty root directory.
    pub async fn register(&self) -> Result<()> {
        let request = v1::RegisterMountRequest { mount: self.name.clone() };
        rpc!(&self.client, Write, FsMetaClient::register_mount, request).map(drop)
    }

    /// Closes the mount permanently, and ends its watches. Its keys are deleted only if `purge` is
    /// set.
    pub async fn retire(&self, purge: bool) -> Result<()> {
        let request = v1::RetireMountRequest { mount: self.name.clone(), purge };
        rpc!(&self.client, Write, FsMetaClient::retire_mount, request).map(drop)
    }

    /// Returns a handle for reading the current tree, with the client's read consistency.
    pub fn tree(&self) -> Tree {
        self.tree_at(0)
    }

    /// Returns a handle for reading the tree as it was when a [snapshot](Self::snapshot) was taken.
    pub fn tree_at(&self, snapshot: u64) -> Tree {
        Tree { client: self.client.clone(), mount: self.name.clone(), snapshot }
    }

    /// Creates a file. The name must not exist yet.
    pub async fn create_file(&self, place: Place, mode: u32, size: u64) -> Result<Inode> {
        self.create(place, InodeType::File, mode, size).await
    }

    /// Creates a directory. The name must not exist yet.
    pub async fn create_directory(&self, place: Place, mode: u32) -> Result<Inode> {
        self.create(place, InodeType::Directory, mode, 0).await
    }

    /// Sets the given attributes of an inode, and leaves the others unchanged.
    pub async fn update(&self, id: u64, attributes: Attributes) -> Result<Inode> {
        let request = attributes.to_wire(self.name.clone(), id);
        rpc!(&self.client, Write, FsMetaClient::update_inode, request).map(Inode::from_response)
    }

    /// Adds a hard link to a file.
    pub async fn link(&self, id: u64, place: Place) -> Result<Inode> {
        let request = v1::LinkRequest { mount: self.name.clone(), id, place: place.into_wire() };
        rpc!(&self.client, Write, FsMetaClient::link, request).map(Inode::from_response)
    }

    /// Removes a name. Removing an inode's last name removes the inode. A directory must be empty.
    pub async fn unlink(&self, place: Place) -> Result<Inode> {
        let request = v1::UnlinkRequest { mount: self.name.clone(), place: place.into_wire() };
        rpc!(&self.client, Write, FsMetaClient::unlink, request).map(Inode::from_response)
    }

    /// Moves a file or a whole directory to a name that does not exist yet.
    pub async fn rename(&self, from: Place, to: Place) -> Result<Inode> {
        self.rename_subtree(from, to, false).await
    }

    /// Works like [`Self::rename`], but a file may replace a file, and a directory may replace an
    /// empty directory.
    pub async fn rename_over(&self, from: Place, to: Place) -> Result<Inode> {
        self.rename_subtree(from, to, true).await
    }

    /// Watches the changes at and below a directory that follow `cursor`, which may also be a
    /// revision. A cursor of 0 starts at the current revision.
    pub async fn watch(&self, directory: u64, cursor: i64) -> Result<Feed<FsEvent>> {
        let request = v1::WatchSubtreeRequest { mount: self.name.clone(), directory, cursor };
        Feed::open(self.client.clone(), request).await
    }

    /// Takes a snapshot, which keeps the current state of a directory and everything below it
    /// readable. Returns the snapshot's id.
    pub async fn snapshot(&self, directory: u64) -> Result<u64> {
        let request = v1::DirectoryRequest { mount: self.name.clone(), directory };
        Ok(rpc!(&self.client, Write, FsMetaClient::snapshot_subtree, request)?.snapshot)
    }

    /// Deletes a snapshot, and frees the space that it held.
    pub async fn retire_snapshot(&self, snapshot: u64) -> Result<()> {
        let request = v1::RetireSnapshotRequest { mount: self.name.clone(), snapshot };
        rpc!(&self.client, Write, FsMetaClient::retire_snapshot, request).map(drop)
    }

    /// Limits the bytes and inodes below a directory. The quota of [`ROOT`] is the mount's.
    pub async fn set_quota(&self, directory: u64, quota: Quota) -> Result<Usage> {
        let request =
            v1::SetQuotaRequest { mount: self.name.clone(), directory, quota: quota.to_wire() };
        Ok(Usage::from_wire(rpc!(&self.client, Write, FsMetaClient::set_quota, request)?.usage))
    }

    /// Returns the bytes and inodes in use below a directory, whether or not it has a quota.
    pub async fn usage(&self, directory: u64) -> Result<Usage> {
        let request = v1::DirectoryRequest { mount: self.name.clone(), directory };
        Ok(Usage::from_wire(
            rpc!(&self.client, Read, FsMetaClient::get_quota_usage, request)?.usage,
        ))
    }

    async fn create(&self, place: Place, kind: InodeType, mode: u32, size: u64) -> Result<Inode> {
        let (mount, place) = (self.name.clone(), place.into_wire());
        let request = v1::CreateRequest { mount, place, r#type: kind.into(), mode, size };
        rpc!(&self.client, Write, FsMetaClient::create, request).map(Inode::from_response)
    }

    async fn rename_subtree(&self, from: Place, to: Place, replace: bool) -> Result<Inode> {
        let (mount, from, to) = (self.name.clone(), from.into_wire(), to.into_wire());
        let request = v1::RenameSubtreeRequest { mount, from, to, replace };
        rpc!(&self.client, Write, FsMetaClient::rename_subtree, request).map(Inode::from_response)
    }
}

impl Source for v1::WatchSubtreeRequest {
    type Response = v1::WatchSubtreeResponse;
    type Event = FsEvent;

    fn resume_at(&mut self, cursor: i64) {
        self.cursor = cursor;
    }

    async fn send(channel: Channel, request: Request<Self>) -> Opened<Self> {
        FsMetaClient::new(channel).watch_subtree(request).await
    }

    fn changes(
        v1::WatchSubtreeResponse { events, cursor, .. }: Self::Response,
    ) -> Changes<FsEvent> {
        Changes { events: events.into_iter().map(FsEvent::from_wire).collect(), cursor }
    }
}
