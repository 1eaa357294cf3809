//! File-system metadata: mounts, inodes and directory entries.
//!
//! An entry goes by its directory's inode, so a rename leaves alone all that is below it. An inode
//! names its parents, and each directory has the totals of its subtree: a change is charged along
//! the way to the root, which the journal also records for watchers.

mod editor;
mod layout;
mod mounts;
mod operations;
mod tree;

use chainfire_proto::internal::fs_request::Kind;
use chainfire_proto::internal::{Caller, FsRequest};
use chainfire_proto::v1::{Done, InodeResponse, Reason, SnapshotSubtreeResponse, UsageResponse};
use prost::Message;

use self::editor::Editor;
pub use self::layout::{LIVE, Layout, allow_all};
pub use self::mounts::{list_mounts, retired};
pub use self::tree::Tree;
use super::sequencer::Service;
use super::{Keyspace, Outcome, Result, Services, reject};
use crate::clock;
use crate::store::{Access, Right};

impl Services {
    pub async fn edit<T: Message + Default>(&self, caller: Caller, kind: Kind) -> Outcome<T> {
        self.call(&self.fs, Some(caller), FsRequest { kind: Some(kind) }).await
    }
}

pub(super) struct FsMeta;

impl Service for FsMeta {
    const FENCE: &str = "/_chainfire/fs/fence";
    type ServiceRequest = FsRequest;

    fn frees(call: &FsRequest) -> bool {
        matches!(call.kind, Some(Kind::Unlink(_) | Kind::RetireSnapshot(_) | Kind::RetireMount(_)))
    }

    fn run(&mut self, keys: &mut Keyspace, access: Access, call: FsRequest) -> Result<Vec<u8>> {
        let kind =
            call.kind.ok_or_else(|| reject(Reason::Upgrading, "the leader lacks this call"))?;
        let (mount, is_for_operators) = target(&kind);
        let layout = Layout::of(mount);
        if is_for_operators {
            allow_all(access, Right::Write)
        } else {
            layout.allow(access, Right::Write)
        }?;

        let now = clock::since_1970().as_nanos() as i64;
        let done = |()| Done::default().encode_to_vec();
        let inode = |inode| InodeResponse { header: None, inode: Some(inode) }.encode_to_vec();
        let open = |keys| Editor::open(keys, &layout, now);
        match kind {
            Kind::RegisterMount(_) => mounts::register(keys, &layout, now).map(done),
            Kind::RetireMount(request) => mounts::retire(keys, &layout, request.purge).map(done),
            Kind::Create(request) => open(keys)?.create(request).map(inode),
            Kind::Update(request) => open(keys)?.update(request).map(inode),
            Kind::Link(request) => open(keys)?.link(request).map(inode),
            Kind::Unlink(request) => {
                open(keys)?.unlink(request.place.unwrap_or_default()).map(inode)
            }
            Kind::Rename(request) => open(keys)?.rename(request).map(inode),
            Kind::Snapshot(request) => {
                let snapshot = open(keys)?.take_snapshot(request.directory)?;
                Ok(SnapshotSubtreeResponse { header: None, snapshot }.encode_to_vec())
            }
            Kind::RetireSnapshot(request) => {
                open(keys)?.retire_snapshot(request.snapshot).map(done)
            }
            Kind::SetQuota(request) => {
                let usage = Some(open(keys)?.set_quota(request)?);
                Ok(UsageResponse { header: None, usage }.encode_to_vec())
            }
        }
    }
}

/// A call's mount, and whether it takes rights over all mounts.
fn target(kind: &Kind) -> (&str, bool) {
    match kind {
        Kind::RegisterMount(request) => (&request.mount, true),
        Kind::RetireMount(request) => (&request.mount, true),
        Kind::SetQuota(request) => (&request.mount, true),
        Kind::Create(request) => (&request.mount, false),
        Kind::Update(request) => (&request.mount, false),
        Kind::Link(request) => (&request.mount, false),
        Kind::Unlink(request) => (&request.mount, false),
        Kind::Rename(request) => (&request.mount, false),
        Kind::Snapshot(request) => (&request.mount, false),
        Kind::RetireSnapshot(request) => (&request.mount, false),
    }
}
