//! Proposes the commands of clients.

use std::sync::Arc;

use chainfire_proto::metadata::WRITE;
use prost::Message;
use tonic::Status;

use super::auth::Authorizer;
use super::consistency::WriteConsistency;
use super::context::RequestContext;
use super::grpc::{Response, RpcResult, errors};
use super::tenancy::Prefixed;
use crate::config::Config;
use crate::history::provenance_of;
use crate::server::{Applied, Command, MembershipManager, Proposer, Server, StorageQuota};
use crate::services::check_protocol_level;
use crate::services::tenants::RemovePrefix;
use crate::store::Store;

/// etcd measures a request together with the header of its log entry, which has this size.
const ENTRY_OVERHEAD: usize = 13;

/// Checks a command against the storage quota and the size limit, and proposes it in the caller's
/// name. The caller's permissions and its tenant's quota are checked when the command is applied.
pub struct ClientProposer {
    store: Arc<Store>,
    proposer: Arc<Proposer>,
    quota: Arc<StorageQuota>,
    membership: Arc<MembershipManager>,
    authorizer: Arc<Authorizer>,
    max_request_bytes: usize,
}

impl ClientProposer {
    pub fn new(config: &Config, server: &Server, authorizer: Arc<Authorizer>) -> Self {
        Self {
            store: server.store.clone(),
            proposer: server.proposer.clone(),
            quota: server.quota.clone(),
            membership: server.membership.clone(),
            authorizer,
            max_request_bytes: config.max_request_bytes,
        }
    }

    /// Proposes a command that names keys, and removes any tenant's prefix from its result.
    pub async fn propose_for_tenant<R: RemovePrefix>(
        &self,
        context: &RequestContext,
        command: Prefixed<Command<R>>,
    ) -> Result<Applied<R>, Status> {
        let applied = self.propose(context, command.into_inner()).await?;
        Ok(Applied {
            output: context.scope().to_client(Prefixed::new(applied.output)),
            revision: applied.revision,
        })
    }

    /// Proposes a command, and waits until this member has applied it. It does not remove a
    /// tenant's prefix from the result; [`Self::propose_for_tenant`] does that.
    pub async fn propose<R>(
        &self,
        context: &RequestContext,
        command: Command<R>,
    ) -> Result<Applied<R>, Status> {
        let caller = self.authorizer.caller(context).await?;
        if !self.quota.has_space_for(command.kind()) {
            // The alarm stops all writes, so only a caller with permission may raise it.
            self.store.view().access(&caller).check_command(command.kind())?;
            return Err(Box::pin(self.quota.raise_alarm()).await.into());
        }
        if command.kind().encoded_len() + ENTRY_OVERHEAD > self.max_request_bytes {
            return Err(errors::request_too_large());
        }
        let scope = context.scope();
        if !scope.has_no_tenant() {
            check_protocol_level(&self.store.view())?;
        }
        let command = command.confine(|kind| scope.confine(kind)).with_caller(caller);
        let command = command.with_provenance(provenance_of(context.client_address));
        Ok(self.proposer.propose(command).await?)
    }

    /// If the client asked for the write to be on all voters, waits for that. Otherwise it returns
    /// the response at once.
    pub async fn await_consistency<T: Message + 'static>(
        &self,
        consistency: WriteConsistency,
        response: Response<T>,
    ) -> RpcResult<T> {
        if consistency == WriteConsistency::Majority {
            return Ok(response);
        }
        Box::pin(self.membership.await_all_voters()).await?;
        // Repeating the metadata tells the client that this member understood it.
        Ok(response.with_metadata(WRITE, "all"))
    }
}
