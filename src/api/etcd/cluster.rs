//! The Cluster service. As in etcd, its headers carry no revision.

use chainfire_proto::etcdserverpb::{
    Member, MemberAddRequest, MemberAddResponse, MemberListRequest, MemberListResponse,
    MemberPromoteRequest, MemberPromoteResponse, MemberRemoveRequest, MemberRemoveResponse,
    MemberUpdateRequest, MemberUpdateResponse,
};
use chainfire_proto::internal;
use tonic::{Request, Status};

use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply, status};
use crate::config::Url;
use crate::net::Remote;
use crate::server::ReadConsistency;
use crate::store::Members;

impl Api {
    pub async fn member_add(&self, request: Request<MemberAddRequest>) -> Reply<MemberAddResponse> {
        self.require_root(&request).await?;
        let request = request.into_inner();
        let urls = peer_urls(&request.peer_ur_ls)?;
        let (id, members) = self.server.membership.add(urls, request.is_learner).await?;
        let member = members.find(id).map(describe);
        Ok(Response::new(MemberAddResponse {
            header: self.header(0),
            member,
            members: list(&members),
        }))
    }

    pub async fn member_remove(
        &self,
        request: Request<MemberRemoveRequest>,
    ) -> Reply<MemberRemoveResponse> {
        self.require_root(&request).await?;
        let members = self.server.membership.remove(request.get_ref().id.into()).await?;
        Ok(Response::new(MemberRemoveResponse { header: self.header(0), members: list(&members) }))
    }

    pub async fn member_update(
        &self,
        request: Request<MemberUpdateRequest>,
    ) -> Reply<MemberUpdateResponse> {
        self.require_root(&request).await?;
        let request = request.into_inner();
        let members = self
            .server
            .membership
            .update(request.id.into(), peer_urls(&request.peer_ur_ls)?)
            .await?;
        Ok(Response::new(MemberUpdateResponse { header: self.header(0), members: list(&members) }))
    }

    pub async fn member_list(
        &self,
        request: Request<MemberListRequest>,
    ) -> Reply<MemberListResponse> {
        let (credentials, request) = self.open(request);
        let consistency = ReadConsistency::etcd(!request.linearizable);
        let view = self.view_for(&credentials, consistency, |may| may.call()).await?;
        Ok(Response::new(MemberListResponse {
            header: self.header(0),
            members: list(&view.members),
        }))
    }

    pub async fn member_promote(
        &self,
        request: Request<MemberPromoteRequest>,
    ) -> Reply<MemberPromoteResponse> {
        self.require_root(&request).await?;
        let metrics = &self.metrics;
        let promoted =
            self.server.membership.promote(request.get_ref().id.into()).await.map_err(Status::from);
        let members = promoted.inspect_err(|error| {
            metrics.failed_promotions.with_label_values(&[error.message()]).inc()
        })?;
        metrics.promotions.inc();
        Ok(Response::new(MemberPromoteResponse { header: self.header(0), members: list(&members) }))
    }
}

impl Api {
    pub(in crate::api) fn is_learner(&self) -> bool {
        self.server.store.view().members.is_learner(self.server.member_id)
    }

    /// A learner sends clients on to the voters. The program that runs it has no one else to ask.
    pub(in crate::api) fn refuses_as_learner(&self, request: &http::Extensions) -> bool {
        self.is_learner() && !request.get().is_some_and(|remote: &Remote| remote.is_own_process)
    }
}

fn peer_urls(texts: &[String]) -> Result<Vec<String>, Status> {
    let urls: Option<Vec<Url>> = texts.iter().map(|text| text.trim().parse().ok()).collect();
    let mut urls = urls
        .filter(|urls| !urls.is_empty())
        .ok_or_else(|| status::invalid("given member URLs are invalid"))?;
    urls.sort();
    Ok(urls.iter().map(Url::to_string).collect())
}

fn list(members: &Members) -> Vec<Member> {
    members.iter().map(describe).collect()
}

fn describe(member: &internal::Member) -> Member {
    Member {
        id: member.id,
        name: member.name.clone(),
        peer_ur_ls: member.peer_urls.clone(),
        client_ur_ls: member.client_urls.clone(),
        is_learner: member.learner,
    }
}
