//! The Maintenance service.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, DefragmentRequest, DefragmentResponse,
    DowngradeInfo, DowngradeRequest, DowngradeResponse, HashKvRequest, HashKvResponse, HashRequest,
    HashResponse, MoveLeaderRequest, MoveLeaderResponse, SnapshotRequest, SnapshotResponse,
    StatusRequest, StatusResponse,
};
use futures_util::TryStreamExt;
use prometheus::Histogram;
use tonic::Status;

use super::downgrade;
use super::snapshot::SnapshotSender;
use crate::api::auth::Authorizer;
use crate::api::client_proposer::ClientProposer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, ResponseMessage, RpcResult, StreamTerminator, errors};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::metrics::Buckets;
use crate::server::{Command, MembershipManager, RaftGroup, Space};
use crate::store::{KvHash, Revision, Store};
use crate::version;

pub struct MaintenanceService {
    store: Arc<Store>,
    raft: Arc<RaftGroup>,
    membership: Arc<MembershipManager>,
    space: Arc<Space>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    proposer: Arc<ClientProposer>,
    streams: Arc<StreamTerminator>,
    snapshots: SnapshotSender,
    quota_bytes: i64,
    hash_durations: Histogram,
    hash_kv_durations: Histogram,
}

impl MaintenanceService {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            raft: components.server.raft.clone(),
            membership: components.server.membership.clone(),
            space: components.server.space.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            proposer: components.proposer.clone(),
            streams: components.streams.clone(),
            snapshots: SnapshotSender::new(components),
            quota_bytes: components.config.quota_backend_bytes,
            hash_durations: components.registry.histogram(
                "etcd_mvcc_hash_duration_seconds",
                "Time to compute a Hash.",
                Buckets(0.01, 15),
            ),
            hash_kv_durations: components.registry.histogram(
                "etcd_mvcc_hash_rev_duration_seconds",
                "Time to compute a HashKV.",
                Buckets(0.01, 15),
            ),
        }
    }

    pub async fn alarm(
        &self,
        context: RequestContext,
        request: AlarmRequest,
    ) -> RpcResult<AlarmResponse> {
        let alarms = match AlarmAction::try_from(request.action) {
            Ok(AlarmAction::Get) => {
                let is_wanted = |raised: &&AlarmMember| [0, raised.alarm].contains(&request.alarm);
                let view = self
                    .authorizer
                    .linearizable_view(&context, |access| access.authenticated())
                    .await?;
                view.alarms.iter().filter(is_wanted).copied().collect()
            }
            Ok(AlarmAction::Activate | AlarmAction::Deactivate) => {
                self.proposer.propose(&context, Command::alarm(request)).await?.output
            }
            Err(_) => return Err(Status::invalid_argument("chainfire: unknown alarm action")),
        };
        Ok(Response::new(AlarmResponse { header: self.member.current_header(), alarms }))
    }

    pub async fn status(
        &self,
        context: RequestContext,
        _: StatusRequest,
    ) -> RpcResult<StatusResponse> {
        self.authorizer.check(&context, |access| access.authenticated()).await?;
        let (view, leadership) = (self.store.view(), self.raft.leadership());
        let no_leader = (leadership.leader == 0).then(|| errors::no_leader().message().to_owned());
        Ok(Response::new(StatusResponse {
            header: self.member.header(view.revision),
            version: version::ETCD.into(),
            storage_version: version::ETCD_MINOR.into(),
            // etcd's alerts divide both sizes by the quota, so both report what the quota counts.
            db_size: view.retained_bytes as i64,
            db_size_in_use: view.retained_bytes as i64,
            db_size_quota: self.quota_bytes,
            leader: leadership.leader.0,
            raft_index: self.raft.commit_index().0,
            raft_term: leadership.term.0,
            raft_applied_index: view.applied.index,
            errors: no_leader.into_iter().chain(view.alarms.iter().map(describe)).collect(),
            is_learner: view.members.is_learner(self.raft.member_id()),
            downgrade_info: Some(DowngradeInfo::default()),
        }))
    }

    pub async fn defragment(
        &self,
        context: RequestContext,
        _: DefragmentRequest,
    ) -> RpcResult<DefragmentResponse> {
        self.authorizer.check_root(&context).await?;
        self.space.defragment().await?;
        Ok(Response::new(DefragmentResponse::default()))
    }

    pub async fn hash(&self, context: RequestContext, _: HashRequest) -> RpcResult<HashResponse> {
        self.authorizer.check_root(&context).await?;
        let view = self.store.view();
        let header = self.member.header(view.revision);
        let _timer = self.hash_durations.start_timer();
        Ok(Response::new(HashResponse {
            header,
            hash: self.reader.blocking(move || view.hash_all()).await?,
        }))
    }

    pub async fn hash_kv(
        &self,
        context: RequestContext,
        request: HashKvRequest,
    ) -> RpcResult<HashKvResponse> {
        self.authorizer.check_root(&context).await?;
        let (view, revision) = (self.store.view(), request.revision);
        let header = self.member.header(view.revision);
        let _timer = self.hash_kv_durations.start_timer();
        let KvHash { hash, revision, compact_revision } =
            self.reader.blocking(move || view.hash_kv(Revision(revision))).await?;
        Ok(Response::new(HashKvResponse {
            header,
            hash,
            compact_revision: compact_revision.0,
            hash_revision: revision.0,
        }))
    }

    pub async fn move_leader(
        &self,
        context: RequestContext,
        request: MoveLeaderRequest,
    ) -> RpcResult<MoveLeaderResponse> {
        self.authorizer.check_root(&context).await?;
        self.membership.move_leader(request.target_id.into()).await?;
        Ok(Response::new(MoveLeaderResponse::default()))
    }

    pub async fn snapshot(
        &self,
        context: RequestContext,
        _: SnapshotRequest,
    ) -> RpcResult<SnapshotResponse> {
        self.authorizer.check_root(&context).await?;
        let chunks = self.snapshots.start().await.map_ok(ResponseMessage::Unencoded);
        Ok(self.streams.finite(context.stream_options, chunks))
    }

    pub async fn downgrade(
        &self,
        context: RequestContext,
        request: DowngradeRequest,
    ) -> RpcResult<DowngradeResponse> {
        self.authorizer.check_root(&context).await?;
        let version = downgrade::cluster_version(&request)?.into();
        Ok(Response::new(DowngradeResponse { header: self.member.current_header(), version }))
    }
}

/// Describes an alarm in protobuf's text format, as etcd does.
fn describe(raised: &AlarmMember) -> String {
    let alarm = AlarmType::try_from(raised.alarm)
        .map_or(raised.alarm.to_string(), |known| known.as_str_name().into());
    match raised.member_id {
        0 => format!("alarm:{alarm}"),
        id => format!("memberID:{id} alarm:{alarm}"),
    }
}
