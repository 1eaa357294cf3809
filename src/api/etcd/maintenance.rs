//! The Maintenance service.

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, DefragmentRequest, DefragmentResponse,
    DowngradeInfo, DowngradeRequest, DowngradeResponse, HashKvRequest, HashKvResponse, HashRequest,
    HashResponse, MoveLeaderRequest, MoveLeaderResponse, SnapshotRequest, SnapshotResponse,
    StatusRequest, StatusResponse,
};
use chainfire_proto::internal::command::Kind;
use futures_util::TryStreamExt;
use tonic::{Request, Status};

use super::downgrade;
use crate::api::grpc::encode::{Frame, Response};
use crate::api::{Api, Reply, status};
use crate::server::ReadConsistency;
use crate::store::{KvHash, Output};
use crate::version;

impl Api {
    pub async fn alarm(&self, request: Request<AlarmRequest>) -> Reply<AlarmResponse> {
        let (credentials, request) = self.open(request);
        let alarms = match AlarmAction::try_from(request.action) {
            Ok(AlarmAction::Get) => {
                let is_wanted = |raised: &&AlarmMember| [0, raised.alarm].contains(&request.alarm);
                let view = self
                    .view_for(&credentials, ReadConsistency::Linearizable, |may| may.call())
                    .await?;
                view.alarms.iter().filter(is_wanted).copied().collect()
            }
            Ok(AlarmAction::Activate | AlarmAction::Deactivate) => {
                let Output::Alarms(alarms) =
                    self.write(&credentials, Kind::Alarm(request)).await?.output
                else {
                    unreachable!()
                };
                alarms
            }
            Err(_) => return Err(Status::invalid_argument("chainfire: unknown alarm action")),
        };
        Ok(Response::new(AlarmResponse { header: self.current_header(), alarms }))
    }

    pub async fn status(&self, request: Request<StatusRequest>) -> Reply<StatusResponse> {
        self.require(&self.credentials(&request), |may| may.call()).await?;
        let (view, leadership) = (self.server.store.view(), self.server.raft.leadership());
        let no_leader = (leadership.leader == 0).then(|| status::no_leader().message().to_owned());
        Ok(Response::new(StatusResponse {
            header: self.header(view.revision),
            version: version::ETCD.into(),
            storage_version: version::ETCD_MINOR.into(),
            // etcd's alerts divide these by the quota, so they are what the quota counts.
            db_size: view.retained_bytes as i64,
            db_size_in_use: view.retained_bytes as i64,
            db_size_quota: self.config.quota_backend_bytes,
            leader: leadership.leader.0,
            raft_index: self.server.raft.commit_index().0,
            raft_term: leadership.term.0,
            raft_applied_index: view.applied.index,
            errors: no_leader.into_iter().chain(view.alarms.iter().map(describe)).collect(),
            is_learner: view.members.is_learner(self.server.member_id),
            downgrade_info: Some(DowngradeInfo::default()),
        }))
    }

    pub async fn defragment(
        &self,
        request: Request<DefragmentRequest>,
    ) -> Reply<DefragmentResponse> {
        self.require_root(&request).await?;
        self.server.space.defragment().await?;
        Ok(Response::new(DefragmentResponse::default()))
    }

    pub async fn hash(&self, request: Request<HashRequest>) -> Reply<HashResponse> {
        self.require_root(&request).await?;
        let view = self.server.store.view();
        let header = self.header(view.revision);
        let _timer = self.metrics.hash.start_timer();
        Ok(Response::new(HashResponse {
            header,
            hash: self.blocking(move || view.hash_all()).await?,
        }))
    }

    pub async fn hash_kv(&self, request: Request<HashKvRequest>) -> Reply<HashKvResponse> {
        self.require_root(&request).await?;
        let (view, revision) = (self.server.store.view(), request.get_ref().revision);
        let header = self.header(view.revision);
        let _timer = self.metrics.hash_kv.start_timer();
        let KvHash { hash, revision, compact_revision } =
            self.blocking(move || view.hash_kv(revision)).await?;
        Ok(Response::new(HashKvResponse {
            header,
            hash,
            compact_revision,
            hash_revision: revision,
        }))
    }

    pub async fn move_leader(
        &self,
        request: Request<MoveLeaderRequest>,
    ) -> Reply<MoveLeaderResponse> {
        self.require_root(&request).await?;
        self.server.membership.move_leader(request.get_ref().target_id.into()).await?;
        Ok(Response::new(MoveLeaderResponse::default()))
    }

    pub async fn snapshot(&self, request: Request<SnapshotRequest>) -> Reply<SnapshotResponse> {
        self.require_root(&request).await?;
        Ok(self
            .finite_stream(request.metadata(), self.snapshot_chunks().await.map_ok(Frame::Message)))
    }

    pub async fn downgrade(&self, request: Request<DowngradeRequest>) -> Reply<DowngradeResponse> {
        self.require_root(&request).await?;
        let version = downgrade::answer(request.get_ref())?.into();
        Ok(Response::new(DowngradeResponse { header: self.current_header(), version }))
    }
}

/// In protobuf's text format, as etcd gives it.
fn describe(raised: &AlarmMember) -> String {
    let alarm = AlarmType::try_from(raised.alarm)
        .map_or(raised.alarm.to_string(), |known| known.as_str_name().into());
    match raised.member_id {
        0 => format!("alarm:{alarm}"),
        id => format!("memberID:{id} alarm:{alarm}"),
    }
}
