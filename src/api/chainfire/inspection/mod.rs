//! The Inspection service, behind `chainfire status` and the status page.

mod activity;
mod problems;

use chainfire_proto::v1::{
    ActivityRequest, ActivityResponse, MemberState, OverviewRequest, OverviewResponse,
};
use futures_util::future::join_all;
use tonic::Request;

use crate::api::grpc::encode::Response;
pub use crate::api::traffic_stats::{Latencies, TrafficStats};
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;
use crate::version::SERVICES_PROTOCOL;

impl Api {
    pub async fn overview(&self, request: Request<OverviewRequest>) -> Reply<OverviewResponse> {
        let view = self
            .view_for(&self.credentials(&request), ReadConsistency::Local, |may| may.call())
            .await?;
        let (members, alarms, server) = (view.members.clone(), view.alarms.clone(), &self.server);
        drop(view);
        let vitals =
            join_all(members.iter().map(|member| server.status.of_member(member.id.into()))).await;
        let committed = vitals.iter().flatten().map(|it| it.committed_index).max().unwrap_or(0);
        let members = members.iter().zip(vitals).map(|(member, vitals)| {
            let own = alarms.iter().filter(|raised| raised.member_id == member.id);
            MemberState {
                id: member.id,
                name: member.name.clone(),
                peer_urls: member.peer_urls.clone(),
                learner: member.learner,
                // One of an older release gives no vitals, and one that hangs stays connected.
                connected: vitals.is_some()
                    || member.protocol < SERVICES_PROTOCOL
                        && server.raft.is_connected_to(member.id.into()),
                lag: vitals.as_ref().map_or(0, |it| committed.saturating_sub(it.applied_index)),
                vitals,
                alarms: own.map(|raised| raised.alarm().as_str_name().into()).collect(),
            }
        });
        let (members, leader) = (Vec::from_iter(members), server.raft.leadership().leader.0);
        let problems = problems::find(leader, &members, &alarms);
        Ok(Response::new(OverviewResponse {
            header: self.current_header(),
            leader,
            members,
            problems,
        }))
    }

    pub async fn activity(&self, request: Request<ActivityRequest>) -> Reply<ActivityResponse> {
        self.require_root(&request).await?;
        let (store, hub) = (self.server.store.clone(), self.server.hub.clone());
        let found = self.blocking(move || activity::survey(&store.view(), &hub)).await?;
        let (header, samples) = (self.current_header(), self.traffic_stats.samples());
        Ok(Response::new(ActivityResponse { header, samples, ..found }))
    }
}
