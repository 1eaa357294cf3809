//! The FsMeta service.

use bytes::Bytes;
use chainfire_proto::internal::FsJournal;
use chainfire_proto::internal::fs_call::Kind;
use chainfire_proto::v1::{
    self as pb, Done, FsEvent, InodeResponse, ReadDirResponse, Reason, UsageResponse,
};
use prost::Message;
use tonic::{Request, Status};

use super::Headed;
use super::journal::{Digest, malformed};
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;
use crate::services;
use crate::services::fs::{LIVE, Layout, Tree, allow_all, list_mounts, retired};
use crate::services::{Keyspace, reject};
use crate::store::{Access, Right};

impl Api {
    pub async fn register_mount(&self, request: Request<pb::RegisterMountRequest>) -> Reply<Done> {
        self.edit(request.map(Kind::RegisterMount)).await
    }

    pub async fn list_mounts(
        &self,
        request: Request<pb::ListMountsRequest>,
    ) -> Reply<pb::ListMountsResponse> {
        self.look(request, |may| allow_all(may, Right::Read), list_mounts).await
    }

    pub async fn retire_mount(&self, request: Request<pb::RetireMountRequest>) -> Reply<Done> {
        self.edit(request.map(Kind::RetireMount)).await
    }

    pub async fn create(&self, request: Request<pb::CreateRequest>) -> Reply<InodeResponse> {
        self.edit(request.map(Kind::Create)).await
    }

    pub async fn lookup(&self, request: Request<pb::LookupRequest>) -> Reply<InodeResponse> {
        let version = (Layout::of(&request.get_ref().mount), request.get_ref().snapshot);
        self.browse(request, version, |tree, request| {
            tree.lookup(&request.place.clone().unwrap_or_default()).map(found)
        })
        .await
    }

    pub async fn get_inode(&self, request: Request<pb::GetInodeRequest>) -> Reply<InodeResponse> {
        let version = (Layout::of(&request.get_ref().mount), request.get_ref().snapshot);
        self.browse(request, version, |tree, request| tree.inode(request.id).map(found)).await
    }

    pub async fn update_inode(
        &self,
        request: Request<pb::UpdateInodeRequest>,
    ) -> Reply<InodeResponse> {
        self.edit(request.map(Kind::Update)).await
    }

    pub async fn read_dir(&self, request: Request<pb::ReadDirRequest>) -> Reply<ReadDirResponse> {
        let version = (Layout::of(&request.get_ref().mount), request.get_ref().snapshot);
        self.browse(request, version, |tree, request| tree.read_dir(request, false)).await
    }

    pub async fn read_dir_plus(
        &self,
        request: Request<pb::ReadDirRequest>,
    ) -> Reply<ReadDirResponse> {
        let version = (Layout::of(&request.get_ref().mount), request.get_ref().snapshot);
        self.browse(request, version, |tree, request| tree.read_dir(request, true)).await
    }

    pub async fn link(&self, request: Request<pb::LinkRequest>) -> Reply<InodeResponse> {
        self.edit(request.map(Kind::Link)).await
    }

    pub async fn unlink(&self, request: Request<pb::UnlinkRequest>) -> Reply<InodeResponse> {
        self.edit(request.map(Kind::Unlink)).await
    }

    pub async fn rename_subtree(
        &self,
        request: Request<pb::RenameSubtreeRequest>,
    ) -> Reply<InodeResponse> {
        self.edit(request.map(Kind::Rename)).await
    }

    pub async fn watch_subtree(
        &self,
        request: Request<pb::WatchSubtreeRequest>,
    ) -> Reply<pb::WatchSubtreeResponse> {
        let pb::WatchSubtreeRequest { ref mount, directory, cursor } = *request.get_ref();
        let (credentials, layout) = (self.credentials(&request), Layout::of(mount));
        let view = self
            .view_for(&credentials, ReadConsistency::Linearizable, |may| {
                layout.allow(may, Right::Read)
            })
            .await?;
        let journal = layout.journal();
        let find = move |keys: &Keyspace| Tree::open(keys, &layout, LIVE)?.directory(directory);
        let obstacle = self.read_keys(view.clone(), find).await.err();
        self.follow(&request, &view, (journal, cursor), Subtree(directory), obstacle)
    }

    pub async fn snapshot_subtree(
        &self,
        request: Request<pb::DirectoryRequest>,
    ) -> Reply<pb::SnapshotSubtreeResponse> {
        self.edit(request.map(Kind::Snapshot)).await
    }

    pub async fn retire_snapshot(
        &self,
        request: Request<pb::RetireSnapshotRequest>,
    ) -> Reply<Done> {
        self.edit(request.map(Kind::RetireSnapshot)).await
    }

    pub async fn set_quota(&self, request: Request<pb::SetQuotaRequest>) -> Reply<UsageResponse> {
        self.edit(request.map(Kind::SetQuota)).await
    }

    pub async fn get_quota_usage(
        &self,
        request: Request<pb::DirectoryRequest>,
    ) -> Reply<UsageResponse> {
        let version = (Layout::of(&request.get_ref().mount), LIVE);
        self.browse(request, version, |tree, request| {
            let usage = Some(tree.usage(tree.directory(request.directory)?.id)?);
            Ok(UsageResponse { header: None, usage })
        })
        .await
    }
}

impl Api {
    async fn edit<T: Headed>(&self, request: Request<Kind>) -> Reply<T> {
        self.change(request, |caller, kind| self.services.edit(caller, kind)).await
    }

    async fn browse<R: Send + 'static, T: Headed>(
        &self,
        request: Request<R>,
        (layout, snapshot): (Layout, u64),
        read: fn(Tree, &R) -> services::Result<T>,
    ) -> Reply<T> {
        let guarded = layout.clone();
        let allow = |may: Access| guarded.allow(may, Right::Read);
        self.look(request, allow, move |keys, request| {
            read(Tree::open(keys, &layout, snapshot)?, request)
        })
        .await
    }
}

fn found(inode: pb::Inode) -> InodeResponse {
    InodeResponse { header: None, inode: Some(inode) }
}

/// The events at and below a directory.
struct Subtree(u64);

impl Digest for Subtree {
    type Event = FsEvent;
    type Response = pb::WatchSubtreeResponse;

    fn digest(&self, entry: Bytes) -> (Vec<FsEvent>, Option<Status>) {
        let Ok(journal) = FsJournal::decode(entry) else { return (vec![], malformed()) };
        let entries = journal.entries.into_iter().filter(|entry| entry.within.contains(&self.0));
        let events = Vec::from_iter(entries.filter_map(|entry| entry.event));
        let mut inodes = events.iter().filter_map(|event| event.inode.as_ref());
        let is_removed = inodes.any(|inode| inode.id == self.0 && inode.links == 0);
        let removed = is_removed.then(|| reject(Reason::NotFound, "the directory was removed"));
        (events, journal.retired.then(retired).or(removed))
    }

    fn respond(events: Vec<FsEvent>, cursor: i64) -> Self::Response {
        pb::WatchSubtreeResponse { header: None, events, cursor }
    }
}
