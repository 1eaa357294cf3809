//! The FsMeta service: the directories and inodes of file systems.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::FsJournal;
use chainfire_proto::internal::fs_request::Kind;
use chainfire_proto::v1::{
    self as pb, Done, FsEvent, InodeResponse, ReadDirResponse, Reason, UsageResponse,
};
use prost::Message;
use tonic::Status;

use super::header::WithHeader;
use super::journal::{JournalFilter, Journals, malformed};
use super::records::Records;
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::RpcResult;
use crate::api::reader::Reader;
use crate::services;
use crate::services::fs::{LIVE, Layout, Tree, allow_all, list_mounts, retired};
use crate::services::{Keyspace, Services, reject};
use crate::store::{Access, Right};

pub struct FsMetaService {
    services: Arc<Services>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    records: Records,
    journals: Journals,
}

impl FsMetaService {
    pub fn new(components: &Components) -> Self {
        Self {
            services: components.services.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            records: Records::new(components),
            journals: Journals::new(components),
        }
    }

    pub async fn register_mount(
        &self,
        context: RequestContext,
        request: pb::RegisterMountRequest,
    ) -> RpcResult<Done> {
        self.edit(context, Kind::RegisterMount(request)).await
    }

    pub async fn list_mounts(
        &self,
        context: RequestContext,
        request: pb::ListMountsRequest,
    ) -> RpcResult<pb::ListMountsResponse> {
        self.records
            .read(context, request, |access| allow_all(access, Right::Read), list_mounts)
            .await
    }

    pub async fn retire_mount(
        &self,
        context: RequestContext,
        request: pb::RetireMountRequest,
    ) -> RpcResult<Done> {
        self.edit(context, Kind::RetireMount(request)).await
    }

    pub async fn create(
        &self,
        context: RequestContext,
        request: pb::CreateRequest,
    ) -> RpcResult<InodeResponse> {
        self.edit(context, Kind::Create(request)).await
    }

    pub async fn lookup(
        &self,
        context: RequestContext,
        request: pb::LookupRequest,
    ) -> RpcResult<InodeResponse> {
        let version = (Layout::of(&request.mount), request.snapshot);
        self.read_tree(context, request, version, |tree, request| {
            tree.lookup(&request.place.clone().unwrap_or_default()).map(found)
        })
        .await
    }

    pub async fn get_inode(
        &self,
        context: RequestContext,
        request: pb::GetInodeRequest,
    ) -> RpcResult<InodeResponse> {
        let version = (Layout::of(&request.mount), request.snapshot);
        self.read_tree(context, request, version, |tree, request| tree.inode(request.id).map(found))
            .await
    }

    pub async fn update_inode(
        &self,
        context: RequestContext,
        request: pb::UpdateInodeRequest,
    ) -> RpcResult<InodeResponse> {
        self.edit(context, Kind::Update(request)).await
    }

    pub async fn read_dir(
        &self,
        context: RequestContext,
        request: pb::ReadDirRequest,
    ) -> RpcResult<ReadDirResponse> {
        let version = (Layout::of(&request.mount), request.snapshot);
        self.read_tree(context, request, version, |tree, request| tree.read_dir(request, false))
            .await
    }

    pub async fn read_dir_plus(
        &self,
        context: RequestContext,
        request: pb::ReadDirRequest,
    ) -> RpcResult<ReadDirResponse> {
        let version = (Layout::of(&request.mount), request.snapshot);
        self.read_tree(context, request, version, |tree, request| tree.read_dir(request, true))
            .await
    }

    pub async fn link(
        &self,
        context: RequestContext,
        request: pb::LinkRequest,
    ) -> RpcResult<InodeResponse> {
        self.edit(context, Kind::Link(request)).await
    }

    pub async fn unlink(
        &self,
        context: RequestContext,
        request: pb::UnlinkRequest,
    ) -> RpcResult<InodeResponse> {
        self.edit(context, Kind::Unlink(request)).await
    }

    pub async fn rename_subtree(
        &self,
        context: RequestContext,
        request: pb::RenameSubtreeRequest,
    ) -> RpcResult<InodeResponse> {
        self.edit(context, Kind::Rename(request)).await
    }

    pub async fn watch_subtree(
        &self,
        context: RequestContext,
        request: pb::WatchSubtreeRequest,
    ) -> RpcResult<pb::WatchSubtreeResponse> {
        let pb::WatchSubtreeRequest { ref mount, directory, cursor } = request;
        let layout = Layout::of(mount);
        let view = self
            .authorizer
            .linearizable_view(&context, |access| layout.allow(access, Right::Read))
            .await?;
        let journal = layout.journal();
        let find = move |keys: &Keyspace| Tree::open(keys, &layout, LIVE)?.directory(directory);
        let end = self.reader.read_records(view.clone(), find).await.err();
        self.journals.follow(context, &view, journal, cursor, Subtree(directory), end)
    }

    pub async fn snapshot_subtree(
        &self,
        context: RequestContext,
        request: pb::DirectoryRequest,
    ) -> RpcResult<pb::SnapshotSubtreeResponse> {
        self.edit(context, Kind::Snapshot(request)).await
    }

    pub async fn retire_snapshot(
        &self,
        context: RequestContext,
        request: pb::RetireSnapshotRequest,
    ) -> RpcResult<Done> {
        self.edit(context, Kind::RetireSnapshot(request)).await
    }

    pub async fn set_quota(
        &self,
        context: RequestContext,
        request: pb::SetQuotaRequest,
    ) -> RpcResult<UsageResponse> {
        self.edit(context, Kind::SetQuota(request)).await
    }

    pub async fn get_quota_usage(
        &self,
        context: RequestContext,
        request: pb::DirectoryRequest,
    ) -> RpcResult<UsageResponse> {
        let version = (Layout::of(&request.mount), LIVE);
        self.read_tree(context, request, version, |tree, request| {
            let usage = Some(tree.usage(tree.directory(request.directory)?.id)?);
            Ok(UsageResponse { header: None, usage })
        })
        .await
    }

    /// Has the leader make a change to a file system.
    async fn edit<T: WithHeader>(&self, context: RequestContext, kind: Kind) -> RpcResult<T> {
        self.records.write(context, |caller| self.services.fs.change(caller, kind)).await
    }

    /// Reads from the tree of one mount, as it is in the given snapshot or is live.
    async fn read_tree<R: Send + 'static, T: WithHeader>(
        &self,
        context: RequestContext,
        request: R,
        (layout, snapshot): (Layout, u64),
        read: fn(Tree, &R) -> services::Result<T>,
    ) -> RpcResult<T> {
        let checked = layout.clone();
        let check = |access: Access| checked.allow(access, Right::Read);
        self.records
            .read(context, request, check, move |keys, request| {
                read(Tree::open(keys, &layout, snapshot)?, request)
            })
            .await
    }
}

fn found(inode: pb::Inode) -> InodeResponse {
    InodeResponse { header: None, inode: Some(inode) }
}

/// Selects the events at and below a directory.
struct Subtree(u64);

impl JournalFilter for Subtree {
    type Event = FsEvent;
    type Response = pb::WatchSubtreeResponse;

    fn select(&self, entry: Bytes) -> (Vec<FsEvent>, Option<Status>) {
        let Ok(journal) = FsJournal::decode(entry) else { return (vec![], malformed()) };
        let entries = journal.entries.into_iter().filter(|entry| entry.within.contains(&self.0));
        let events = Vec::from_iter(entries.filter_map(|entry| entry.event));
        let mut inodes = events.iter().filter_map(|event| event.inode.as_ref());
        let is_removed = inodes.any(|inode| inode.id == self.0 && inode.links == 0);
        let removed = is_removed.then(|| reject(Reason::NotFound, "the directory was removed"));
        (events, journal.retired.then(retired).or(removed))
    }

    fn response(events: Vec<FsEvent>, cursor: i64) -> Self::Response {
        pb::WatchSubtreeResponse { header: None, events, cursor }
    }
}
