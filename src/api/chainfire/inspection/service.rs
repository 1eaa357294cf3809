//! The handlers of the Inspection service.

use std::sync::Arc;

use chainfire_proto::v1::{
    ActivityRequest, ActivityResponse, MemberState, OverviewRequest, OverviewResponse,
};
use futures_util::future::join_all;

use super::{activity, migration, problems};
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::api::traffic_stats::TrafficStats;
use crate::server::{RaftGroup, ReadConsistency, StatusReporter};
use crate::store::Store;
use crate::version::SERVICES_PROTOCOL;
use crate::watch::Hub;

pub struct InspectionService {
    store: Arc<Store>,
    hub: Arc<Hub>,
    raft: Arc<RaftGroup>,
    status: Arc<StatusReporter>,
    traffic_stats: Arc<TrafficStats>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
}

impl InspectionService {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            hub: components.server.hub.clone(),
            raft: components.server.raft.clone(),
            status: components.server.status.clone(),
            traffic_stats: components.traffic_stats.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
        }
    }

    pub async fn overview(
        &self,
        context: RequestContext,
        _: OverviewRequest,
    ) -> RpcResult<OverviewResponse> {
        let view = self
            .authorizer
            .view(&context, ReadConsistency::Local, |access| access.authenticated())
            .await?;
        let (members, alarms) = (view.members.clone(), view.alarms.clone());
        drop(view);
        let vitals =
            join_all(members.iter().map(|member| self.status.of_member(member.id.into()))).await;
        let committed =
            vitals.iter().flatten().map(|vitals| vitals.committed_index).max().unwrap_or(0);
        let members = members.iter().zip(vitals).map(|(member, vitals)| {
            let own_alarms = alarms.iter().filter(|raised| raised.member_id == member.id);
            MemberState {
                id: member.id,
                name: member.name.clone(),
                peer_urls: member.peer_urls.clone(),
                learner: member.learner,
                // A member that hangs keeps its connection, so only its vitals show that it
                // responds. A member of an older release sends no vitals, and is judged by its
                // connection.
                connected: vitals.is_some()
                    || member.protocol < SERVICES_PROTOCOL
                        && self.raft.is_connected_to(member.id.into()),
                lag: vitals
                    .as_ref()
                    .filter(|vitals| !vitals.migration.as_ref().is_some_and(|it| it.is_etcd))
                    .map_or(0, |vitals| committed.saturating_sub(vitals.applied_index)),
                vitals,
                alarms: own_alarms.map(|raised| raised.alarm().as_str_name().into()).collect(),
            }
        });
        let (members, leader) = (Vec::from_iter(members), self.raft.leadership().leader.0);
        let problems = problems::find(leader, &members, &alarms);
        Ok(Response::new(OverviewResponse {
            header: self.member.current_header(),
            next_step: migration::next_step(leader, &members, !problems.is_empty()),
            leader,
            members,
            problems,
        }))
    }

    pub async fn activity(
        &self,
        context: RequestContext,
        _: ActivityRequest,
    ) -> RpcResult<ActivityResponse> {
        self.authorizer.check_root(&context).await?;
        let (store, hub) = (self.store.clone(), self.hub.clone());
        let found = self.reader.blocking(move || activity::survey(&store.view(), &hub)).await?;
        let (header, samples) = (self.member.current_header(), self.traffic_stats.samples());
        Ok(Response::new(ActivityResponse { header, samples, ..found }))
    }
}
