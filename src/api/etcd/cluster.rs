//! The Cluster service. As in etcd, its headers carry no revision.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::{
    Member, MemberAddRequest, MemberAddResponse, MemberListRequest, MemberListResponse,
    MemberPromoteRequest, MemberPromoteResponse, MemberRemoveRequest, MemberRemoveResponse,
    MemberUpdateRequest, MemberUpdateResponse,
};
use chainfire_proto::internal::{self, Provenance};
use prometheus::{IntCounter, IntCounterVec};
use tonic::Status;

use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult, errors};
use crate::api::member::LocalMember;
use crate::config::Url;
use crate::history::provenance_of;
use crate::server::{MembershipManager, ReadConsistency};
use crate::store::{Members, Revision};

pub struct ClusterService {
    membership: Arc<MembershipManager>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    promotions: IntCounter,
    failed_promotions: IntCounterVec,
}

impl ClusterService {
    pub fn new(components: &Components) -> Self {
        Self {
            membership: components.server.membership.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            promotions: components.registry.counter(
                "etcd_server_learner_promote_successes",
                "Learners promoted through this member.",
            ),
            failed_promotions: components.registry.counters(
                "etcd_server_learner_promote_failures",
                "Promotions through this member that failed.",
                &["Reason"],
            ),
        }
    }

    pub async fn member_add(
        &self,
        context: RequestContext,
        request: MemberAddRequest,
    ) -> RpcResult<MemberAddResponse> {
        let by = self.check_root(&context).await?;
        let urls = peer_urls(&request.peer_ur_ls)?;
        let (id, members) = self.membership.add(urls, request.is_learner, by).await?;
        let member = members.find(id).map(describe);
        Ok(Response::new(MemberAddResponse {
            header: self.member.header(Revision(0)),
            member,
            members: list(&members),
        }))
    }

    pub async fn member_remove(
        &self,
        context: RequestContext,
        request: MemberRemoveRequest,
    ) -> RpcResult<MemberRemoveResponse> {
        let by = self.check_root(&context).await?;
        let members = self.membership.remove(request.id.into(), by).await?;
        Ok(Response::new(MemberRemoveResponse {
            header: self.member.header(Revision(0)),
            members: list(&members),
        }))
    }

    pub async fn member_update(
        &self,
        context: RequestContext,
        request: MemberUpdateRequest,
    ) -> RpcResult<MemberUpdateResponse> {
        let by = self.check_root(&context).await?;
        let members =
            self.membership.update(request.id.into(), peer_urls(&request.peer_ur_ls)?, by).await?;
        Ok(Response::new(MemberUpdateResponse {
            header: self.member.header(Revision(0)),
            members: list(&members),
        }))
    }

    pub async fn member_list(
        &self,
        context: RequestContext,
        request: MemberListRequest,
    ) -> RpcResult<MemberListResponse> {
        let consistency = ReadConsistency::from_serializable_flag(!request.linearizable);
        let view =
            self.authorizer.view(&context, consistency, |access| access.authenticated()).await?;
        Ok(Response::new(MemberListResponse {
            header: self.member.header(Revision(0)),
            members: list(&view.members),
        }))
    }

    pub async fn member_promote(
        &self,
        context: RequestContext,
        request: MemberPromoteRequest,
    ) -> RpcResult<MemberPromoteResponse> {
        let by = self.check_root(&context).await?;

        let promoted = self.membership.promote(request.id.into(), by).await.map_err(Status::from);
        let members = promoted.inspect_err(|error| {
            self.failed_promotions.with_label_values(&[error.message()]).inc()
        })?;
        self.promotions.inc();
        Ok(Response::new(MemberPromoteResponse {
            header: self.member.header(Revision(0)),
            members: list(&members),
        }))
    }

    /// Checks that the caller has the root role, and returns it for the history.
    async fn check_root(&self, context: &RequestContext) -> Result<Provenance, Status> {
        self.authorizer.check_root(context).await?;
        let user = self.authorizer.caller(context).await?.user;
        Ok(Provenance { user, ..provenance_of(context.client_address) })
    }
}

/// Validates peer URLs, and returns them sorted and in their canonical form.
fn peer_urls(texts: &[String]) -> Result<Vec<String>, Status> {
    let urls: Option<Vec<Url>> = texts.iter().map(|text| text.trim().parse().ok()).collect();
    let mut urls = urls
        .filter(|urls| !urls.is_empty())
        .ok_or_else(|| errors::invalid("given member URLs are invalid"))?;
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
