//! The Tso service, which hands out timestamps and unique ids.

use std::sync::Arc;

use chainfire_proto::v1::{NumbersRequest, NumbersResponse};

use super::header::WithHeader;
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult};
use crate::api::member::LocalMember;
use crate::services::Services;
use crate::services::tso::Sequence;
use crate::store::{KeyRange, Right};

pub struct TsoService {
    services: Arc<Services>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
}

impl TsoService {
    pub fn new(components: &Components) -> Self {
        Self {
            services: components.services.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
        }
    }

    pub async fn get_timestamp(
        &self,
        context: RequestContext,
        request: NumbersRequest,
    ) -> RpcResult<NumbersResponse> {
        self.numbers(Sequence::Timestamps, context, request).await
    }

    pub async fn alloc_id(
        &self,
        context: RequestContext,
        request: NumbersRequest,
    ) -> RpcResult<NumbersResponse> {
        self.numbers(Sequence::Ids, context, request).await
    }

    async fn numbers(
        &self,
        sequence: Sequence,
        context: RequestContext,
        request: NumbersRequest,
    ) -> RpcResult<NumbersResponse> {
        // The permission to draw numbers is the permission to write the sequence's key.
        let key = KeyRange::new(sequence.key().as_bytes(), &[]);
        self.authorizer.check(&context, |access| access.check_keys(Right::Write, key)).await?;
        let (revision, response) = self.services.tso.allocate(sequence, request.count).await?;
        Ok(Response::new(response.with_header(self.member.header(revision))))
    }
}
