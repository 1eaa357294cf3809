//! The steps that all unary reads and writes of the services' records have in common.

use std::sync::Arc;

use chainfire_proto::internal::Caller;

use super::header::WithHeader;
use crate::api::auth::Authorizer;
use crate::api::client_proposer::ClientProposer;
use crate::api::components::Components;
use crate::api::consistency::WriteConsistency;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, ResponseEncoder, RpcResult};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::server::{self, ReadConsistency, Reads};
use crate::services::{self, Keyspace, Outcome};
use crate::store::{Access, Refusal};

/// Serves a unary request on the reserved keys in which a service keeps its records.
pub struct Records {
    reads: Arc<Reads>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    proposer: Arc<ClientProposer>,
    encoder: Arc<ResponseEncoder>,
}

impl Records {
    pub fn new(components: &Components) -> Self {
        Self {
            reads: components.server.reads.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            proposer: components.proposer.clone(),
            encoder: components.encoder.clone(),
        }
    }

    /// Responds from one view, which has the consistency that the request asks for.
    pub async fn read<R: Send + 'static, T: WithHeader>(
        &self,
        context: RequestContext,
        request: R,
        check: impl FnOnce(Access) -> Result<(), Refusal>,
        read: impl Fn(&Keyspace, &R) -> services::Result<T> + Send + 'static,
    ) -> RpcResult<T> {
        let view = self.authorizer.view(&context, context.read_consistency(false)?, check).await?;
        let header = self.member.header(view.revision);
        let response = self.reader.read_records(view, move |keys| read(keys, &request)).await?;
        self.encoder.respond(&context.sink, response.with_header(header)).await
    }

    /// Responds with the outcome of `write`, which must check the caller's permissions itself.
    pub async fn write<T: WithHeader, F: Future<Output = Outcome<T>>>(
        &self,
        context: RequestContext,
        write: impl FnOnce(Caller) -> F,
    ) -> RpcResult<T> {
        let consistency = context.write_consistency()?;
        let (revision, response) = write(self.authorizer.caller(&context).await?).await?;
        if consistency == WriteConsistency::All {
            // The leader made the write. The voters are asked for all that this member has
            // applied, so this member must apply the write first.
            let caught_up = self.reads.view(ReadConsistency::Sequential(revision)).await;
            caught_up.map_err(|_| server::Error::NotOnAllVoters)?;
        }
        let response = Response::new(response.with_header(self.member.header(revision)));
        self.proposer.await_consistency(consistency, response).await
    }
}
