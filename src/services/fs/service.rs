//! The requests that change mounts: forwarding them, and dispatching them on the leader.

use std::sync::Arc;

use chainfire_proto::internal::fs_request::Kind;
use chainfire_proto::internal::{Caller, FsRequest};
use chainfire_proto::v1::{Done, InodeResponse, Reason, SnapshotSubtreeResponse, UsageResponse};
use prost::Message;

use super::editor::Editor;
use super::layout::{Layout, allow_all};
use super::{mounts, operations};
use crate::clock;
use crate::halt::Halt;
use crate::server::Server;
use crate::services::error::{Outcome, Result, reject};
use crate::services::forwarder::{Forwarder, Topic};
use crate::services::keyspace::Keyspace;
use crate::services::sequencer::{Handler, Sequencer};
use crate::store::{Access, Right};

/// The file-system metadata service of one member.
pub struct FsMeta {
    forwarder: Forwarder,
    sequencer: Sequencer<FsHandler>,
}

impl FsMeta {
    pub(in crate::services) fn new(server: Arc<Server>, halt: Halt) -> Self {
        Self {
            forwarder: Forwarder::new(server.clone(), Topic::Fs),
            sequencer: Sequencer::new(server, halt, Topic::Fs, FsHandler),
        }
    }

    /// Has the leader make a change. `T` must be the response type of that kind of request.
    pub async fn change<T: Message + Default>(&self, caller: Caller, kind: Kind) -> Outcome<T> {
        self.forwarder.forward(Some(caller), FsRequest { kind: Some(kind) }).await
    }

    pub(in crate::services) async fn run(&self) {
        tokio::join!(biased; self.forwarder.run(), self.sequencer.run());
    }
}

struct FsHandler;

impl Handler for FsHandler {
    const FENCE: &str = "/_chainfire/fs/fence";
    type Request = FsRequest;

    fn frees_space(request: &FsRequest) -> bool {
        matches!(
            request.kind,
            Some(Kind::Unlink(_) | Kind::RetireSnapshot(_) | Kind::RetireMount(_))
        )
    }

    fn handle(
        &mut self,
        keys: &mut Keyspace,
        access: Access,
        request: FsRequest,
    ) -> Result<Vec<u8>> {
        let kind =
            request.kind.ok_or_else(|| reject(Reason::Upgrading, "the leader lacks this call"))?;
        let (mount, needs_all_mounts) = target(&kind);
        let layout = Layout::of(mount);
        if needs_all_mounts {
            allow_all(access, Right::Write)
        } else {
            layout.allow(access, Right::Write)
        }?;

        let now = clock::unix_time().as_nanos() as i64;
        let done = |()| Done::default().encode_to_vec();
        let inode = |inode| InodeResponse { header: None, inode: Some(inode) }.encode_to_vec();
        let open = |keys| Editor::open(keys, &layout, now);
        match kind {
            Kind::RegisterMount(_) => mounts::register(keys, &layout, now).map(done),
            Kind::RetireMount(request) => mounts::retire(keys, &layout, request.purge).map(done),
            Kind::Create(request) => operations::create(&mut open(keys)?, request).map(inode),
            Kind::Update(request) => operations::update(&mut open(keys)?, request).map(inode),
            Kind::Link(request) => operations::link(&mut open(keys)?, request).map(inode),
            Kind::Unlink(request) => {
                operations::unlink(&mut open(keys)?, request.place.unwrap_or_default()).map(inode)
            }
            Kind::Rename(request) => operations::rename(&mut open(keys)?, request).map(inode),
            Kind::Snapshot(request) => {
                let snapshot = operations::take_snapshot(&mut open(keys)?, request.directory)?;
                Ok(SnapshotSubtreeResponse { header: None, snapshot }.encode_to_vec())
            }
            Kind::RetireSnapshot(request) => {
                operations::retire_snapshot(&mut open(keys)?, request.snapshot).map(done)
            }
            Kind::SetQuota(request) => {
                let usage = Some(operations::set_quota(&mut open(keys)?, request)?);
                Ok(UsageResponse { header: None, usage }.encode_to_vec())
            }
        }
    }
}

/// Returns a request's mount, and whether the request needs permission on all mounts.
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
